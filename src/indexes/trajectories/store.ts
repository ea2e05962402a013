import { columnBytes, sharedCopy } from "../arrays.js";
import { Dictionary, entryBytes, type Roster } from "../dictionary.js";
import { type Footprint, NOTHING } from "../footprint.js";
import { heapForDataBytes } from "../heap.js";
import { fromPages, toPages } from "../json-pages.js";
import { PositionIndex } from "../positions/position-index.js";
import type { Staging } from "../staging.js";
import { type FixBatch, timeAt } from "./columns.js";
import { Head } from "./head.js";
import { Homes, type HomesState } from "./homes.js";
import { effectOrder, LATEST_BYTES, type Latest, noLatest, setLatest } from "./latest.js";
import { markOf, setMark } from "./marks.js";
import { NewestFixes, type StoredFix } from "./newest.js";
import { keyBytes, textsHeapBytes } from "./props.js";
import { endRowOf, entryOf, firstLiveRow, type Slice, sliceFootprint, sliceHas, sliceOf } from "./slice.js";
import { refRow, refSlice, TrackReader } from "./track.js";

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
  /** Pages of the ids by number, with null for a number that has none. */
  ids: Uint8Array[];
  erased: number[];
  latest: Latest;
  slices: readonly Slice[];
  homes?: HomesState;
  /** Pages of `[id, places]`. */
  jumps?: Uint8Array[];
}

const MAX_HEAD_BYTES = 32 * 2 ** 20;
const MAX_HEAD_HEAP_BYTES = heapForDataBytes / 16;
const FLEET_HEAP_BYTES = 3000;
export const JUMPS_HEAP_BYTES = 200;
/** What a fix adds beyond its columns: in a young slice it may be its object's only one, with an entry and a run box. */
const YOUNG_FIX_BYTES = 24;
/** An id of the greatest length. */
const MOST_OBJECT_HEAP_BYTES = entryBytes("") + 512;

/** The fixes of one fleet: immutable slices, an open head, and each object's newest fix. */
export class TrajectoryStore implements Footprint {
  /** Hears of each change in size, and whether the slices are others now. */
  onChange: ((isResliced: boolean) => void) | undefined;
  readonly ids: Dictionary;
  /** Replaced, never changed, so a view may keep it. */
  slices: readonly Slice[] = [];
  /** Erased objects whose fixes some slice may still hold. Their numbers are not reused until none does. */
  readonly erased: Set<number>;
  readonly homes: Homes;
  readonly latest: Latest;
  /** By id: the time, x and y of the last fixes that were rejected as jumps, until a later one is stored. */
  readonly jumps: Map<string, number[]>;
  readonly newest: NewestFixes;
  private readonly headFixes: number;
  private head = new Head();
  private sharedLatest: Latest | undefined;
  private slicesSize = NOTHING;
  private positionIndex: PositionIndex | undefined;

  constructor(headFixes: number, state?: StoreState) {
    this.headFixes = headFixes;
    this.erased = new Set(state?.erased);
    this.ids = new Dictionary(fromPages(state?.ids ?? []), this.erased);
    this.homes = new Homes(state?.homes);
    this.jumps = new Map(fromPages<[string, number[]]>(state?.jumps ?? []));
    this.latest = state?.latest ?? noLatest();
    this.newest = new NewestFixes(this.latest, this.head);
    this.newest.prepare(this.ids.span);
    this.setSlices(state?.slices ?? []);
  }

  get bytes(): number {
    const { slicesSize, head, ids } = this;
    return (
      FLEET_HEAP_BYTES +
      slicesSize.bytes +
      head.bytes +
      ids.heapBytes +
      this.jumps.size * JUMPS_HEAP_BYTES +
      ids.span * LATEST_BYTES +
      (this.positionIndex?.bytes ?? 0)
    );
  }

  get heapBytes(): number {
    return (
      FLEET_HEAP_BYTES +
      this.slicesSize.heapBytes +
      this.head.heapBytes +
      this.ids.heapBytes +
      this.jumps.size * JUMPS_HEAP_BYTES
    );
  }

  /**
   * Charges `staging` at least what appending a batch will take, and gives at least the number of objects that it adds.
   * Writes that come first add up to `stagedObjects`.
   */
  price(batch: FixBatch, staging: Staging, stagedObjects: number): number {
    const { allowance } = staging;
    // The values of props leave the heap when the head is sealed, and their names stay.
    const textsBytes = textsHeapBytes(batch.props);
    staging.spend(columnBytes(batch) + batch.count * YOUNG_FIX_BYTES + textsBytes, keyBytes(batch.props));
    staging.borrow(textsBytes);
    const objects = this.ids.size + stagedObjects;
    // Looking every id up is needless where even a batch of nothing but new ones would easily fit.
    const mostBytes = batch.count * MOST_OBJECT_HEAP_BYTES;
    const isSmall = 16 * mostBytes < Math.min(allowance.bytes, allowance.heapBytes);
    if (isSmall && objects + batch.count <= allowance.objectsPerFleet) {
      staging.spend(batch.count * LATEST_BYTES, mostBytes);
      return batch.count;
    }
    const newcomers = new Set<string>();
    for (let row = 0, guess = 0; row < batch.count; row++) {
      const id = batch.ids[row];
      const object = this.ids.numberNear(id, guess);
      if (object !== undefined) guess = object;
      else if (newcomers.size < newcomers.add(id).size) staging.spend(LATEST_BYTES, entryBytes(id));
    }
    const remedy = "spread them over several fleets";
    if (newcomers.size > 0)
      staging.checkCount("objectsPerFleet", objects + newcomers.size, "the number of objects", remedy);
    return newcomers.size;
  }

