// Some objects' fixes, taken out of one store and put into another without being unpacked there.
import { shared } from "../arrays.js";
import type { Roster } from "../dictionary.js";
import { latAt, lonAt, timeAt } from "./columns.js";
import { FixBuilder } from "./fix-builder.js";
import { setLatest } from "./latest.js";
import { type Mark, setMark } from "./marks.js";
import { packSlice } from "./packed/pack.js";
import { Selection } from "./packed/selection.js";
import { endRowOf, type Slice, sliceFootprint, sliceOf } from "./slice.js";
import type { TrajectoryStore } from "./store.js";
import { TrackReader } from "./track.js";

/** Part of the storage format. Entry e of the slice is of the object `ids[e]`, and those are in order. */
export interface Extracted {
  ids: string[];
  slice: Slice;
}

const MOST_FIXES = 1 << 22;
const MOST_BYTES = 64 * 2 ** 20;

export function* extract(slices: readonly Slice[], roster: Roster, directoryFixes: number): Generator<Extracted> {
  const tracks = new TrackReader(slices);
  const fixBytes = slices.map((slice) => sliceFootprint(slice).bytes / slice.count);
  for (let rank = 0; rank < roster.ids.length; ) {
    const extent = { count: 0, minMs: Infinity, maxMs: -Infinity };
    const [ids, ranges]: [string[], number[]] = [[], []];
    for (let bytes = 0; rank < roster.ids.length && extent.count < MOST_FIXES && bytes < MOST_BYTES; rank++) {
      if (tracks.read(roster.numbers[rank], -Infinity, Infinity) === 0) continue;
      for (const { slice, sliceIndex, start, end } of tracks.pieces.slice(0, tracks.count)) {
        ranges.push(ids.length, sliceIndex, start, end);
        extent.count += end - start;
        extent.minMs = Math.min(extent.minMs, timeAt(slice, start));
        extent.maxMs = Math.max(extent.maxMs, timeAt(slice, end - 1));
        bytes += (end - start) * fixBytes[sliceIndex];
      }
      ids.push(roster.ids[rank]);
    }
    if (ids.length === 0) return;
    const selection = new Selection(slices, extent.count);
    for (let at = 0; at < ranges.length; at += 4)
      selection.append(ranges[at], ranges[at + 1], ranges[at + 2], ranges[at + 3]);
    yield { ids, slice: packSlice(selection, extent, extent.count >= directoryFixes) };
  }
}

export function packExtract({ ids, slice }: Extracted): Extracted {
  const [{ count, minMs, maxMs }, selection] = [slice, new Selection([slice], slice.count)];
  for (const entry of ids.keys()) selection.append(entry, 0, slice.rowStart[entry], endRowOf(slice, entry));
  return { ids, slice: packSlice(selection, { count, minMs, maxMs }, false) };
}

function appendFixByFix(store: TrajectoryStore, { ids, slice }: Extracted, shard?: string): void {
  for (const [entry, id] of ids.entries()) {
    const fixes = new FixBuilder();
    for (let row = slice.rowStart[entry]; row < endRowOf(slice, entry); row++) fixes.pushFrom(slice, row);
    store.append({ ...fixes.view(), ids: new Array(fixes.count).fill(id) }, shard);
  }
}

/** Numbers are given out in the order of the ids, so a slice needs only a new list of its objects. */
export function adopt(store: TrajectoryStore, extracts: readonly Extracted[], shard?: string, mark?: Mark): void {
  const ids = [...new Set(extracts.flatMap((one) => one.ids))].sort();
  // An object that is in two partitions has a number already.
  if (ids.some((id) => store.ids.numberOf(id) !== undefined)) {
    for (const one of extracts) appendFixByFix(store, one, shard);
    return;
  }
  const numbers = Uint32Array.from(ids, () => store.ids.reserve()).sort();
  for (const [rank, id] of ids.entries()) setLatest(store.latest, store.ids.add(id, numbers[rank]), -Infinity, 0, 0);
  if (shard !== undefined) store.homes.claim(numbers, shard);
  const slices = extracts.map((one) => {
    const objects = shared(Uint32Array, one.ids.length);
    const slice = sliceOf({ ...one.slice, objects });
    for (const [entry, id] of one.ids.entries()) {
      const [object, last] = [store.ids.numberOf(id) as number, endRowOf(slice, entry) - 1];
      objects[entry] = object;
      if (timeAt(slice, last) > store.latest.timeMs[object])
        setLatest(store.latest, object, timeAt(slice, last), lonAt(slice, last), latAt(slice, last));
    }
    if (mark) setMark(slice, mark);
    return slice;
  });
  store.addSlices(slices, numbers);
}
