import type { Window } from "../../protocol/time.js";
import { FixBuilder } from "./fix-builder.js";
import type { TrajectoryStore } from "./store.js";
import { TrackReader } from "./track.js";

/**
 * Erases an object's fixes of a window. No slice changes, so the object is erased whole, and its other fixes are written
 * again under a new number. That costs what the object has, and not what its slices do.
 */
export function cutFixes(store: TrajectoryStore, id: string, { fromMs, toMsExclusive }: Window): void {
  const object = store.ids.numberOf(id);
  if (object === undefined) return;
  store.seal();
  const [tracks, kept, home] = [new TrackReader(store.slices), new FixBuilder(), store.homeOf(id)];
  if (tracks.find(object, fromMs, toMsExclusive) === 0) return;
  for (const [from, to] of [
    [-Infinity, fromMs],
    [toMsExclusive, Infinity],
  ]) {
    tracks.read(object, from, to);
    for (const { slice, start, end } of tracks.pieces.slice(0, tracks.count))
      for (let row = start; row < end; row++) kept.pushFrom(slice, row);
  }
  const jumps: [string, number[]][] = [[id, (kept.count > 0 && store.jumps.get(id)) || []]];
  store.erase([object]);
  store.append({ ...kept.view(), ids: new Array(kept.count).fill(id), jumps }, home);
}