  /** On a cluster node, `shard` is where the batch comes from, and becomes the home of its new objects. */
  append(batch: FixBatch, shard?: string): AppendCounts {
    const objects = this.numberObjects(batch.ids);
    if (shard !== undefined) this.homes.claim(objects, shard);
    const order = effectOrder(batch, objects, this.ids.span);
    const { timeMs, lonE7, latE7 } = this.latest;
    this.newest.prepare(this.ids.span);
    const changes = this.positionIndex?.changes;
    let duplicates = 0;
    let late = 0;
    for (let i = 0; i < batch.count; i++) {
      const row = order ? order[i] : i;
      const object = objects[row];
      const fixMs = batch.time[row];
      const isNewest = fixMs > timeMs[object];
      if (isNewest) {
        timeMs[object] = fixMs;
        lonE7[object] = batch.lonE7[row];
        latE7[object] = batch.latE7[row];
        this.newest.noteInHead(object, this.head.count);
        changes?.note(object);
      } else if (fixMs === timeMs[object] || this.has(object, fixMs)) {
        duplicates++;
        continue;
      } else late++;
      this.head.add(object, batch, row, !isNewest);
      if (this.head.count >= this.headFixes) this.seal();
    }
    for (const [id, places] of batch.jumps ?? [])
      places.length > 0 ? this.jumps.set(id, places) : this.jumps.delete(id);
    if (this.head.bytes > MAX_HEAD_BYTES || this.head.heapBytes > MAX_HEAD_HEAP_BYTES) this.seal();
    this.sharedLatest = undefined;
    this.onChange?.(false);
    return { accepted: batch.count - duplicates, duplicates, late };
  }

  /** Sealing the head is what lets queries see it: they need to read only slices. */
  view(): FleetView {
    this.seal();
    return { slices: this.slices, roster: this.ids.sorted() };
  }

  /** It is kept up from its first use on. */
  get index(): PositionIndex {
    this.positionIndex ??= new PositionIndex(this.ids, this.latest);
    return this.positionIndex;
  }

  /** Files at most so many objects in the index, and says whether it is then up to date. */
  catchUpIndex(most: number): boolean {
    const { index } = this;
    const [before, isDone] = [index.bytes, index.catchUp(most)];
    if (index.bytes !== before) this.onChange?.(false);
    return isDone;
  }

  hasFix(id: string, timeMs: number): boolean {
    const object = this.ids.numberOf(id);
    return object !== undefined && timeMs <= this.latest.timeMs[object] && this.has(object, timeMs);
  }

  /** An object's last fix before a time. Only a time that is not after its newest fix seals the head. */
  fixBefore(id: string, beforeMs: number): (StoredFix & { timeMs: number }) | undefined {
    const object = this.ids.numberOf(id);
    if (object === undefined) return undefined;
    if (this.latest.timeMs[object] < beforeMs) return { ...this.newest.of(object), timeMs: this.latest.timeMs[object] };
    this.seal();
    const tracks = new TrackReader(this.slices);
    const timeMs = tracks.timeBefore(object, beforeMs);
    return timeMs > -Infinity
      ? { fixes: this.slices[refSlice(tracks.foundRef)], row: refRow(tracks.foundRef), timeMs }
      : undefined;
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
    const { timeMs, lonE7, latE7 } = this.latest;
    const latest = {
      timeMs: timeMs.slice(0, ids.span),
      lonE7: lonE7.slice(0, ids.span),
      latE7: latE7.slice(0, ids.span),
    };
    return {
      ids: toPages(ids.list()),
      erased: [...erased],
      latest,
      slices,
      homes: homes.capture(),
      jumps: toPages(this.jumps),
    };
  }

  seal(): void {
    const { head } = this;
    if (head.count === 0) return;
    // A head that filled up is followed by one that will, and need not grow step by step.
    this.head = new Head(head.count >= this.headFixes ? this.headFixes : undefined);
    this.setSlices([...this.slices, head.seal()]);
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
    this.setSlices([...this.slices]);
  }

  /** Takes slices from elsewhere, whose `objects` have been given their numbers and newest fixes. */
  addSlices(slices: readonly Slice[], objects: Uint32Array): void {
    this.newest.prepare(this.ids.span);
    for (const object of this.positionIndex ? objects : []) this.positionIndex?.changes.note(object);
    this.sharedLatest = undefined;
    this.setSlices([...slices, ...this.slices]);
  }

