import type { PartitionAssigner } from "kafkajs";
import { kafkajs } from "./kafkajs.js";

/**
 * Gives every member all partitions of its own topics. A server needs all
 * of the data, so one that joins the group by mistake must not take any away.
 */
export const assignEverything: PartitionAssigner = ({ cluster }) => {
  const { MemberAssignment, MemberMetadata } = kafkajs.AssignerProtocol;
  const [name, version, userData] = ["wakeline-single", 0, Buffer.alloc(0)];
  return {
    name,
    version,
    protocol: ({ topics }) => ({ name, metadata: MemberMetadata.encode({ version, topics, userData }) }),
    async assign({ members }) {
      const topicsOf = members.map(({ memberMetadata }) => MemberMetadata.decode(memberMetadata)?.topics ?? []);
      await cluster.addMultipleTargetTopics(topicsOf.flat());
      return members.map(({ memberId }, i) => {
        const partitions = topicsOf[i].map((topic) => [
          topic,
          cluster.findTopicPartitionMetadata(topic).map(({ partitionId }) => partitionId),
        ]);
        return {
          memberId,
          memberAssignment: MemberAssignment.encode({ version, assignment: Object.fromEntries(partitions), userData }),
        };
      });
    },
  };
};
