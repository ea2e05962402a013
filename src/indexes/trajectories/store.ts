import { limits, overLimit } from "../../protocol/limits.js";
import { columnBytes, sharedCopy, timeOrder, withRoom } from "../arrays.js";
import { Dictionary, type Roster } from "../dictionary.js";
import type { FixBatch } from "./columns.js";
import { Head } from "./head.js";
import { Homes, type HomesState } from "./homes.js";
import { entryOf, firstLiveRow, type Slice, sliceHas, sliceOf } from "./slice.js";

/** Each object's newest fix, by object number. */
export interface Latest {
  timeMs: Float64Array;
  lonE7: Int32Array;
  latE7: Int32Array;
}

/** The fixes of a batch that moved their object on, in the order applied, each with the fix before it. */
export class Moves {
  count = 0;
  row = new Uint32Array(0);
  object = new Uint32Array(0);
  /** -Infinity for an object's first fix. */
  fromMs = new Float64Array(0);
  fromLonE7 = new Int32Array(0);
  fromLatE7 = new Int32Array(0);

  reset(capacity: number): void {
    this.count = 0;
    if (capacity <= this.row.length && this.row.length <= Math.max(capacity, 1 << 16)) return;
    this.row = new Uint32Array(capacity);
    this.object = new Uint32Array(capacity);
    this.fromMs = new Float64Array(capacity);
    this.fromLonE7 = new Int32Array(capacity);
    this.fromLatE7 = new Int32Array(capacity);
  }

  /** Adds the move from an object's newest fix to a row of the batch, which becomes its newest. */
  advance({ timeMs, lonE7, latE7 }: Latest, object: number, batch: FixBatch, row: number): void {
    const move = this.count++;
    this.row[move] = row;
    this.object[move] = object;
    this.fromMs[move] = timeMs[object];
    this.fromLonE7[move] = lonE7[object];
    this.fromLatE7[move] = latE7[object];
    timeMs[object] = batch.time[row];
    lonE7[object] = batch.lonE7[row];
    latE7[object] = batch.latE7[row];
  }
}

export interface AppendCounts {
  accepted: number;
  duplicates: number;
  late: number;
}

/** A fleet as it stood at one moment. Later writes do not show in it. */
export interface FleetView {
  slices: readonly Slice[];
  roster: Roster;
}

export interface StoreState {
  ids: (string | null)[];
  erased: number[];
  latest: Latest;
  slices: readonly Slice[];
  homes?: HomesState;
}

const MAX_HEAD_BYTES = 32 * 2 ** 20;

/** The fixes of one fleet: immutable slices, an open head, and each object's newest fix. */
export class TrajectoryStore {
  readonly ids: Dictionary;
  /** Replaced, never changed, so a view may keep it. */
  slices: readonly Slice[];
  /** Erased objects whose fixes some slice may still hold. Their numbers are not reused until none does. */
  readonly erased: Set<number>;
  readonly homes: Homes;
  readonly latest: Latest;
  private readonly headFixes: number;
  private head = new Head();
  /** Scratch: the time of each object's last fix so far in the batch at hand. */
  private seenMs = new Float64Array(0);
  private sharedLatest: Latest | undefined;
  private sizedSlices: { slices: readonly Slice[]; bytes: number } = { slices: [], bytes: 0 };

  constructor(headFixes: number, state?: StoreState) {
    this.headFixes = headFixes;
    this.erased = new Set(state?.erased);
    this.ids = new Dictionary(state?.ids, this.erased);
    this.homes = new Homes(state?.homes);
    this.slices = state?.slices ?? [];
    this.latest = state?.latest ?? { timeMs: new Float64Array(0), lonE7: new Int32Array(0), latE7: new Int32Array(0) };
  }

  get bytes(): number {
    if (this.sizedSlices.slices !== this.slices)
      this.sizedSlices = { slices: this.slices, bytes: columnBytes(this.slices) };
    return this.sizedSlices.bytes + this.head.bytes + this.ids.bytes + this.latest.timeMs.length * 24;
  }