  /** No fix of the head or of some slices is older than this. */
  oldestMs(isCounted: (slice: Slice) => boolean): number {
    const ofSlices = this.slices.filter(isCounted).map(({ minMs, floorMs }) => Math.max(minMs, floorMs));
    return ofSlices.reduce((least, ms) => Math.min(least, ms), this.head.minMs);
  }

  /** Whether `expire` would change anything. */
  hasFixesBefore(cutoffMs: number): boolean {
    return this.head.minMs < cutoffMs || this.slices.some((slice) => slice.minMs < cutoffMs);
  }

  /** Drops the fixes before `cutoffMs`, and forgets each object that has none left. */
  expire(cutoffMs: number): void {
    if (!this.hasFixesBefore(cutoffMs)) return;
    if (this.head.minMs < cutoffMs) this.seal();
    for (let object = 0; object < this.ids.span; object++) {
      if (this.latest.timeMs[object] >= cutoffMs || this.ids.idOf(object) === undefined) continue;
      this.forget(object);
      this.ids.recycle(object);
    }
    const raised = (slice: Slice): Slice =>
      slice.minMs < cutoffMs && slice.floorMs < cutoffMs ? sliceOf({ ...slice, floorMs: cutoffMs }) : slice;
    this.setSlices(this.slices.filter((slice) => slice.maxMs >= cutoffMs).map(raised));
  }

  /** Puts the result of a merge in place of its sources, unless retention has dropped one of them meanwhile. */
  replace(sources: readonly Slice[], merged: Slice | undefined): void {
    const current = sources.map((source) => this.slices.find((slice) => slice.objects === source.objects));
    const kept = current.filter((slice) => slice !== undefined);
    if (kept.length < sources.length) return;
    const raisedFloors = kept.filter((slice, i) => slice.floorMs > sources[i].floorMs).map((slice) => slice.floorMs);
    const result =
      merged && raisedFloors.length > 0 ? sliceOf({ ...merged, floorMs: Math.max(...raisedFloors) }) : merged;
    if (result) setMark(result, markOf(kept[0]));
    this.setSlices(
      this.slices.flatMap((slice) => (slice === kept[0] ? (result ?? []) : kept.includes(slice) ? [] : slice)),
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

  /** How many fixes queries can see, and the times of the first and the last; with `objects`, of those alone. */
  extent(objects?: readonly number[]): { fixes: number; start?: number; end?: number } {
    let [fixes, start, end] = [0, Infinity, -Infinity];
    const add = (count: number, firstMs: number, lastMs: number): void => {
      fixes += count;
      start = Math.min(start, firstMs);
      end = Math.max(end, lastMs);
    };
    this.seal();
    for (const slice of this.slices) {
      if (!objects && this.erased.size === 0 && slice.floorMs <= slice.minMs) {
        add(slice.count, slice.minMs, slice.maxMs);
        continue;
      }
      for (const entry of objects?.map((object) => entryOf(slice, object)) ?? slice.objects.keys()) {
        if (entry < 0) continue;
        const after = endRowOf(slice, entry);
        const first = firstLiveRow(slice, entry);
        if (first === after || this.erased.has(slice.objects[entry])) continue;
        add(after - first, timeAt(slice, first), timeAt(slice, after - 1));
      }
    }
    return fixes === 0 ? { fixes } : { fixes, start, end };
  }

  /** Snapshots hold `latest`, so an object's last place must go with its id. */
  private forget(object: number): void {
    this.positionIndex?.changes.noteRemoval(object, this.ids.idOf(object) as string);
    this.jumps.delete(this.ids.idOf(object) as string);
    this.ids.remove(object);
    this.homes.release(object);
    for (const column of Object.values(this.latest)) column[object] = 0;
    this.sharedLatest = undefined;
  }

  private has(object: number, timeMs: number): boolean {
    return this.head.has(object, timeMs) || this.slices.some((slice) => sliceHas(slice, object, timeMs));
  }

  private setSlices(slices: readonly Slice[]): void {
    const sizes = slices.map(sliceFootprint);
    const sum = (key: keyof Footprint): number => sizes.reduce((total, size) => total + size[key], 0);
    this.slices = slices;
    this.newest.noteSlices(slices, this.head);
    this.slicesSize = { bytes: sum("bytes"), heapBytes: sum("heapBytes") };
    this.onChange?.(true);
  }

  private numberObjects(ids: string[]): Uint32Array {
    const objects = new Uint32Array(ids.length);
    for (let row = 0, object = 0; row < ids.length; row++) {
      object = this.ids.numberNear(ids[row], object) ?? this.addObject(ids[row]);
      objects[row] = object;
    }
    return objects;
  }

  private addObject(id: string): number {
    const object = this.ids.add(id);
    setLatest(this.latest, object, -Infinity, 0, 0);
    return object;
  }
}
