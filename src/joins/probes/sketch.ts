import { type Box, HALF_TURN, splitAtAntimeridian } from "../../geometry/plane.js";
import { widenBox } from "../../geometry/sphere.js";
import { evenSpans, type Span } from "../object-plan.js";
import { boxAt, type Items } from "../sources/items.js";

/** Where and when some consecutive items are. Items come by id and time, so that is a stretch of a track. */
interface Extent extends Box {
  fromMs: number;
  toMs: number;
}

/** Roughly where a node's items are, which is enough for another to tell what need not be sent there. */
export type Sketch = Extent[];

/** With `areTracks` the items are fixes with motion between them, and the extent holds the step out of the last too. */
export function extentOf(items: Items, { start, end }: Span, areTracks: boolean): Extent {
  const { owner, startMs, endMs = startMs } = items;
  const extent = { ...boxAt(items, start), fromMs: startMs[start], toMs: endMs[start] };
  const last = areTracks && owner[end] === owner[end - 1] ? end : end - 1;
  for (let item = start + 1; item <= last; item++) {
    const { west, south, east, north } = boxAt(items, item);
    extent.west = Math.min(extent.west, west);
    extent.south = Math.min(extent.south, south);
    extent.east = Math.max(extent.east, east);
    extent.north = Math.max(extent.north, north);
    extent.fromMs = Math.min(extent.fromMs, startMs[item]);
    extent.toMs = Math.max(extent.toMs, endMs[item]);
  }
  // So wide a box may hold a step that goes the other way round the Earth.
  return areTracks && extent.east - extent.west > HALF_TURN ? { ...extent, west: -HALF_TURN, east: HALF_TURN } : extent;
}

export function sketchTask({
  items,
  size,
  areTracks,
}: {
  items: Items;
  size: number;
  areTracks: boolean;
}): () => Sketch {
  return () =>
    evenSpans(items.count, Math.max(1, items.count / size)).flatMap((span) => {
      const extent = extentOf(items, span, areTracks);
      return splitAtAntimeridian(extent).map((box) => ({ ...extent, ...box }));
    });
}

/** False only if nothing in the sketch is within both distances of anything in the extent. */
export function mayReach(sketch: Sketch, extent: Extent, metres: number, apartMs: number): boolean {
  const boxes = splitAtAntimeridian(widenBox(extent, metres + 1));
  return sketch.some(
    ({ west, south, east, north, fromMs, toMs }) =>
      !(fromMs - extent.toMs > apartMs || extent.fromMs - toMs > apartMs) &&
      boxes.some((box) => box.west <= east && west <= box.east && box.south <= north && south <= box.north),
  );
}
