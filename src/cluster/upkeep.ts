import { pause } from "../connectors/retries.js";
import { featureExpiries } from "../engine/expiries.js";
import { toWakelineError } from "../protocol/errors.js";
import { rarely } from "../protocol/logger.js";
import type { Cluster } from "./calls.js";
import { commit } from "./changes.js";
import type { PublishedEvents } from "./events.js";
import { warnOfShortRetention } from "./kafka/topics.js";
import { clearHealedSplits, findSplits } from "./splits.js";
import { unavailable } from "./waiting.js";
import type { Writer } from "./writer.js";

const EVERY_MS = 1000;

async function checkTopics(cluster: Cluster, checked: Set<string>): Promise<void> {
  const { options, problems, group, topics } = cluster;
  const { owners } = group.ownership();
  for (const topic of [topics.fixes, ...options.topics.keys()]) {
    if (!owners[topic]?.length)
      problems.note(
        topic,
        unavailable(`Kafka has no topic ${topic}; waiting for it to be created, or check --kafka-topic`),
      );
    else if (!checked.has(topic)) {
      problems.clear(topic);
      checked.add(topic);
      if (!cluster.checkpoints) await warnOfShortRetention(cluster, topic);
    }
  }
}

/** Calls every node at its address, this one too, so that a wrong address or token shows before a query needs it. */
async function checkLinks({ group, peers, problems }: Cluster): Promise<void> {
  const { nodes, generation } = group.ownership();
  const greetings = nodes
    .filter(({ isAway }) => !isAway)
    .map((peer) =>
      peers.call(peer, "node", { member: peer.member, generation, call: "greet", args: { from: group.memberId } }),
    );
  const failed = (await Promise.allSettled(greetings)).find((greeting) => greeting.status === "rejected");
  if (!failed) problems.clear("links");
  else if (group.ownership().generation === generation) problems.note("links", failed.reason);
}

/** Settles the objects that are new in this node's shards, and that not every owner could answer for at the time. */
async function verifyNewIds(cluster: Cluster): Promise<void> {
  for (const shard of [...cluster.ownedShards.shards.values()]) {
    for (const [fleet, unchecked] of shard.isReady ? [...shard.unverifiedIds] : []) {
      // One that has yet to be stored must stay noted, for the other shards to find.
      await shard.shown;
      const store = cluster.engine.state.fleets.get(fleet);
      const ids = [...unchecked].filter((id) => store?.homeOf(id) !== undefined || shard.lag === 0);
      if (await findSplits(cluster, shard, fleet, ids)) for (const id of ids) unchecked.delete(id);
      if (unchecked.size === 0) shard.unverifiedIds.delete(fleet);
    }
  }
}

/** What a node does by itself, until it stops. A chore that fails waits for its next turn. */
export function keepUp(cluster: Cluster, events: PublishedEvents, writer: Writer): Promise<unknown> {
  const { stop, logger, topics } = cluster;
  const checked = new Set<string>();
  const remindOfQuiet = async (): Promise<void> => {
    await events.follower.catchUp();
    await writer.produce(topics.events, events.remindersOfQuiet());
  };
  const chores = {
    checkTopics: () => checkTopics(cluster, checked),
    checkLinks: () => checkLinks(cluster),
    verifyNewIds: () => verifyNewIds(cluster),
    clearHealedSplits: async () => clearHealedSplits(cluster),
    remindOfQuiet,
    async expireFeatures() {
      if (cluster.group.ownership().self === 0)
        for (const command of featureExpiries(cluster.engine.state, cluster.engine.settings))
          await commit(cluster, writer, events, command);
    },
  };
  return Promise.all(
    Object.entries(chores).map(async ([chore, work]) => {
      const report = rarely((error: unknown) =>
        logger.error({ chore, err: error }, "a chore of the node failed; it will be tried again"),
      );
      // An outage is reported by the part of the node that it stops.
      const isOutage = (error: unknown): boolean => toWakelineError(error).code === "unavailable";
      for (; !stop.aborted; await pause(EVERY_MS, stop))
        await work().catch((error) => stop.aborted || isOutage(error) || report(error));
    }),
  );
}
