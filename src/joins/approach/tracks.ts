import { unwrapX } from "../../geometry/plane.js";
import { lowerBound, shared } from "../../indexes/arrays.js";
import type { Items } from "../sources/items.js";

/** Fixes by object and time. Object o, which is a rank, owns `starts[o]..starts[o + 1]`. */
export interface Tracks {
  starts: Uint32Array;
  timeMs: Float64Array;
  lonE7: Int32Array;
  latE7: Int32Array;
}

export function tracksTask({ items, objects }: { items: Items; objects: number }): () => Tracks {
  return () => {
    const starts = shared(Uint32Array, objects + 1);
    for (let object = 1; object <= objects; object++)
      starts[object] = lowerBound(items.owner, object, starts[object - 1]);
    return { starts, timeMs: items.startMs, lonE7: items.lonE7, latE7: items.latE7 };
  };
}

/** An object's last fix at or before a time, or its first. */
export function fixAtOrBefore({ starts, timeMs }: Tracks, object: number, atMs: number): number {
  return Math.max(starts[object], lowerBound(timeMs, Math.floor(atMs) + 1, starts[object], starts[object + 1]) - 1);
}

/**
 * The fix at which the object's motion from `fix` ends: the next one, or `fix` itself where the track
 * ends or a gap begins, since the object then exists for that instant alone.
 */
export function stepEnd({ starts, timeMs }: Tracks, object: number, fix: number, maxGapMs: number): number {
  return fix + 1 < starts[object + 1] && timeMs[fix + 1] - timeMs[fix] <= maxGapMs ? fix + 1 : fix;
}

/** Writes x and y, at a time within the step from `fix` to `end`, to `out[at]` and `out[at + 1]`. */
export function writePlace(
  out: Float64Array,
  at: number,
  { timeMs, lonE7, latE7 }: Tracks,
  fix: number,
  end: number,
  atMs: number,
): void {
  const share = end === fix ? 0 : (atMs - timeMs[fix]) / (timeMs[end] - timeMs[fix]);
  out[at] = lonE7[fix] + share * (unwrapX(lonE7[end], lonE7[fix]) - lonE7[fix]);
  out[at + 1] = latE7[fix] + share * (latE7[end] - latE7[fix]);
}
