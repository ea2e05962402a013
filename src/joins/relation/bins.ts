import { gather, picked, reordered, shared, sharedCopy, timeOrder, withRoom } from "../../indexes/arrays.js";
import { boxAt, type Items } from "../sources/items.js";
import { checkCancelled } from "../task.js";
import { binAt, binsOver, ONE_BIN, type Tiling, tile } from "./tiling.js";

/**
 * The right side, binned. A bin's entries are in groups, by key and then by kind, and a group's are in
 * order along the axis: of time, or of a compared value. So a probe goes straight to those that can match.
 */
export interface Bins {
  tiling: Tiling;
  /** Bin b has the groups `groupStart[b]..groupStart[b + 1]`, and group g the entries `entryStart[g]..entryStart[g + 1]`. */
  groupStart: Uint32Array;
  entryStart: Uint32Array;
  groupKey: Int32Array;
  /** Under FIRST_SPOT, none of the group's items lasts as long as 4 ** kind; from it on, they are instants at one spot. */
  groupKind: Uint32Array;
  item: Uint32Array;
  axis: Float64Array | undefined;
  lonE7: Int32Array | undefined;
  latE7: Int32Array | undefined;
}

export const FIRST_SPOT = 32;
const ENDLESS = FIRST_SPOT - 1;
const LEAST_POINTS_AT_A_SPOT = 16;
export const BIN_BYTES_PER_ITEM = 64;

export function longestMs(kind: number): number {
  return kind >= FIRST_SPOT ? 0 : kind === ENDLESS ? Infinity : 4 ** kind - 1;
}

export interface BinOrder {
  items: Items;
  /** The least width of a bin; absent without a condition on space. */
  leastWidth: number | undefined;
  forced: Tiling["kind"] | undefined;
  keys: Int32Array | undefined;
  axis: "time" | Int32Array | undefined;
}

/** Numbers each place that many points share. Counting by hash first keeps the rest out of the Map. */
function numberSpots({ lonE7, latE7, count }: Items, kinds: Uint32Array): void {
  const bits = Math.min(28, Math.ceil(Math.log2(count + 2)));
  const slotOf = (item: number): number =>
    Math.imul(Math.imul(lonE7[item], 0x9e3779b1) ^ latE7[item], 0x85ebca6b) >>> (32 - bits);
  const crowds = new Uint8ClampedArray(1 << bits);
  for (let item = 0; item < count; item++) crowds[slotOf(item)]++;
  const spots = new Map<number, Map<number, number>>();
  let next = FIRST_SPOT;
  for (let item = 0; item < count; item++) {
    if (crowds[slotOf(item)] < LEAST_POINTS_AT_A_SPOT) continue;
    const byLat = spots.get(lonE7[item]) ?? new Map<number, number>();
    kinds[item] = byLat.get(latE7[item]) ?? next++;
    spots.set(lonE7[item], byLat.set(latE7[item], kinds[item]));
  }
}

function kindsOf({ items, axis, leastWidth }: BinOrder): Uint32Array {
  const kinds = new Uint32Array(items.count);
  const { startMs, endMs } = items;
  if (endMs && axis === "time")
    return kinds.map((_, item) => Math.min(ENDLESS, Math.ceil(Math.log2(endMs[item] - startMs[item] + 1.5) / 2)));
  if (leastWidth === undefined) kinds.fill(FIRST_SPOT);
  else if (!items.shapes) numberSpots(items, kinds);
  return kinds;
}

/** An entry for each bin that each item meets. Where large items would make far too many, the bins are made wider. */
function enter({ items, leastWidth, forced }: BinOrder): { tiling: Tiling; item: Uint32Array; bin: Uint32Array } {
  const identity = new Uint32Array(items.count);
  for (let item = 0; item < items.count; item++) identity[item] = item;
  if (leastWidth === undefined) return { tiling: ONE_BIN, item: identity, bin: new Uint32Array(items.count) };
  for (let width = leastWidth; ; width = Math.max(256, width * 4)) {
    const tiling = tile(items, width, forced);
    if (!items.shapes)
      return {
        tiling,
        item: identity,
        bin: identity.map((item) => binAt(tiling, items.lonE7[item], items.latE7[item])),
      };
    let [item, bin, count, next] = [new Uint32Array(0), new Uint32Array(0), 0, 0];
    const found: number[] = [];
    for (; next < items.count && count < 16 * items.count + 2 ** 20; next++) {
      const bins = binsOver(tiling, boxAt(items, next), found);
      [item, bin] = [withRoom(item, count + bins), withRoom(bin, count + bins)];
      for (let i = 0; i < bins; i++, count++) [item[count], bin[count]] = [next, found[i]];
    }
    if (next === items.count) return { tiling, item: item.subarray(0, count), bin: bin.subarray(0, count) };
  }
}

export function binsTask(order: BinOrder): () => Bins {
  return () => {
    const { items, keys } = order;
    const axis = order.axis === "time" ? items.startMs : order.axis && Float64Array.from(order.axis);
    const kinds = kindsOf(order);
    const entered = enter(order);
    const { tiling, item: itemOf, bin: binOf } = entered;

    // Stable sorts, from the least significant order to the most. `sorted` lists the entries.
    let sorted = axis
      ? timeOrder(items.shapes ? Float64Array.from(itemOf, (item) => axis[item]) : axis, itemOf.length)
      : itemOf.map((_, entry) => entry);
    if (kinds.some((kind) => kind !== kinds[0])) sorted = reordered(sorted, picked(kinds, itemOf));
    if (keys)
      sorted = reordered(
        sorted,
        picked(keys, itemOf).map((key) => key + 1),
      );
    checkCancelled();
    sorted = reordered(sorted, binOf);

    const item = gather(itemOf, sorted);
    const groupStart = shared(Uint32Array, tiling.bins + 1);
    const [entryStart, groupKey, groupKind]: number[][] = [[], [], []];
    const [sortedBins, sortedKinds] = [picked(binOf, sorted), picked(kinds, item)];
    for (let entry = 0, lastBin = -1; entry < item.length; entry++) {
      const bin = sortedBins[entry];
      const key = keys ? keys[item[entry]] : 0;
      const kind = sortedKinds[entry];
      if (bin === lastBin && key === groupKey[groupKey.length - 1] && kind === groupKind[groupKind.length - 1])
        continue;
      entryStart.push(entry);
      groupKey.push(key);
      groupKind.push(kind);
      groupStart[bin + 1]++;
      lastBin = bin;
    }
    for (let bin = 0; bin < tiling.bins; bin++) groupStart[bin + 1] += groupStart[bin];
    entryStart.push(item.length);
    const hasPoints = order.leastWidth !== undefined && !items.shapes;
    return {
      tiling,
      groupStart,
      entryStart: sharedCopy(Uint32Array.from(entryStart)),
      groupKey: sharedCopy(Int32Array.from(groupKey)),
      groupKind: sharedCopy(Uint32Array.from(groupKind)),
      item,
      axis: axis && gather(axis, item),
      lonE7: hasPoints ? gather(items.lonE7, item) : undefined,
      latE7: hasPoints ? gather(items.latE7, item) : undefined,
    };
  };
}
