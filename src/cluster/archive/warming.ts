import { untilDone } from "../../connectors/retries.js";
import { partitionOfShard, topicOfShard } from "../assignment.js";
import { type Cluster, callNode } from "../calls.js";
import type { Ownership } from "../group.js";
import type { Checkpoints } from "./checkpoints.js";

/** Reads the checkpoints of shards that are to move here while their owners still serve them, and then asks for them. */
export class Warming {
  /** The shards that this node is ready to take. */
  warm: string[] = [];
  private readonly cluster: () => Cluster;
  private readonly checkpoints: Checkpoints;
  private generation = new AbortController();

  constructor(cluster: () => Cluster, checkpoints: Checkpoints) {
    this.cluster = cluster;
    this.checkpoints = checkpoints;
  }

  onOwnership(ownership: Ownership): void {
    const { incoming = {}, owners, self } = ownership;
    const cluster = this.cluster();
    const ownerOf = (shard: string): number | undefined => owners[topicOfShard(shard)]?.[partitionOfShard(shard)];
    const coming = Object.keys(incoming).filter((shard) => incoming[shard] === self);
    this.generation.abort();
    this.generation = new AbortController();
    this.warm = [];
    this.checkpoints.keepFetched((shard) => coming.includes(shard) || ownerOf(shard) === self);
    cluster.problems.clear("warming");
    if (coming.length === 0) return;
    const signal = AbortSignal.any([this.generation.signal, cluster.stop]);
    const warmUp = async (): Promise<void> => {
      await cluster.group.awaitOwnership();
      // The first round may take long, and the second leaves only a short tail to read from Kafka.
      for (let round = 0; round < 2; round++) {
        const nodes = [...new Set(coming.map(ownerOf))] as number[];
        await Promise.all(nodes.map((node) => callNode(cluster, ownership, node, "checkpoint", {})));
        for (const shard of coming) {
          const manifest = await this.checkpoints.newest(shard);
          signal.throwIfAborted();
          if (manifest) await this.checkpoints.fetch(shard, manifest);
        }
      }
      signal.throwIfAborted();
      cluster.logger.info({ shards: coming }, "ready to take partitions over");
      this.warm = coming;
      cluster.group.rejoin();
    };
    void untilDone(
      signal,
      warmUp,
      (error) => (error as { code?: string }).code === "unavailable" || cluster.problems.note("warming", error),
    );
  }
}
