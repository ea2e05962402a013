import type { Partition } from "../../connectors/kafka/options.js";
import { SerialQueue, untilDone } from "../../connectors/retries.js";
import { type Holding, isShardName, partitionOfShard, shardName, topicOfShard } from "../assignment.js";
import type { Ownership } from "../group.js";
import { isCompacted } from "../kafka/topics.js";
import { unavailable } from "../waiting.js";
import { type Copy, copyKey, copyOf, newestBefore } from "./history.js";
import { setAside } from "./set-aside.js";
import { Shard, type ShardContext } from "./shard.js";

type RunSession = (shard: Shard, stop: AbortSignal) => Promise<void>;

/** The shards on this node, kept in step with what the group says that it owns. */
export class OwnedShards {
  readonly shards = new Map<string, Shard>();
  private readonly node: () => ShardContext;
  private readonly runSession: RunSession;
  /** Letting go of shards comes before taking others, which need the memory. */
  private readonly handovers = new SerialQueue();

  constructor(node: () => ShardContext, runSession: RunSession) {
    this.node = node;
    this.runSession = runSession;
  }

  held(): Promise<Holding[]> {
    const compacted = new Map<string, Promise<boolean>>();
    return Promise.all(this.storedShards().map((shard) => this.holdingOf(shard, compacted)));
  }

  offsets(): (Partition & { offset: number })[] {
    const ready = [...this.shards.values()].filter(({ isReady }) => isReady);
    return ready.map(({ topic, partition, position }) => ({ topic, partition, offset: position }));
  }

  onOwnership(ownership: Ownership, isNext: boolean): void {
    const { owners, self, generation, nodes } = ownership;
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
    const cleared = this.handovers.run(async () => {
      await stopped;
      for (const shard of this.storedShards())
        if (!owned.has(shard)) await this.drop(shard, ownership.soleCopies[shard]);
    });
    for (const [name, { topic, partition }] of owned) {
      if (this.shards.has(name)) continue;
      const shard = new Shard(node, topic, partition);
      this.shards.set(name, shard);
      shard.start(cleared, (signal) => this.runSession(shard, signal));
    }
  }

  shardOf(name: string): Shard {
    const shard = this.shards.get(name);
    if (!shard) throw unavailable(`the partition ${name} has moved to another node; try again shortly`);
    return shard;
  }

  /** Why the objects here, of a topic or of all, are not exactly those of the partitions that this node owns. */
  notReadyReason(topic?: string): string | undefined {
    const isOfTopic = (name: string): boolean => topic === undefined || name.startsWith(`${topic}/`);
    for (const { name, notReadyReason } of this.shards.values())
      if (notReadyReason && isOfTopic(name)) return notReadyReason;
    const leaving = this.storedShards().find((name) => isOfTopic(name) && !this.shards.has(name));
    return leaving && `the partition ${leaving} is changing owners; try again shortly`;
  }

  checkWhole(topic?: string): void {
    const notReadyReason = this.notReadyReason(topic);
    if (notReadyReason) throw unavailable(notReadyReason);
  }

  async close(): Promise<void> {
    await Promise.all(Array.from(this.shards.values(), (shard) => shard.stop()));
    await this.handovers.run(async () => {});
  }

  /** Longest held first. */
  private storedShards(): string[] {
    return [...this.node().engine.state.bookmarks.keys()].filter(isShardName);
  }

  private async holdingOf(shard: string, compacted: Map<string, Promise<boolean>> = new Map()): Promise<Holding> {
    const node = this.node();
    const [{ bookmarks }, topic, partition] = [node.engine.state, topicOfShard(shard), partitionOfShard(shard)];
    const [copy, offset] = [copyOf(bookmarks, shard), Number(bookmarks.get(shard))];
    const holding = { shard, from: copy.from, offset };
    if (offset <= copy.from) return holding;
    const exists = partition < (await node.kafka.partitionCount(topic));
    if (exists && !compacted.has(topic)) compacted.set(topic, isCompacted(node, topic));
    const kafkaFrom =
      exists && !(await compacted.get(topic)) ? await node.brokers.offset({ topic, partition }, "earliest") : Infinity;
    const until = Math.min(offset, kafkaFrom);
    const base = node.checkpoints?.baseOf(shard);
    if (base && base.offset >= until) return holding;
    const newestMs = newestBefore(copy, until);
    const isMissed =
      until > copy.from &&
      newestMs > -Infinity &&
      newestMs >= node.engine.timeRules(node.options.topics.get(topic)).oldestMs;
    return isMissed ? { ...holding, beyondKafka: until - copy.from } : holding;
  }

  private async archived(shard: string): Promise<Omit<Holding, "shard"> | undefined> {
    const manifest = await this.node().checkpoints?.newest(shard);
    return manifest && { from: (JSON.parse(manifest.copy) as Copy).from, offset: manifest.offset };
  }

  /** `owners` is what the shard's owner has beyond Kafka. */
  private async drop(shard: string, owners: Holding | undefined): Promise<void> {
    const node = this.node();
    const { engine, problems, stop } = node;
    const letGo = async (): Promise<void> => {
      // Kafka may have deleted records since the group agreed.
      const { from, beyondKafka } = await this.holdingOf(shard);
      const covers = (other: Omit<Holding, "shard"> | undefined): boolean =>
        other !== undefined && other.from <= from && other.offset >= from + (beyondKafka as number);
      if (beyondKafka && !covers(owners) && !covers(await this.archived(shard))) await setAside(node, shard);
      await engine.commit({ kind: "dropShard", shard, bookmarks: [copyKey(shard)] });
      node.checkpoints?.forget(shard);
    };
    await untilDone(stop, letGo, (error) => problems.note(shard, error));
    problems.clear(shard);
  }
}
