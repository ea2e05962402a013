import { crc32 } from "node:zlib";
import { partitionOfKey } from "../connectors/kafka/producer.js";
import { shardName } from "./assignment.js";
import { type Cluster, callNode, ownersOf } from "./calls.js";
import { addOutcomes, NO_OUTCOME, type Outcome } from "./shards/outcomes.js";
import { retryWhileUnavailable } from "./waiting.js";

type Partitioner = (id: string, partitions: number) => number;

/** Java's default, then librdkafka's. */
const partitioners: Partitioner[] = [partitionOfKey, (id, partitions) => crc32(id) % partitions];

export const IDS_PER_CALL = 50_000;

/** The end of each of a topic's partitions. */
export function endsOf(
  { brokers }: Cluster,
  topic: string,
  partitions: number,
  place: "stable" | "written",
): Promise<number[]> {
  return Promise.all(Array.from({ length: partitions }, (_, partition) => brokers.offset({ topic, partition }, place)));
}

/**
 * Waits until queries see the records before an offset in each of some partitions, through a failover if need be.
 * With a `write`, gives its outcome; without, waits for all erasures too.
 */
export function reach(
  cluster: Cluster,
  topic: string,
  ends: Iterable<[partition: number, offset: number]>,
  write?: string,
): Promise<Outcome> {
  const wanted = [...ends];
  return retryWhileUnavailable(cluster, async () => {
    const ownership = cluster.group.ownership();
    const outcomes = await Promise.all(
      ownersOf(ownership, topic).flatMap((node) => {
        const own = wanted.filter(([partition]) => ownership.owners[topic][partition] === node);
        const offsets = own.map(([partition, offset]): [string, number] => [shardName(topic, partition), offset]);
        return offsets.length > 0 ? callNode(cluster, ownership, node, "reach", { offsets, write }) : [];
      }),
    );
    return outcomes.reduce(addOutcomes, NO_OUTCOME);
  });
}

interface Homes {
  /** For each id, the partitions that have it. */
  homes: number[][];
  /** Where an object that has none belongs: where the topic's own producers seem to put theirs. */
  partitionFor(id: string): number;
}

export async function findHomes(cluster: Cluster, topic: string, fleet: string, ids: string[]): Promise<Homes> {
  const ownership = cluster.group.ownership();
  const answers = await Promise.all(
    ownersOf(ownership, topic).map((node) => callNode(cluster, ownership, node, "locate", { topic, fleet, ids })),
  );
  const count = ownership.owners[topic].length;
  const examples = answers.flatMap((answer) => answer.examples);
  const fit = (partitioner: Partitioner): number =>
    examples.filter(([id, partition]) => partitioner(id, count) === partition).length;
  const [likeliest] = partitioners.toSorted((a, b) => fit(b) - fit(a));
  return {
    homes: ids.map((_, i) => answers.map(({ partitions }) => partitions[i]).filter((partition) => partition >= 0)),
    partitionFor: (id) => likeliest(id, count),
  };
}

/** As `findHomes`, once the owners have read all that the topic holds now. */
export function findPresentHomes(cluster: Cluster, topic: string, fleet: string, ids: string[]): Promise<Homes> {
  return retryWhileUnavailable(cluster, async () => {
    const partitions = cluster.group.ownership().owners[topic]?.length ?? 0;
    await reach(cluster, topic, (await endsOf(cluster, topic, partitions, "stable")).entries()).catch((error) => {
      // Owners that are full read no further, and what they have is all there is to go by.
      if (error.code !== "memory_full") throw error;
    });
    return findHomes(cluster, topic, fleet, ids);
  });
}

/** The topic that has a fleet, or would get it. */
export function topicOf({ catalog, group, topics }: Cluster, fleet: string): string {
  const fed = (): string | undefined => group.ownership().fleets.find(([, name]) => name === fleet)?.[0];
  return catalog.fleets.get(fleet) ?? fed() ?? topics.fixes;
}
