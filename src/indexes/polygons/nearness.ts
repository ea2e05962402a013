import { edgesChord } from "../../geometry/edge-distance.js";
import { type Box, splitAtAntimeridian } from "../../geometry/plane.js";
import { CIRCLE } from "../../geometry/shape.js";
import { chordSquaredToMetres, distanceM, metresToChord, widenBox } from "../../geometry/sphere.js";
import {
  type Cell,
  CHORD_SQUARED,
  COORDS,
  FROM_MS,
  isNode,
  KIND,
  LEAF_END,
  LEAF_ENTRIES,
  offsetOf,
  ROOT_CORNER,
  TO_MS,
} from "./arena.js";
import type { GridReader } from "./reader.js";

/** Whether the outline of a feature, as it stands at a time, comes within `metres` of a point. */
export function isOutlineNear(
  reader: GridReader,
  feature: number,
  timeMs: number,
  x: number,
  y: number,
  metres: number,
): boolean {
  const { words, doubles } = reader;
  if (reader.sidesDuring(timeMs, timeMs).some((side) => isOutlineNear(side, feature, timeMs, x, y, metres)))
    return true;
  const reach = metresToChord(metres);

  const isEntryNear = (entry: number): boolean => {
    const part = words[entry];
    if (reader.featureOf(part) !== feature || timeMs < doubles[part + FROM_MS] || timeMs > doubles[part + TO_MS])
      return false;
    for (let i = 0; i < words[entry + 1] >> 1; i++) {
      const at = part + COORDS + words[entry + 2 + i];
      if (doubles[part + KIND] === CIRCLE) {
        return (
          distanceM(doubles[at], doubles[at + 1], x, y) - chordSquaredToMetres(doubles[part + CHORD_SQUARED]) <= metres
        );
      }
      if (edgesChord(doubles[at], doubles[at + 1], doubles[at + 2], doubles[at + 3], x, y, x, y, reach * 2) <= reach)
        return true;
    }
    return false;
  };

  const search = (box: Box, cell: Cell, west: number, south: number, size: number): boolean => {
    if (cell >= 0 || west > box.east || south > box.north || west + size < box.west || south + size < box.south)
      return false;
    const offset = offsetOf(cell);
    if (isNode(cell)) {
      for (let child = 0, quarter = size / 4; child < 16; child++) {
        if (search(box, words[offset + child], west + (child & 3) * quarter, south + (child >> 2) * quarter, quarter))
          return true;
      }
      return false;
    }
    for (let entry = offset + LEAF_ENTRIES; entry < words[offset + LEAF_END]; entry += 2 + (words[entry + 1] >> 1)) {
      if (isEntryNear(entry)) return true;
    }
    return false;
  };

  const root = reader.snapshot.roots[reader.epochAt(timeMs)];
  const around = widenBox({ west: x, south: y, east: x, north: y }, metres);
  return splitAtAntimeridian(around).some((box) => search(box, root, ROOT_CORNER, ROOT_CORNER, 2 ** 32));
}
