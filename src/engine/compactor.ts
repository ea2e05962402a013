import { columnBytes } from "../indexes/arrays.js";
import { heapForRequestBytes } from "../indexes/heap.js";
import { byMark } from "../indexes/trajectories/marks.js";
import { chooseMerge, isWorthPacking, mergeTask } from "../indexes/trajectories/merge.js";
import { type Slice, sliceFootprint } from "../indexes/trajectories/slice.js";
import type { TrajectoryStore } from "../indexes/trajectories/store.js";
import { messageOf } from "../protocol/errors.js";
import { limits } from "../protocol/limits.js";
import type { Memory } from "./memory.js";
import type { Settings } from "./settings.js";
import type { State } from "./state/state.js";
import type { Pool } from "./workers/pool.js";

interface Merge {
  store: TrajectoryStore;
  slices: Slice[];
  /** As in `MergeOrder`; 0 by default. */
  settledFixes?: number;
}

/** Which expired fixes are to go, beside all that are erased. */
interface Purge {
  /** Those that had expired by this time. Retention moves on meanwhile, and a purge that followed it would never end. */
  nowMs: number;
  /** Whether even a large slice is rewritten for a few of them. */
  isThorough: boolean;
}

/** A scan is fastest when an object has about this many fixes in each slice, or more. */
const FIXES_PER_OBJECT = 128;
const LEAST_FIX_BYTES = 12;
/** A merge holds its fixes twice until it ends, and that comes on top of the memory limit. */
const MERGE_SHARE_OF_MEMORY = 1 / 8;
/** Keeps every column well under 2 GiB. */
const MOST_MERGE_BYTES = 1.5 * 2 ** 30;
/** A slice up to this size is rewritten at each snapshot for what has expired. A larger one waits, to spare the disk. */
const PROMPT_PURGE_BYTES = 16 * 2 ** 20;
const PURGE_BYTES_PER_MS = 256;

/** Merges slices on a thread of its own. That changes no answer, so it does not go through the log. */
export class Compactor {
  private readonly state: State;
  private readonly pool: Pool;
  private readonly memory: Memory;
  private readonly settings: Settings;
  /** The fleets that may need merging to keep up with writes, and those where it may pay once writes pause. */
  private readonly changed: Set<string>;
  private readonly untidy: Set<string>;
  private unpurged = new Set<string>();
  private purging: Purge = { nowMs: -Infinity, isThorough: false };
  private isIdle = false;
  private running: Promise<void> | undefined;
  /** What the fleets took when there was last nothing to merge. */
  private caughtUpBytes = 0;
  private isStopped = false;

  constructor(state: State, pool: Pool, memory: Memory, settings: Settings) {
    this.state = state;
    this.pool = pool;
    this.memory = memory;
    this.settings = settings;
    this.changed = new Set(state.fleets.keys());
    this.untidy = new Set(state.fleets.keys());
    state.onResliced = (fleet) => {
      this.changed.add(fleet);
      this.untidy.add(fleet);
    };
  }

  /** Young slices take many times the memory of merged ones, so writes must not outrun merging for long. */
  get isBehind(): boolean {
    const unmergedBytes = this.state.usage.fixes.bytes - this.caughtUpBytes;
    return this.running !== undefined && unmergedBytes > this.settings.unmergedBytes;
  }

  /** Resolves when there is nothing more to merge: of what keeps up with writes, or when idle, of all that pays. */
  compact(isIdle: boolean): Promise<void> {
    this.isIdle ||= isIdle;
    if (!this.running && (isIdle || this.changed.size + this.unpurged.size > 0)) {
      this.caughtUpBytes = this.state.usage.fixes.bytes;
      this.running = this.mergeAll();
    }
    return this.running ?? Promise.resolve();
  }

  /** Resolves when no slice holds an erased object, nor a fix that expired by a time and is due to go. */
  purge(nowMs: number, isThorough: boolean): Promise<void> {
    this.purging = { nowMs, isThorough: isThorough || (this.unpurged.size > 0 && this.purging.isThorough) };
    this.unpurged = new Set(this.state.fleets.keys());
    return this.compact(false);
  }

  /** Writes have resumed, so merges for the sake of queries alone can wait. */
  noteWrite(): void {
    this.isIdle = false;
  }

  stop(): void {
    this.isStopped = true;
  }

