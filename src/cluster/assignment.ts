/** A partition of a topic of fixes, by name. It is the unit that a node owns. */
export function shardName(topic: string, partition: number): string {
  return `${topic}/${partition}`;
}

/** Tells a shard's bookmark from the others that a node keeps, whose keys have a space or no slash. */
export function isShardName(key: string): boolean {
  return /^[\w.-]+\/\d+$/.test(key);
}

export function topicOfShard(shard: string): string {
  return shard.slice(0, shard.lastIndexOf("/"));
}

export function partitionOfShard(shard: string): number {
  return Number(shard.slice(shard.lastIndexOf("/") + 1));
}

/** What a node has of a shard: the records between two offsets. */
export interface Holding {
  shard: string;
  from: number;
  offset: number;
  /** How many of them Kafka no longer has, if they are still wanted. */
  beyondKafka?: number;
}

/** What a node tells the group when it joins. */
export interface Claim {
  member: string;
  url: string;
  /** The topics of fixes that it is set up to read. */
  topics: string[];
  /** The shards that it has, longest held first. */
  held: Holding[];
  /** Only from a node with an archive: the shards that it serves now, and those whose checkpoints it has read. */
  serving?: string[];
  warm?: string[];
  /** It stands in for a node that has stopped. */
  isAway?: true;
}

/** What a node leaves in the catalog at a clean stop. Until a time, the group acts as if it had joined with that claim. */
export interface Away extends Pick<Claim, "topics" | "held"> {
  untilMs: number;
}

/** For each partition, the index of its owner among the claims. */
export type Owners = Record<string, number[]>;

/**
 * Spreads each topic evenly over the nodes that read it, and within that moves as little as it can. But a partition that
 * could not be rebuilt from Kafka stays with the node that has most of it, however uneven that is.
 */
export function assign(claims: Claim[], partitionCounts: Map<string, number>): Owners {
  const totals = claims.map(() => 0);
  const assignTopic = (topic: string, partitions: number): number[] => {
    const nodes = [...claims.keys()].filter((node) => claims[node].topics.includes(topic));
    const owners: number[] = new Array(partitions).fill(-1);
    const counts = claims.map(() => 0);
    const share = Math.floor(partitions / nodes.length);
    let spare = partitions % nodes.length;
    const grant = (partition: number, node: number, isForced: boolean = false): void => {
      const isFull = counts[node] > share || (counts[node] === share && spare <= 0);
      if (owners[partition] >= 0 || (isFull && !isForced)) return;
      if (counts[node]++ >= share) spare--;
      totals[node]++;
      owners[partition] = node;
    };
    const holdings = [...owners.keys()].flatMap((partition) => {
      const holders = nodes.flatMap((node) => {
        const age = claims[node].held.findIndex(({ shard }) => shard === shardName(topic, partition));
        return age < 0 ? [] : { partition, node, age, ...claims[node].held[age] };
      });
      return holders
        .sort((a, b) => b.offset - a.offset)
        .map((holder, rank) => ({ ...holder, rank, rivals: holders.length }));
    });
    const irreplaceable = holdings.filter(({ beyondKafka }) => beyondKafka);
    irreplaceable.sort((a, b) => Number(b.beyondKafka) - Number(a.beyondKafka) || a.rank - b.rank);
    for (const { partition, node } of irreplaceable) grant(partition, node, true);
    // What only one node has comes first, so that a node that returns gets back what is on its disk.
    holdings.sort((a, b) => a.rivals - b.rivals || a.rank - b.rank || a.age - b.age);
    for (const { partition, node } of holdings) grant(partition, node);
    for (const partition of owners.keys())
      grant(partition, nodes.toSorted((a, b) => counts[a] - counts[b] || totals[a] - totals[b])[0], true);
    return owners;
  };
  return Object.fromEntries(Array.from(partitionCounts, ([topic, count]) => [topic, assignTopic(topic, count)]));
}

/** As `assign`, but a shard stays with the node that serves it until its next owner is warm. Those are `incoming`. */
export function assignWarmly(
  claims: Claim[],
  partitionCounts: Map<string, number>,
): { owners: Owners; incoming: Record<string, number> } {
  // A warm copy counts as an old one, so that the next round moves the same shards.
  const withWarm = claims.map((claim) => ({
    ...claim,
    held: [...claim.held, ...(claim.warm ?? []).map((shard) => ({ shard, from: 0, offset: 0 }))],
  }));
  const [owners, incoming]: [Owners, Record<string, number>] = [assign(withWarm, partitionCounts), {}];
  for (const [topic, of] of Object.entries(owners)) {
    for (const [partition, next] of of.entries()) {
      const shard = shardName(topic, partition);
      const present = claims.findIndex(({ serving, topics }) => serving?.includes(shard) && topics.includes(topic));
      const { warm, isAway, serving } = claims[next];
      if (present < 0 || serving?.includes(shard) || !(isAway || warm?.includes(shard) === false)) continue;
      of[partition] = present;
      if (!isAway) incoming[shard] = next;
    }
  }
  return { owners, incoming };
}
