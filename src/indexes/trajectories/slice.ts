import { columnBytes, lowerBound, lowerBoundNear, shared, sharedCopy, withRoom } from "../arrays.js";
import type { Footprint } from "../footprint.js";
import { type FixColumns, NO_HEADING, NO_SPEED } from "./columns.js";
import { keyBytes, PropBuilder } from "./props.js";

/** A run is this many consecutive fixes of one object; an object's last run in a slice may be shorter. */
export const RUN_BITS = 4;
const RUN_FIXES = 1 << RUN_BITS;

/** For each cell of the global grid that a slice has fixes in, a bitmap of their objects. */
export interface CellIndex {
  /** A cell is 2^shift units wide. */
  shift: number;
  /** `cellKey` of each cell, ascending. */
  keys: Uint32Array;
  /** Cell c owns the bytes `starts[c]..starts[c + 1]`. */
  starts: Uint32Array;
  bytes: Uint8Array;
}

/** Fixes sorted by object and time, in shared memory. Immutable. */
export interface Slice extends FixColumns {
  minMs: number;
  maxMs: number;
  /** Fixes before this have expired: readers pass over them, and the next merge drops them. */
  floorMs: number;
  /** The objects that have fixes here, ascending. Entry e owns the rows `rowStart[e]..rowStart[e + 1]`. */
  objects: Uint32Array;
  rowStart: Uint32Array;
  /** The number of each entry's first run. */
  runStart: Uint32Array;
  /** West, south, east and north of each run. */
  runBoxes: Int32Array;
  /** Absent in small slices, which are merged too soon for it to pay. */
  cells: CellIndex | undefined;
}

/** Hot loops are faster when all slices have the same fields in the same order, and JSON drops absent ones. */
export function sliceOf(fields: Slice): Slice {
  const { count, baseMs, time, lonE7, latE7, speed, heading, props, ...rest } = fields;
  const { minMs, maxMs, floorMs, objects, rowStart, runStart, runBoxes, cells } = rest;
  // biome-ignore format: a field a line says no more
  return { count, baseMs, time, lonE7, latE7, speed, heading, props, minMs, maxMs, floorMs, objects, rowStart, runStart, runBoxes, cells };
}

/** The objects that stand for its columns and their buffers. */
const SLICE_HEAP_BYTES = 2500;
/** By a slice's times, which are the same whatever its floor. */
const footprints = new WeakMap<object, Footprint>();

export function sliceFootprint(slice: Slice): Footprint {
  let footprint = footprints.get(slice.time);
  if (!footprint) {
    const heapBytes = SLICE_HEAP_BYTES + keyBytes(slice.props);
    footprint = { bytes: columnBytes(slice) + heapBytes, heapBytes };
    footprints.set(slice.time, footprint);
  }
  return footprint;
}

/** An object's entry in a slice, or -1. */
export function entryOf(slice: Slice, object: number): number {
  const { objects } = slice;
  if (object < objects.length && objects[object] === object) return object;
  const entry = lowerBound(objects, object, 0, Math.min(objects.length, object));
  return entry < objects.length && objects[entry] === object ? entry : -1;
}

/** The first row in start..end whose time is at least `timeMs`, or `end`. */
export function rowAtOrAfter(slice: Slice, timeMs: number, start: number, end: number): number {
  if (timeMs <= slice.minMs) return start;
  if (timeMs > slice.maxMs) return end;
  // Halving misses the cache at nearly every step. Most objects report evenly, so a guess is close.
  const guess = start + Math.floor(((timeMs - slice.minMs) / (slice.maxMs - slice.minMs + 1)) * (end - start));
  return lowerBoundNear(slice.time, timeMs - slice.baseMs, start, end, guess);
}

/** The first row of an entry that has not expired; the entry's end if all have. */
export function firstLiveRow(slice: Slice, entry: number): number {
  return rowAtOrAfter(slice, slice.floorMs, slice.rowStart[entry], slice.rowStart[entry + 1]);
}

/** One more than the highest object number in some slices. */
export function objectSpan(slices: readonly Slice[]): number {
  return slices.reduce((most, { objects }) => Math.max(most, objects[objects.length - 1]), 0) + 1;
}

export function sliceHas(slice: Slice, object: number, timeMs: number): boolean {
  if (timeMs < slice.minMs || timeMs > slice.maxMs || timeMs < slice.floorMs) return false;
  const entry = entryOf(slice, object);
  if (entry < 0) return false;
  const end = slice.rowStart[entry + 1];
  const row = rowAtOrAfter(slice, timeMs, slice.rowStart[entry], end);
  return row < end && slice.baseMs + slice.time[row] === timeMs;
}

export interface SliceExtent {
  count: number;
  minMs: number;
  maxMs: number;
}

/** Fills a slice of known extent from `sources`, in order of object and time. */
export class SliceWriter {
  private readonly extent: SliceExtent;
  private readonly fixes: FixColumns;
  private readonly props: PropBuilder | undefined;
  private objects = new Uint32Array(0);
  private rowStart = new Uint32Array(0);
  private entries = 0;
  private rows = 0;