  private async mergeAll(): Promise<void> {
    // Lets `running` be set before it is cleared.
    await undefined;
    try {
      for (let next = this.choose(); next; next = this.choose()) {
        const [{ store, slices, settledFixes = 0 }, { directoryFixes }] = [next, this.settings];
        const merged = await this.pool.run(mergeTask, {
          slices,
          erased: [...store.erased],
          directoryFixes,
          settledFixes,
        });
        store.replace(slices, merged);
        this.memory.noteGarbage(columnBytes(slices));
      }
    } catch (error) {
      for (const fleets of [this.changed, this.unpurged]) fleets.clear();
      if (!this.isStopped)
        this.settings.logger.error({ cause: messageOf(error) }, "merging slices failed; they stay as they are");
    }
    this.isIdle = false;
    this.running = undefined;
  }

  private choose(): Merge | undefined {
    if (this.isStopped) return undefined;
    return (
      this.firstIn(this.unpurged, (store, retain) => this.purgeOf(store, retain)) ??
      (this.isIdle ? this.firstIn(this.untidy, (store, retain) => this.mergeOf(store, retain, true)) : undefined) ??
      this.firstIn(this.changed, (store, retain) => this.mergeOf(store, retain, false))
    );
  }

  /** Takes out of `fleets` those that have nothing to do. */
  private firstIn(
    fleets: Set<string>,
    mergeOf: (store: TrajectoryStore, retain: number) => Merge | undefined,
  ): Merge | undefined {
    for (const fleet of fleets) {
      const store = this.state.fleets.get(fleet);
      const merge =
        store && mergeOf(store, this.state.fleetSettings.get(fleet)?.retain ?? this.settings.retain ?? Infinity);
      if (merge) return merge;
      fleets.delete(fleet);
    }
    return undefined;
  }

  private purgeOf(store: TrajectoryStore, retain: number): Merge | undefined {
    const { nowMs, isThorough } = this.purging;
    // Without a retention, what an earlier run let expire is still to go.
    const beforeMs = retain < Infinity ? nowMs - retain : Infinity;
    const isDue = (slice: Slice): boolean => {
      const largeBytes = isThorough ? 0 : Math.max(0, sliceFootprint(slice).bytes - PROMPT_PURGE_BYTES);
      const waitMs = Math.min(limits.expiredOnDiskMs, largeBytes / PURGE_BYTES_PER_MS);
      return slice.minMs < Math.min(slice.floorMs, beforeMs - waitMs);
    };
    const slice = store.sliceToPurge() ?? store.slices.find(isDue);
    return slice && { store, slices: [slice] };
  }

  private mergeOf(store: TrajectoryStore, retain: number, idle: boolean): Merge | undefined {
    const { sliceFixes } = this.settings;
    const maxBytes = Math.min(MOST_MERGE_BYTES, this.memory.limitBytes * MERGE_SHARE_OF_MEMORY);
    const wantedFixes = Math.max(sliceFixes, store.ids.size * FIXES_PER_OBJECT);
    const maxFixes = Math.min(wantedFixes, maxBytes / LEAST_FIX_BYTES);
    const policy = { maxFixes, maxBytes, maxHeapBytes: heapForRequestBytes, maxSpanMs: retain / 8, idle };
    const choices = byMark(store.slices).map((alike) => chooseMerge(alike, policy));
    const slices = choices.find((choice) => choice.length > 0) ?? [];
    // A slice of bulk history may span far more than retention keeps, and must not wait to expire whole.
    const stale =
      (idle ? store.sliceToPurge() : undefined) ??
      store.slices.find(({ minMs, maxMs, floorMs }) => floorMs - minMs > Math.max((maxMs - minMs) / 2, retain / 8));
    if (stale && !slices.includes(stale)) return { store, slices: [stale] };
    // A slice of format 1 is plain however large it is. A young one is left for a merge while writes go on.
    const plain = store.slices.find(
      (slice) => isWorthPacking(slice) && slice.count > (idle ? 0 : Math.max(this.settings.headFixes, maxFixes / 8)),
    );
    if (slices.length === 0) return plain && { store, slices: [plain] };
    // While writes go on, a result this far from full is soon merged again.
    return { store, slices, settledFixes: idle ? 0 : maxFixes / 8 };
  }
}
