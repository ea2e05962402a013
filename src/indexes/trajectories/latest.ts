import { timeOrder, withRoom } from "../arrays.js";
import type { FixBatch } from "./columns.js";

/** Each object's newest fix, by object number. */
export interface Latest {
  timeMs: Float64Array;
  lonE7: Int32Array;
  latE7: Int32Array;
}

/** What an object takes in columns that may have just doubled. */
export const LATEST_BYTES = 48;

export function noLatest(): Latest {
  return { timeMs: new Float64Array(0), lonE7: new Int32Array(0), latE7: new Int32Array(0) };
}

export function setLatest(latest: Latest, object: number, timeMs: number, lonE7: number, latE7: number): void {
  if (object >= latest.timeMs.length) {
    latest.timeMs = withRoom(latest.timeMs, object + 1);
    latest.lonE7 = withRoom(latest.lonE7, object + 1);
    latest.latE7 = withRoom(latest.latE7, object + 1);
  }
  latest.timeMs[object] = timeMs;
  latest.lonE7[object] = lonE7;
  latest.latE7[object] = latE7;
}

/** Scratch: the time of each object's last fix so far in the batch at hand. */
let seenMs = new Float64Array(0);

/**
 * The order in which a batch's rows take effect: by time, or if each object's own are in order already, as they
 * came, for which this gives nothing. `objects` is by row, and its numbers are under `span`.
 */
export function effectOrder(
  { time, count }: FixBatch,
  objects: ArrayLike<number>,
  span: number,
): Uint32Array | undefined {
  if (isAscending(time)) return undefined;
  seenMs = withRoom(seenMs, span);
  let row = 0;
  for (; row < count; row++) seenMs[objects[row]] = -Infinity;
  for (row = 0; row < count && time[row] >= seenMs[objects[row]]; row++) seenMs[objects[row]] = time[row];
  return row === count ? undefined : timeOrder(time, count);
}

export function isAscending(time: Float64Array): boolean {
  for (let row = 1; row < time.length; row++) if (time[row] < time[row - 1]) return false;
  return true;
}