  /** On a cluster node, `shard` is where the batch comes from, and becomes the home of its new objects. */
  append(batch: FixBatch, moves: Moves, shard?: string): AppendCounts {
    const objects = this.numberObjects(batch.ids);
    if (shard !== undefined) this.homes.claim(objects, shard);
    const order = this.isInTimeOrder(batch, objects) ? undefined : timeOrder(batch.time, batch.count);
    const { timeMs } = this.latest;
    let duplicates = 0;
    let late = 0;
    moves.reset(batch.count);
    for (let i = 0; i < batch.count; i++) {
      const row = order ? order[i] : i;
      const object = objects[row];
      const fixMs = batch.time[row];
      const isNewest = fixMs > timeMs[object];
      if (isNewest) moves.advance(this.latest, object, batch, row);
      else if (fixMs === timeMs[object] || this.has(object, fixMs)) {
        duplicates++;
        continue;
      } else late++;
      this.head.add(object, batch, row, !isNewest);
      if (this.head.count >= this.headFixes) this.seal();
    }
    if (this.head.bytes > MAX_HEAD_BYTES) this.seal();
    this.sharedLatest = undefined;
    return { accepted: batch.count - duplicates, duplicates, late };
  }

  /** Sealing the head is what lets queries see it: they need to read only slices. */
  view(): FleetView {
    this.seal();
    return { slices: this.slices, roster: this.ids.sorted() };
  }

  /** A copy of the newest fixes that workers can read. */
  positions(): Latest {
    const { timeMs, lonE7, latE7 } = this.latest;
    const { span } = this.ids;
    this.sharedLatest ??= {
      timeMs: sharedCopy(timeMs, span),
      lonE7: sharedCopy(lonE7, span),
      latE7: sharedCopy(latE7, span),
    };
    return this.sharedLatest;
  }

  capture(): StoreState {
    this.seal();
    const { ids, erased, slices, homes } = this;
    return { ids: ids.list(), erased: [...erased], latest: this.positions(), slices, homes: homes.capture() };
  }

  seal(): void {
    if (this.head.count === 0) return;
    this.slices = [...this.slices, this.head.seal()];
    // A head that filled up is followed by one that will, and need not grow step by step.
    this.head = new Head(this.head.count >= this.headFixes ? this.headFixes : undefined);
  }

  /** The shard that an object's fixes came from, if it is here. */
  homeOf(id: string): string | undefined {
    return this.homes.of(this.ids.numberOf(id) ?? -1);
  }

  erase(objects: readonly number[]): void {
    if (objects.length === 0) return;
    this.seal();
    for (const object of objects) {
      this.forget(object);
      this.erased.add(object);
    }
    // What was derived from the old list holds the objects.
    this.slices = [...this.slices];
  }

  /** Whether `expire` would change anything. */
  hasFixesBefore(cutoffMs: number): boolean {
    return this.head.minMs < cutoffMs || this.slices.some((slice) => slice.minMs < cutoffMs);
  }

  /** Drops the fixes before `cutoffMs`, and forgets each object that has none left, after telling `onGone`. */
  expire(cutoffMs: number, onGone: (object: number, latest: Latest) => void): void {
    if (this.head.minMs < cutoffMs) this.seal();
    this.slices = this.slices
      .filter((slice) => slice.maxMs >= cutoffMs)
      .map((slice) =>
        slice.minMs < cutoffMs && slice.floorMs < cutoffMs ? sliceOf({ ...slice, floorMs: cutoffMs }) : slice,
      );
    const gone: number[] = [];
    for (let object = 0; object < this.ids.span; object++) {
      if (this.latest.timeMs[object] < cutoffMs && this.ids.idOf(object) !== undefined) gone.push(object);
    }
    // Numbers depend on when merges happened to finish, so only an order by id replays the same.
    gone.sort((a, b) => ((this.ids.idOf(a) as string) < (this.ids.idOf(b) as string) ? -1 : 1));
    for (const object of gone) {
      onGone(object, this.latest);
      this.forget(object);
      this.ids.recycle(object);
    }
  }

