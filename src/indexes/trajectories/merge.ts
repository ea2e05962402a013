import { columnBytes } from "../arrays.js";
import { indexCells } from "./cells.js";
import { type Slice, type SliceExtent, SliceWriter } from "./slice.js";
import { TrackReader } from "./track.js";

export interface MergePolicy {
  maxFixes: number;
  /** Under retention, a slice that spans too long would hold on to expired fixes. */
  maxSpanMs: number;
  /** Nothing is being written, so merging for the sake of queries is worth more copying. */
  idle: boolean;
}

const MAX_SLICE_BYTES = 2 ** 30;
const ALWAYS_MERGEABLE_FIXES = 4096;
const LONGEST_GROUP = 64;

/**
 * The neighbouring slices to merge next, if any. No slice may make up most of its group, so a fix is
 * copied a logarithmic number of times, in whatever order fixes arrive.
 */
export function chooseMerge(slices: readonly Slice[], policy: MergePolicy): Slice[] {
  const sizes = slices.map((slice) =>
    columnBytes([slice.time, slice.lonE7, slice.latE7, slice.props?.texts, slice.props?.value]),
  );
  let best: Slice[] = [];
  for (let end = slices.length; end > best.length; end--) {
    let [fixes, bytes, largest, minMs, maxMs] = [0, 0, 0, Infinity, -Infinity];
    for (let start = end - 1; start >= 0 && end - start <= LONGEST_GROUP; start--) {
      const slice = slices[start];
      fixes += slice.count;
      bytes += sizes[start];
      largest = Math.max(largest, slice.count);
      minMs = Math.min(minMs, slice.minMs);
      maxMs = Math.max(maxMs, slice.maxMs);
      if (fixes > policy.maxFixes || bytes > MAX_SLICE_BYTES) break;
      if (fixes > ALWAYS_MERGEABLE_FIXES && maxMs - minMs > policy.maxSpanMs) break;
      const pays = policy.idle ? largest <= fixes * 0.8 : end - start >= 8 && largest <= fixes / 4;
      if (pays && end - start > best.length) best = slices.slice(start, end);
    }
  }
  return best;
}

export interface MergeOrder {
  slices: Slice[];
  erased: number[];
  /** A result with fewer fixes gets no cell index. */
  cellIndexFixes: number;
}

/** One slice of the fixes that have neither expired nor been erased; nothing if there are none. */
export function mergeTask(order: MergeOrder): () => Slice | undefined {
  return () => mergeSlices(order);
}

function mergeSlices({ slices, erased, cellIndexFixes }: MergeOrder): Slice | undefined {
  const objects = survivingObjects(slices, erased);
  const reader = new TrackReader(slices);
  const extent = measure(reader, objects);
  if (extent.count === 0) return undefined;

  const writer = new SliceWriter(extent, slices);
  for (const object of objects) {
    reader.read(object, -Infinity, Infinity);
    for (let i = 0; i < reader.count; i++) {
      const { slice, start, end } = reader.pieces[i];
      writer.append(object, slice, start, end);
    }
  }
  const merged = writer.finish();
  if (merged.count >= cellIndexFixes) merged.cells = indexCells(merged);
  return merged;
}

function survivingObjects(slices: Slice[], erased: number[]): number[] {
  const present = new Uint8Array(Math.max(...slices.map(({ objects }) => objects[objects.length - 1])) + 1);
  for (const { objects } of slices) for (let entry = 0; entry < objects.length; entry++) present[objects[entry]] = 1;
  for (const object of erased) present[object] = 0;
  const objects: number[] = [];
  for (let object = 0; object < present.length; object++) if (present[object]) objects.push(object);
  return objects;
}

function measure(reader: TrackReader, objects: number[]): SliceExtent {
  const extent = { count: 0, minMs: Infinity, maxMs: -Infinity };
  for (const object of objects) {
    extent.count += reader.find(object, -Infinity, Infinity);
    for (let i = 0; i < reader.count; i++) {
      const { slice, start, end } = reader.pieces[i];
      extent.minMs = Math.min(extent.minMs, slice.baseMs + slice.time[start]);
      extent.maxMs = Math.max(extent.maxMs, slice.baseMs + slice.time[end - 1]);
    }
  }
  return extent;
}
