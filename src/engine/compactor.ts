import { columnBytes } from "../indexes/arrays.js";
import { chooseMerge, mergeTask } from "../indexes/trajectories/merge.js";
import type { Slice } from "../indexes/trajectories/slice.js";
import type { TrajectoryStore } from "../indexes/trajectories/store.js";
import { messageOf } from "../protocol/errors.js";
import type { Memory } from "./memory.js";
import type { Settings } from "./settings.js";
import type { State } from "./state/state.js";
import type { Pool } from "./workers/pool.js";

/** How much merging is called for: only what keeps up with writes, that and purging the erased, or all that pays. */
export type Effort = "busy" | "purge" | "idle";

/** A scan is fastest when an object has about this many fixes in each slice, or more. */
const FIXES_PER_OBJECT = 128;
const LEAST_FIX_BYTES = 12;
/** A merge holds its fixes twice until it ends, and that comes on top of the memory limit. */
const MERGE_SHARE_OF_MEMORY = 1 / 8;
/** Keeps every column well under 2 GiB. */
const MOST_MERGE_BYTES = 1.5 * 2 ** 30;

/** Merges slices on a thread of its own. That changes no answer, so it does not go through the log. */
export class Compactor {
  private readonly state: State;
  private readonly pool: Pool;
  private readonly memory: Memory;
  private readonly settings: Settings;
  private readonly wanted = new Set<Effort>();
  private running: Promise<void> | undefined;
  /** What the fleets took when there was last nothing to merge. */
  private caughtUpBytes = 0;
  private isStopped = false;

  constructor(state: State, pool: Pool, memory: Memory, settings: Settings) {
    this.state = state;
    this.pool = pool;
    this.memory = memory;
    this.settings = settings;
  }

  /** Young slices take up to three times the memory of merged ones, so writes must not outrun merging for long. */
  get isBehind(): boolean {
    return this.running !== undefined && this.memory.byKind().fixes - this.caughtUpBytes > this.settings.unmergedBytes;
  }

  /** Resolves when there is nothing more to merge at this effort. */
  compact(effort: Effort): Promise<void> {
    this.wanted.add(effort);
    if (!this.running) this.caughtUpBytes = this.memory.byKind().fixes;
    this.running ??= this.mergeAll();
    return this.running;
  }

  /** Writes have resumed, so merges for the sake of queries alone can wait. */
  noteWrite(): void {
    this.wanted.delete("idle");
  }

  stop(): void {
    this.isStopped = true;
  }

  private async mergeAll(): Promise<void> {
    // Lets `running` be set before it is cleared.
    await undefined;
    try {
      for (let next = this.choose(); next; next = this.choose()) {
        const { store, slices, cellIndexFixes } = next;
        const merged = await this.pool.run(mergeTask, { slices, erased: [...store.erased], cellIndexFixes });
        store.replace(slices, merged);
        this.memory.noteGarbage(columnBytes(slices));
      }
    } catch (error) {
      if (!this.isStopped)
        this.settings.logger.error({ cause: messageOf(error) }, "merging slices failed; they stay as they are");
    }
    this.wanted.clear();
    this.running = undefined;
  }

  private choose(): { store: TrajectoryStore; slices: Slice[]; cellIndexFixes: number } | undefined {
    if (this.isStopped) return undefined;
    const { sliceFixes, cellIndexFixes, retain = Infinity } = this.settings;
    const idle = this.wanted.has("idle");
    const maxBytes = Math.min(MOST_MERGE_BYTES, this.memory.limitBytes * MERGE_SHARE_OF_MEMORY);
    for (const store of this.state.fleets.values()) {
      const wantedFixes = Math.max(sliceFixes, store.ids.size * FIXES_PER_OBJECT);
      const maxFixes = Math.min(wantedFixes, maxBytes / LEAST_FIX_BYTES);
      const slices = chooseMerge(store.slices, { maxFixes, maxBytes, maxSpanMs: retain / 8, idle });
      const purged = store.erased.size > 0 && (idle || this.wanted.has("purge")) ? store.sliceToPurge() : undefined;
      // A slice of bulk history may span far more than retention keeps, and must not wait to expire whole.
      const stale =
        purged ??
        store.slices.find(({ minMs, maxMs, floorMs }) => floorMs - minMs > Math.max((maxMs - minMs) / 2, retain / 8));
      if (stale && !slices.includes(stale)) return { store, slices: [stale], cellIndexFixes };
      // While writes go on, a result this far from full is soon merged again, and a cell index would not pay.
      if (slices.length > 0)
        return { store, slices, cellIndexFixes: idle ? cellIndexFixes : Math.max(cellIndexFixes, maxFixes / 8) };
    }
    return undefined;
  }
}
