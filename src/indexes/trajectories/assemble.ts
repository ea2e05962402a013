// Slices from fixes that are all at hand, in any order and with repeats. It sorts stretches of tracks, not single fixes.
import { reordered, timeOrder } from "../arrays.js";
import { type FixColumns, headingAt, propsOf, speedAt, timeAt } from "./columns.js";
import type { Extracted } from "./extracts.js";
import { SliceWriter } from "./slice-writer.js";

/** Row r is a fix of the object `ids[owners[r]]`. */
export interface Parcel {
  fixes: FixColumns;
  ids: readonly string[];
  owners: ArrayLike<number>;
}

/** Rows `start..end` of a parcel that are of one object, and whose times rise. */
interface Stretches {
  count: number;
  parcel: Uint32Array;
  start: Uint32Array;
  end: Uint32Array;
  /** The object's place among the sorted ids. */
  rank: Uint32Array;
  firstMs: Float64Array;
}

type Take = (rank: number, parcel: number, start: number, end: number) => void;

function stretchEnd({ fixes: { time, count }, owners }: Parcel, start: number): number {
  let end = start + 1;
  while (end < count && owners[end] === owners[start] && time[end] > time[end - 1]) end++;
  return end;
}

function stretchesOf(parcels: readonly Parcel[], ids: readonly string[]): Stretches {
  let count = 0;
  for (const parcel of parcels) for (let row = 0; row < parcel.fixes.count; row = stretchEnd(parcel, row)) count++;
  const [parcel, start, end, rank] = [0, 1, 2, 3].map(() => new Uint32Array(count));
  const firstMs = new Float64Array(count);
  const rankOfId = new Map(ids.map((id, at) => [id, at]));
  for (let index = 0, at = 0; index < parcels.length; index++) {
    const one = parcels[index];
    const ranks = one.ids.map((id) => rankOfId.get(id) as number);
    for (let row = 0; row < one.fixes.count; row = end[at++]) {
      parcel[at] = index;
      start[at] = row;
      end[at] = stretchEnd(one, row);
      rank[at] = ranks[one.owners[row]];
      firstMs[at] = timeAt(one.fixes, row);
    }
  }
  return { count, parcel, start, end, rank, firstMs };
}

/** Any order serves that depends on nothing but what the two fixes hold. */
function compareContents(a: FixColumns, rowA: number, b: FixColumns, rowB: number): number {
  const difference =
    a.lonE7[rowA] - b.lonE7[rowB] ||
    a.latE7[rowA] - b.latE7[rowB] ||
    speedAt(a, rowA) - speedAt(b, rowB) ||
    headingAt(a, rowA) - headingAt(b, rowB);
  if (difference !== 0 || !(a.props || b.props)) return difference;
  const [textA, textB] = [JSON.stringify(propsOf(a, rowA) ?? {}), JSON.stringify(propsOf(b, rowB) ?? {})];
  return textA < textB ? -1 : Number(textA > textB);
}

/** Takes the fixes of some stretches of one object one by one, in order of time, and one for each time. */
function interleave(parcels: readonly Parcel[], stretches: Stretches, overlapping: Uint32Array, take: Take): void {
  const rows: { parcel: number; row: number; timeMs: number }[] = [];
  for (const at of overlapping) {
    const parcel = stretches.parcel[at];
    for (let row = stretches.start[at]; row < stretches.end[at]; row++)
      rows.push({ parcel, row, timeMs: timeAt(parcels[parcel].fixes, row) });
  }
  rows.sort(
    (a, b) => a.timeMs - b.timeMs || compareContents(parcels[a.parcel].fixes, a.row, parcels[b.parcel].fixes, b.row),
  );
  rows.forEach(({ parcel, row, timeMs }, i) => {
    if (timeMs !== rows[i - 1]?.timeMs) take(stretches.rank[overlapping[0]], parcel, row, row + 1);
  });
}

/** Takes all fixes in order of object and time. */
function inOrder(parcels: readonly Parcel[], stretches: Stretches, take: Take): void {
  const { count, parcel, start, end, rank, firstMs } = stretches;
  const order = reordered(timeOrder(firstMs, count), rank);
  const lastMs = (at: number): number => timeAt(parcels[parcel[at]].fixes, end[at] - 1);
  for (let first = 0, next = 1; first < count; first = next++) {
    const at = order[first];
    for (let untilMs = lastMs(at); next < count; next++) {
      if (rank[order[next]] !== rank[at] || firstMs[order[next]] > untilMs) break;
      untilMs = Math.max(untilMs, lastMs(order[next]));
    }
    if (next === first + 1) take(rank[at], parcel[at], start[at], end[at]);
    else interleave(parcels, stretches, order.subarray(first, next), take);
  }
}

/**
 * Of the fixes with one id and time, it keeps the same one in whatever order they come. A slice has at most `sliceFixes`,
 * unless one stretch is longer.
 */
export function assemble(parcels: readonly Parcel[], sliceFixes: number): Extracted[] {
  const ids = [...new Set(parcels.flatMap((parcel) => parcel.ids))].sort();
  const sources = parcels.map(({ fixes }) => fixes);
  const extracts: Extracted[] = [];
  let ranges: number[] = [];
  let extent = { count: 0, minMs: Infinity, maxMs: -Infinity };
  const finishSlice = (): void => {
    const writer = new SliceWriter(extent, sources);
    for (let at = 0; at < ranges.length; at += 4)
      writer.append(ranges[at], sources[ranges[at + 1]], ranges[at + 2], ranges[at + 3]);
    const slice = writer.finish();
    extracts.push({ ids: Array.from(slice.objects, (rank) => ids[rank]), slice });
    [ranges, extent] = [[], { count: 0, minMs: Infinity, maxMs: -Infinity }];
  };
  inOrder(parcels, stretchesOf(parcels, ids), (rank, parcel, start, end) => {
    if (extent.count > 0 && extent.count + end - start > sliceFixes) finishSlice();
    ranges.push(rank, parcel, start, end);
    extent.count += end - start;
    extent.minMs = Math.min(extent.minMs, timeAt(sources[parcel], start));
    extent.maxMs = Math.max(extent.maxMs, timeAt(sources[parcel], end - 1));
  });
  if (extent.count > 0) finishSlice();
  return extracts;
}
