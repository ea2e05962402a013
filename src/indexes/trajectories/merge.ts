import { columnBytes } from "../arrays.js";
import { timeAt } from "./columns.js";
import { packSlice } from "./packed/pack.js";
import { Selection } from "./packed/selection.js";
import { textsHeapBytes } from "./props.js";
import {
  endRowOf,
  firstLiveRow,
  objectSpan,
  type PlainSlice,
  type Slice,
  type SliceExtent,
  sliceFootprint,
} from "./slice.js";
import { SliceWriter } from "./slice-writer.js";
import { TrackReader } from "./track.js";

export interface MergePolicy {
  maxFixes: number;
  /** What the merge may take beside its sources. */
  maxBytes: number;
  /** What its props may take of the heap, where they are gathered as strings. */
  maxHeapBytes: number;
  /** Under retention, a slice that spans too long would hold on to expired fixes. */
  maxSpanMs: number;
  /** Nothing is being written, so merging for the sake of queries is worth more copying. */
  idle: boolean;
}

const ALWAYS_MERGEABLE_FIXES = 4096;
/** At most 256: a merge numbers its slices with a byte. */
const LONGEST_GROUP = 64;

/** With fewer fixes for each object, the headers of packed runs would take more than they save. */
const LEAST_FIXES_TO_PACK = 3;

/** About what a slice adds to a merge: one column unpacked, and its part of the result, which is gathered and then copied. */
function bytesToMerge(slice: Slice): number {
  const [column, ranges] = [
    (slice.props || slice.speed || slice.heading ? 16 : 8) * slice.count,
    12 * slice.objects.length,
  ];
  return column + ranges + 2 * columnBytes(slice.isPacked ? slice : slice.props);
}

/** Whether a slice is plain, and would be smaller packed. */
export function isWorthPacking({ isPacked, count, objects }: Slice): boolean {
  return !isPacked && count >= LEAST_FIXES_TO_PACK * objects.length;
}

/**
 * The neighbouring slices to merge next, if any. No slice may make up most of its group, so a fix is
 * copied a logarithmic number of times, in whatever order fixes arrive.
 */