  /** Puts the result of a merge in place of its sources, unless retention has dropped one of them meanwhile. */
  replace(sources: readonly Slice[], merged: Slice | undefined): void {
    const current = sources.map((source) => this.slices.find((slice) => slice.time === source.time));
    const kept = current.filter((slice) => slice !== undefined);
    if (kept.length < sources.length) return;
    const raisedFloors = kept.filter((slice, i) => slice.floorMs > sources[i].floorMs).map((slice) => slice.floorMs);
    const result =
      merged && raisedFloors.length > 0 ? sliceOf({ ...merged, floorMs: Math.max(...raisedFloors) }) : merged;
    this.slices = this.slices.flatMap((slice) =>
      slice === kept[0] ? (result ?? []) : kept.includes(slice) ? [] : slice,
    );
  }

  /** A slice that still holds an erased object. When there is none, their numbers go back into use. */
  sliceToPurge(): Slice | undefined {
    const erased = [...this.erased];
    const slice = this.slices.find((candidate) => erased.some((object) => entryOf(candidate, object) >= 0));
    if (slice) return slice;
    for (const object of erased) this.ids.recycle(object);
    this.erased.clear();
    return undefined;
  }

  /** How many fixes queries can see, and the times of the first and the last. */
  extent(): { fixes: number; start?: number; end?: number } {
    let [fixes, start, end] = [0, Infinity, -Infinity];
    const add = (count: number, firstMs: number, lastMs: number): void => {
      fixes += count;
      start = Math.min(start, firstMs);
      end = Math.max(end, lastMs);
    };
    this.seal();
    for (const slice of this.slices) {
      if (this.erased.size === 0 && slice.floorMs <= slice.minMs) {
        add(slice.count, slice.minMs, slice.maxMs);
        continue;
      }
      slice.objects.forEach((object, entry) => {
        const after = slice.rowStart[entry + 1];
        const first = firstLiveRow(slice, entry);
        if (first === after || this.erased.has(object)) return;
        add(after - first, slice.baseMs + slice.time[first], slice.baseMs + slice.time[after - 1]);
      });
    }
    return fixes === 0 ? { fixes } : { fixes, start, end };
  }

  /** Snapshots hold `latest`, so an object's last place must go with its id. */
  private forget(object: number): void {
    this.ids.remove(object);
    this.homes.release(object);
    for (const column of Object.values(this.latest)) column[object] = 0;
    this.sharedLatest = undefined;
  }

  private has(object: number, timeMs: number): boolean {
    return this.head.has(object, timeMs) || this.slices.some((slice) => sliceHas(slice, object, timeMs));
  }

  private numberObjects(ids: string[]): Uint32Array {
    if (this.ids.size + ids.length > limits.objectsPerFleet) {
      const newcomers = new Set(ids.filter((id) => this.ids.numberOf(id) === undefined));
      if (this.ids.size + newcomers.size > limits.objectsPerFleet) {
        throw overLimit("objectsPerFleet", "the number of objects", "spread them over several fleets");
      }
    }
    const objects = new Uint32Array(ids.length);
    for (let row = 0, object = 0; row < ids.length; row++) {
      // History comes an object at a time, and polled feeds in the same order each time. Neither needs the hash table.
      const id = ids[row];
      if (this.ids.idOf(object + 1) === id) object++;
      else if (this.ids.idOf(object) !== id) object = this.ids.numberOf(id) ?? this.addObject(id);
      objects[row] = object;
    }
    return objects;
  }

  private addObject(id: string): number {
    const object = this.ids.add(id);
    const { latest } = this;
    latest.timeMs = withRoom(latest.timeMs, object + 1);
    latest.lonE7 = withRoom(latest.lonE7, object + 1);
    latest.latE7 = withRoom(latest.latE7, object + 1);
    latest.timeMs[object] = -Infinity;
    return object;
  }

  private isInTimeOrder({ time, count }: FixBatch, objects: Uint32Array): boolean {
    let row = 1;
    while (row < count && time[row] >= time[row - 1]) row++;
    if (row >= count) return true;
    this.seenMs = withRoom(this.seenMs, this.ids.span);
    for (row = 0; row < count; row++) this.seenMs[objects[row]] = -Infinity;
    for (row = 0; row < count && time[row] >= this.seenMs[objects[row]]; row++) this.seenMs[objects[row]] = time[row];
    return row === count;
  }
}