  constructor(extent: SliceExtent, sources: readonly FixColumns[]) {
    const { count, minMs, maxMs } = extent;
    this.extent = extent;
    this.fixes = {
      count,
      baseMs: minMs,
      time: maxMs - minMs < 2 ** 32 ? shared(Uint32Array, count) : shared(Float64Array, count),
      lonE7: shared(Int32Array, count),
      latE7: shared(Int32Array, count),
      speed: sources.some((source) => source.speed) ? shared(Int32Array, count) : undefined,
      heading: sources.some((source) => source.heading) ? shared(Uint16Array, count) : undefined,
      props: undefined,
    };
    this.props = sources.some((source) => source.props) ? new PropBuilder(0) : undefined;
  }

  append(object: number, source: FixColumns, start: number, end: number): void {
    if (this.entries === 0 || this.objects[this.entries - 1] !== object) this.beginObject(object);
    const { time, lonE7, latE7, speed, heading, baseMs } = this.fixes;
    const shiftMs = source.baseMs - baseMs;
    const offset = this.rows - start;
    for (let row = start; row < end; row++) {
      time[row + offset] = source.time[row] + shiftMs;
      lonE7[row + offset] = source.lonE7[row];
      latE7[row + offset] = source.latE7[row];
    }
    this.rows += end - start;
    if (!speed && !heading && !this.props) return;
    for (let row = start; row < end; row++) {
      if (speed) speed[row + offset] = source.speed ? source.speed[row] : NO_SPEED;
      if (heading) heading[row + offset] = source.heading ? source.heading[row] : NO_HEADING;
      if (source.props) this.props?.addFrom(source.props, row);
      this.props?.endRow();
    }
  }

  /** Fills the whole slice from one source, in the order given, which by `append` would take a call a fix. `objectOf` is by row. */
  fill(source: FixColumns, rows: Uint32Array, objectOf: Uint32Array): void {
    const { time, lonE7, latE7, speed, heading, baseMs } = this.fixes;
    const shiftMs = source.baseMs - baseMs;
    for (let at = 0, object = -1; at < rows.length; at++, this.rows++) {
      const row = rows[at];
      if (objectOf[row] !== object) {
        object = objectOf[row];
        this.beginObject(object);
      }
      time[at] = source.time[row] + shiftMs;
      lonE7[at] = source.lonE7[row];
      latE7[at] = source.latE7[row];
      if (speed && source.speed) speed[at] = source.speed[row];
      if (heading && source.heading) heading[at] = source.heading[row];
      if (source.props) this.props?.addFrom(source.props, row);
      this.props?.endRow();
    }
  }

  private beginObject(object: number): void {
    if (this.entries === this.objects.length) {
      this.objects = withRoom(this.objects, this.entries + 1);
      this.rowStart = withRoom(this.rowStart, this.entries + 1);
    }
    this.objects[this.entries] = object;
    this.rowStart[this.entries++] = this.rows;
  }

  finish(): Slice {
    const { count, lonE7, latE7 } = this.fixes;
    const rowStart = sharedCopy(this.rowStart, this.entries + 1);
    rowStart[this.entries] = count;
    const runStart = shared(Uint32Array, rowStart.length);
    for (let entry = 0; entry < this.entries; entry++) {
      runStart[entry + 1] = runStart[entry] + ((rowStart[entry + 1] - rowStart[entry] + RUN_FIXES - 1) >> RUN_BITS);
    }
    return sliceOf({
      ...this.fixes,
      ...this.extent,
      props: this.props?.share(),
      floorMs: -Number.MAX_SAFE_INTEGER,
      objects: sharedCopy(this.objects, this.entries),
      rowStart,
      runStart,
      runBoxes: boxRuns(lonE7, latE7, rowStart, runStart[this.entries]),
      cells: undefined,
    });
  }
}

function boxRuns(lonE7: Int32Array, latE7: Int32Array, rowStart: Uint32Array, runs: number): Int32Array {
  const boxes = shared(Int32Array, runs * 4);
  let at = 0;
  for (let entry = 0; entry + 1 < rowStart.length; entry++) {
    for (let start = rowStart[entry]; start < rowStart[entry + 1]; start += RUN_FIXES) {
      const end = Math.min(start + RUN_FIXES, rowStart[entry + 1]);
      let west = lonE7[start];
      let south = latE7[start];
      let east = west;
      let north = south;
      for (let row = start + 1; row < end; row++) {
        west = Math.min(west, lonE7[row]);
        east = Math.max(east, lonE7[row]);
        south = Math.min(south, latE7[row]);
        north = Math.max(north, latE7[row]);
      }
      boxes[at++] = west;
      boxes[at++] = south;
      boxes[at++] = east;
      boxes[at++] = north;
    }
  }
  return boxes;
}
