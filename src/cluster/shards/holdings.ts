import { CLUSTER_BOOKMARK } from "../../engine/state/commands.js";
import { untilDone } from "../../ingest/kafka/retries.js";
import { type Claim, shardName } from "../assignment.js";
import type { GroupListener, Ownership } from "../group.js";
import type { Partition } from "../kafka/brokers.js";
import { Turns, unavailable } from "../waiting.js";
import { Shard, type ShardContext } from "./shard.js";

/** The shards on this node, kept in step with what the group says that it owns. */
export class Holdings implements GroupListener {
  readonly shards = new Map<string, Shard>();
  private readonly node: () => ShardContext;
  /** Letting go of shards comes before taking others, which need the memory. */
  private readonly handovers = new Turns();

  constructor(node: () => ShardContext) {
    this.node = node;
  }

  held(): Claim["held"] {
    const { bookmarks } = this.node().engine.state;
    return [...bookmarks].flatMap(([name, offset]): Claim["held"] =>
      name === CLUSTER_BOOKMARK ? [] : [[name, Number(offset)]],
    );
  }

  offsets(): (Partition & { offset: number })[] {
    const ready = [...this.shards.values()].filter(({ isReady }) => isReady);
    return ready.map(({ topic, partition, position }) => ({ topic, partition, offset: position }));
  }

  onOwnership({ owners, self, generation, nodes }: Ownership, isNext: boolean): void {
    const node = this.node();
    const owned = new Map<string, Partition>();
    for (const [topic, of] of Object.entries(owners)) {
      for (const partition of of.keys())
        if (of[partition] === self) owned.set(shardName(topic, partition), { topic, partition });
    }
    node.logger.info(
      { generation, nodes: nodes.map(({ url }) => url), owned: [...owned.keys()] },
      "joined the cluster",
    );
    const ending = [...this.shards.values()].filter(({ name }) => !isNext || !owned.has(name));
    const stopped = Promise.all(ending.map((shard) => shard.stop()));
    for (const { name } of ending) this.shards.delete(name);
    const cleared = this.handovers.take(async () => {
      await stopped;
      for (const [shard] of this.held()) if (!owned.has(shard)) await this.drop(shard);
    });
    for (const [name, { topic, partition }] of owned) {
      if (this.shards.has(name)) continue;
      const shard = new Shard(node, topic, partition);
      this.shards.set(name, shard);
      shard.start(cleared);
    }
  }

  shardOf(name: string): Shard {
    const shard = this.shards.get(name);
    if (!shard) throw unavailable(`the partition ${name} has moved to another node; try again shortly`);
    return shard;
  }

  /** Why the objects here, of a topic or of all, are not exactly those of the partitions that this node owns. */
  obstacle(topic?: string): string | undefined {
    const isOfTopic = (name: string): boolean => topic === undefined || name.startsWith(`${topic}/`);
    for (const { name, obstacle } of this.shards.values()) if (obstacle && isOfTopic(name)) return obstacle;
    const [leaving] = this.held().find(([name]) => isOfTopic(name) && !this.shards.has(name)) ?? [];
    return leaving && `the partition ${leaving} is changing owners; try again shortly`;
  }

  checkWhole(topic?: string): void {
    const obstacle = this.obstacle(topic);
    if (obstacle) throw unavailable(obstacle);
  }

  async close(): Promise<void> {
    await Promise.all(Array.from(this.shards.values(), (shard) => shard.stop()));
    await this.handovers.take(async () => {});
  }

  private async drop(shard: string): Promise<void> {
    const { engine, problems, stop } = this.node();
    await untilDone(
      stop,
      () => engine.commit({ kind: "dropShard", shard }),
      (error) => problems.note(shard, error),
    );
    problems.clear(shard);
  }
}