export function chooseMerge(slices: readonly Slice[], policy: MergePolicy): Slice[] {
  const sizes = slices.map(bytesToMerge);
  const heapSizes = slices.map((slice) => sliceFootprint(slice).heapBytes + textsHeapBytes(slice.props));
  let best: Slice[] = [];
  for (let end = slices.length; end > best.length; end--) {
    let [fixes, bytes, heapBytes, largest, minMs, maxMs] = [0, 0, 0, 0, Infinity, -Infinity];
    for (let start = end - 1; start >= 0 && end - start <= LONGEST_GROUP; start--) {
      const slice = slices[start];
      fixes += slice.count;
      bytes += sizes[start];
      heapBytes += heapSizes[start];
      largest = Math.max(largest, slice.count);
      minMs = Math.min(minMs, slice.minMs);
      maxMs = Math.max(maxMs, slice.maxMs);
      if (fixes > policy.maxFixes || bytes > policy.maxBytes || heapBytes > policy.maxHeapBytes) break;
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
  /** A result with fewer fixes gets no directory. */
  directoryFixes: number;
  /** One with fewer is soon merged again, and is packed only for the sake of its props. */
  settledFixes: number;
}

/** One slice of the fixes that have neither expired nor been erased; nothing if there are none. */
export function mergeTask(order: MergeOrder): () => Slice | undefined {
  return () => mergeSlices(order);
}

function mergeSlices({ slices, erased, directoryFixes, settledFixes }: MergeOrder): Slice | undefined {
  const surveyed = survey(slices, erased);
  const { extent, entries } = surveyed;
  if (extent.count === 0) return undefined;
  const isSettled = extent.count >= settledFixes;
  const pays = extent.count >= LEAST_FIXES_TO_PACK * entries && (isSettled || slices.some(({ props }) => props));
  if (pays || slices.some(({ isPacked }) => isPacked)) {
    const selection = new Selection(slices, extent.count);
    eachPiece(slices, surveyed, (object, index, start, end) => selection.append(object, index, start, end));
    return packSlice(selection, extent, isSettled && extent.count >= directoryFixes);
  }
  const plain = slices as PlainSlice[];
  const writer = new SliceWriter(extent, plain);
  eachPiece(slices, surveyed, (object, index, start, end) => writer.append(object, plain[index], start, end));
  return writer.finish();
}

/** Goes through the surviving fixes in order of object and time. `index` is that of their slice. */
function eachPiece(
  slices: Slice[],
  { firstPiece, isTangled }: Survey,
  onPiece: (object: number, index: number, start: number, end: number) => void,
): void {
  const holders = holdersOfPieces(slices, firstPiece);
  const reader = new TrackReader(slices);
  const entries = new Uint32Array(slices.length);
  for (let object = 0; object < isTangled.length; object++) {
    if (isTangled[object]) {
      reader.read(object, -Infinity, Infinity);
      for (let i = 0; i < reader.count; i++) {
        const { sliceIndex, start, end } = reader.pieces[i];
        onPiece(object, sliceIndex, start, end);
      }
      continue;
    }
    for (let piece = firstPiece[object]; piece < firstPiece[object + 1]; piece++) {
      const slice = slices[holders[piece]];
      let entry = entries[holders[piece]];
      while (slice.objects[entry] < object) entry++;
      entries[holders[piece]] = entry;
      onPiece(object, holders[piece], firstLiveRow(slice, entry), endRowOf(slice, entry));
    }
  }
}

/**
 * What is to be merged, as pieces: an object's surviving fixes in one slice. The young slices of a large
 * fleet each hold few of its objects, so asking every slice for every object would cost far more than copying.
 */
interface Survey {
  extent: SliceExtent;
  /** How many objects have a piece. */
  entries: number;
  /** Object o has the pieces `firstPiece[o]..firstPiece[o + 1]`. */
  firstPiece: Uint32Array;
  /** 1 for an object whose pieces, in the order of the slices, do not follow each other in time. */
  isTangled: Uint8Array;
}

function survey(slices: Slice[], erased: number[]): Survey {
  const span = objectSpan(slices);
  const extent = { count: 0, minMs: Infinity, maxMs: -Infinity };
  const firstPiece = new Uint32Array(span + 1);
  const isTangled = new Uint8Array(span);
  const isErased = new Uint8Array(span);
  const lastMs = new Float64Array(span).fill(-Infinity);
  let entries = 0;
  for (const object of erased) isErased[object] = 1;
  for (const slice of slices) {
    const { objects } = slice;
    for (let entry = 0; entry < objects.length; entry++) {
      const object = objects[entry];
      const start = firstLiveRow(slice, entry);
      const end = endRowOf(slice, entry);
      if (start === end || isErased[object]) continue;
      const firstMs = timeAt(slice, start);
      if (firstMs < lastMs[object]) isTangled[object] = 1;
      lastMs[object] = timeAt(slice, end - 1);
      if (firstPiece[object + 1]++ === 0) entries++;
      extent.count += end - start;
      extent.minMs = Math.min(extent.minMs, firstMs);
      extent.maxMs = Math.max(extent.maxMs, lastMs[object]);
    }
  }
  for (let object = 0; object < span; object++) firstPiece[object + 1] += firstPiece[object];
  return { extent, entries, firstPiece, isTangled };
}

/** For each piece, the index of its slice. */
function holdersOfPieces(slices: Slice[], firstPiece: Uint32Array): Uint8Array {
  const holders = new Uint8Array(firstPiece[firstPiece.length - 1]);
  const next = firstPiece.slice();
  for (const [index, slice] of slices.entries()) {
    const { objects } = slice;
    for (let entry = 0; entry < objects.length; entry++) {
      const object = objects[entry];
      // An erased object has no room for pieces.
      if (next[object] < firstPiece[object + 1] && firstLiveRow(slice, entry) < endRowOf(slice, entry))
        holders[next[object]++] = index;
    }
  }
  return holders;
}
