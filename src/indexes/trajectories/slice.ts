import { columnBytes, lowerBound } from "../arrays.js";
import type { Footprint } from "../footprint.js";
import { type FixColumns, timeAt } from "./columns.js";
import type { RunDirectory } from "./directory.js";
import { RUN_BITS } from "./packed/bits.js";
import type { PackedFixes } from "./packed/fixes.js";
import { keyBytes } from "./props.js";

interface Sorted {
  minMs: number;
  maxMs: number;
  /** Fixes before this have expired: readers pass over them, and the next merge drops them. */
  floorMs: number;
  /** The objects that have fixes here, ascending. Entry e owns the rows from `rowStart[e]` on. */
  objects: Uint32Array;
  rowStart: Uint32Array;
  /** West, south, east and north of each run. */
  runBoxes: Int32Array;
}

/** As a head is sealed, which must be quick. An entry's rows end where those of the next begin. */
export interface PlainSlice extends FixColumns, Sorted {
  /** The number of each entry's first run. */
  runStart: Uint32Array;
}

/** As merges leave it. */
export interface PackedSlice extends PackedFixes, Sorted {
  rowEnd: Uint32Array;
  /** Absent in small slices, whose boxes are all looked at in no time. */
  directory: RunDirectory | undefined;
}

/** Fixes sorted by object and time, in shared memory. Immutable, and part of the storage format. */
export type Slice = PlainSlice | PackedSlice;

export const NO_FLOOR = -Number.MAX_SAFE_INTEGER;

/** Hot loops are faster when all slices of a kind have the same fields in the same order, and JSON drops absent ones. */
export function sliceOf(fields: Slice): Slice {
  const { count, minMs, maxMs, floorMs, objects, rowStart, runBoxes } = fields;
  const sorted = { count, minMs, maxMs, floorMs, objects, rowStart, runBoxes };
  if (fields.isPacked) {
    const { rowEnd, runWords, runShapes, words, doubles, time, speed, heading, props, directory } = fields;
    return {
      isPacked: true,
      ...sorted,
      rowEnd,
      runWords,
      runShapes,
      words,
      doubles,
      time,
      speed,
      heading,
      props,
      directory,
    };
  }
  const { runStart, baseMs, time, lonE7, latE7, speed, heading, props } = fields;
  return { isPacked: undefined, ...sorted, runStart, baseMs, time, lonE7, latE7, speed, heading, props };
}

export function endRowOf(slice: Slice, entry: number): number {
  return slice.isPacked ? slice.rowEnd[entry] : slice.rowStart[entry + 1];
}

export function firstRunOf(slice: Slice, entry: number): number {
  return slice.isPacked ? slice.rowStart[entry] >> RUN_BITS : slice.runStart[entry];
}

export function lastRunOf(slice: Slice, entry: number): number {
  return slice.isPacked ? (slice.rowEnd[entry] - 1) >> RUN_BITS : slice.runStart[entry + 1] - 1;
}

/** How many fixes an object has in a slice, expired ones included. */
export function fixCountOf(slice: Slice, object: number): number {
  const entry = entryOf(slice, object);
  return entry < 0 ? 0 : endRowOf(slice, entry) - slice.rowStart[entry];
}

/** The objects that stand for its columns and their buffers. */
const SLICE_HEAP_BYTES = 2500;
/** By a slice's objects, which are the same whatever its floor. */
const footprints = new WeakMap<object, Footprint>();

export function sliceFootprint(slice: Slice): Footprint {
  let footprint = footprints.get(slice.objects);
  if (!footprint) {
    const heapBytes = SLICE_HEAP_BYTES + keyBytes(slice.props);
    footprint = { bytes: columnBytes(slice) + heapBytes, heapBytes };
    footprints.set(slice.objects, footprint);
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
  let low = guess;
  let high = guess;
  for (let stride = 2; high < end && timeAt(slice, high) < timeMs; stride *= 4) {
    low = high + 1;
    high = Math.min(end, high + stride);
  }
  for (let stride = 2; low > start && timeAt(slice, low - 1) >= timeMs; stride *= 4) {
    high = low - 1;
    low = Math.max(start, low - stride);
  }
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (timeAt(slice, middle) < timeMs) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The first row of an entry that has not expired; the entry's end if all have. */
export function firstLiveRow(slice: Slice, entry: number): number {
  return rowAtOrAfter(slice, slice.floorMs, slice.rowStart[entry], endRowOf(slice, entry));
}

/** One more than the highest object number in some slices. */
export function objectSpan(slices: readonly Slice[]): number {
  return slices.reduce((most, { objects }) => Math.max(most, objects[objects.length - 1]), 0) + 1;
}

export function sliceHas(slice: Slice, object: number, timeMs: number): boolean {
  if (timeMs < slice.minMs || timeMs > slice.maxMs || timeMs < slice.floorMs) return false;
  const entry = entryOf(slice, object);
  if (entry < 0) return false;
  const end = endRowOf(slice, entry);
  const row = rowAtOrAfter(slice, timeMs, slice.rowStart[entry], end);
  return row < end && timeAt(slice, row) === timeMs;
}

export interface SliceExtent {
  count: number;
  minMs: number;
  maxMs: number;
}
