import type { Cluster } from "../calls.js";
import { keyOf } from "../kafka/table.js";
import { isCompacted } from "../kafka/topics.js";
import type { Progress, ShardCheckpoint } from "./checkpoint.js";
import { type Copy, copyOf, newestBefore, withFixes } from "./history.js";
import type { Intake } from "./intake.js";
import type { Segment } from "./segments.js";
import type { Shard } from "./shard.js";

/** Keeps track of how much of a shard's history this node has, and tells the cluster when that is not all. */
export class LocalCopy {
  private readonly node: Cluster;
  private readonly shard: Shard;
  private readonly checkpoint: ShardCheckpoint;
  private readonly intake: Intake;
  private copy: Copy = { begin: 0, from: 0, marks: [] };

  constructor(node: Cluster, shard: Shard, checkpoint: ShardCheckpoint, intake: Intake) {
    this.node = node;
    this.shard = shard;
    this.checkpoint = checkpoint;
    this.intake = intake;
  }

  /** Stores the shard's bookmark, with a description of the copy. */
  save(offset: number): Promise<void> {
    return this.intake.bookmark(offset, this.copy);
  }

  /** Works out what this node will have once it has caught up, and tells the cluster if that is not everything. */
  async assess(isOnDisk: boolean, stored: number, earliest: number): Promise<void> {
    const { node, shard, checkpoint } = this;
    const { catalog, engine } = node;
    const { begin, next } = checkpoint.progress as Progress;
    const history = checkpoint.history ?? { begin, marks: next > begin ? [[begin, engine.timeRules().newestMs]] : [] };
    checkpoint.setHistory(history);
    const isThinned = stored < next && (await isCompacted(node, shard.topic));
    const onDisk = isOnDisk ? Math.max(begin, copyOf(engine.state.bookmarks, shard.name).from) : begin;
    const from = isThinned ? next : earliest > stored ? earliest : onDisk;
    // Nobody has seen the records that were deleted unread, so their fixes may be of any time so far.
    if (earliest > next)
      checkpoint.setHistory(withFixes(history, next, engine.timeRules().newestMs, engine.settings.retain));
    this.copy = { ...(checkpoint.history ?? history), from };
    const untilMs = newestBefore(this.copy, from);
    const isDropped = (fleet: string): boolean =>
      (catalog.erasures.get(keyOf("erasure", shard.topic, fleet))?.ends[shard.partition] ?? 0) >= from;
    const fed = node.options.topics.get(shard.topic);
    const fleets = (
      fed === undefined ? [...catalog.fleets].flatMap(([fleet, topic]) => (topic === shard.topic ? fleet : [])) : [fed]
    ).filter((fleet) => !isDropped(fleet));
    const isMissed = untilMs > -Infinity && fleets.some((fleet) => untilMs >= engine.timeRules(fleet).oldestMs);
    if (isMissed && from > onDisk) {
      node.status.incidents.history_lost++;
      node.logger.error(
        { shard: shard.name, records: from - stored },
        "Kafka no longer has the older records of a partition that this node takes over; answers warn of that until the node that has them is back",
      );
    }
    const known = catalog.gaps.get(shard.name);
    if (isMissed && known?.untilMs !== untilMs)
      await catalog.change((edit) => edit.set(["gap", shard.name], { fleets, untilMs }));
    else if (!isMissed && known) await catalog.change((edit) => edit.delete(["gap", shard.name]));
  }

  /** Keeps the history's times up to date, in the checkpoint's next transaction and on the disk before the fixes. */
  async noteFixes(segments: Segment[]): Promise<void> {
    const { copy, shard, checkpoint, node } = this;
    const newestMs = segments.reduce(
      (most, { write }) => write.batch.time.reduce((a, b) => Math.max(a, b), most),
      -Infinity,
    );
    const history = withFixes(copy, shard.position, newestMs, node.engine.settings.retain);
    if (history === copy) return;
    checkpoint.setHistory(history);
    this.copy = { ...history, from: copy.from };
    await this.save(Number(node.engine.state.bookmarks.get(shard.name)));
  }
}
