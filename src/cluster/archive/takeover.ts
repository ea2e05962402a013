import { messageOf } from "../../protocol/errors.js";
import { type Copy, copyOf } from "../shards/history.js";
import type { Shard, ShardContext } from "../shards/shard.js";

/** Loads a shard's checkpoint if that has more than this node's own copy. `next` is how far its events are published. */
export async function takeCheckpoint(
  { checkpoints, engine, logger }: ShardContext,
  { name }: Shard,
  { begin, next, earliest }: Record<"begin" | "next" | "earliest", number>,
  stop: AbortSignal,
): Promise<"adopted" | "passed over" | "none"> {
  const { bookmarks } = engine.state;
  const stored = Number(bookmarks.get(name) ?? begin);
  const ownFrom = stored > begin ? copyOf(bookmarks, name).from : begin;
  try {
    const manifest = await checkpoints?.newest(name);
    const copy: Copy | undefined = manifest && JSON.parse(manifest.copy);
    if (!checkpoints || !manifest || copy?.begin !== begin || manifest.offset > next) return "none";
    const isFuller = copy.from < ownFrom && manifest.offset >= earliest;
    const isFurther = manifest.offset > stored && (copy.from <= Math.max(ownFrom, begin) || stored < earliest);
    if (!isFuller && !isFurther) return "passed over";
    await checkpoints.adopt(name, manifest, stop);
    return "adopted";
  } catch (error) {
    // Going on without it would lose what Kafka has deleted.
    if (stop.aborted || stored < earliest || ownFrom > begin) throw error;
    logger.warn({ shard: name, cause: messageOf(error) }, "cannot read a checkpoint; reading from Kafka instead");
    return "passed over";
  }
}
