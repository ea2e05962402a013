import { type Box, FULL_TURN, HALF_TURN, splitAtAntimeridian, toE7 } from "../../geometry/plane.js";
import { CIRCLE, shapeBox } from "../../geometry/shape.js";
import { chordSquared, metresToChord, widenBox } from "../../geometry/sphere.js";
import { GridReader } from "../../indexes/polygons/reader.js";
import type { Area } from "../../protocol/values.js";
import type { QueryContext } from "../context.js";
import { areaShape, areaTask } from "../range/filter.js";

/** An `area`, as the main thread tests points against it. */
export interface Region {
  /** Between ±180°, and together they hold all of it. */
  boxes: Box[];
  covers(x: number, y: number): boolean;
}

/** The grid of an area with more coordinates than this is built by a worker. */
const MOST_COORDS_AT_ONCE = 512;

/** Of a circle or a box, which need no grid. */
export function plainRegion(area: Area): Region | undefined {
  if ("type" in area) return undefined;
  const [{ kind, coords, radiusM, box }, ...others] = areaShape(area);
  if (kind === CIRCLE && others.length === 0) {
    const [[cx, cy], most] = [coords, metresToChord(radiusM) ** 2];
    const boxes = splitAtAntimeridian(widenBox({ west: cx, south: cy, east: cx, north: cy }, radiusM));
    return { boxes, covers: (x, y) => chordSquared(cx, cy, x, y) <= most };
  }
  if (!Array.isArray(area)) return undefined;
  const [west, east, { south, north }] = [toE7(area[0]), toE7(area[2]), box];
  if (Math.abs(west) > HALF_TURN || Math.abs(east) > HALF_TURN) return undefined;
  const width = east < west ? east - west + FULL_TURN : east - west;
  // 180° east and west are one line, and a fix may be on either.
  const boxes = [-FULL_TURN, 0, FULL_TURN]
    .map((turn) => ({
      west: Math.max(-HALF_TURN, west + turn),
      south,
      east: Math.min(HALF_TURN, west + width + turn),
      north,
    }))
    .filter((one) => one.west <= one.east);
  return { boxes, covers: (x, y) => y >= south && y <= north && boxes.some((one) => x >= one.west && x <= one.east) };
}

export async function regionOf(area: Area, run: QueryContext["run"]): Promise<Region> {
  const plain = plainRegion(area);
  if (plain) return plain;
  const shape = areaShape(area);
  const isSmall = shape.reduce((sum, { coords }) => sum + coords.length, 0) <= MOST_COORDS_AT_ONCE;
  const built = isSmall ? areaTask(area)() : await run(areaTask, area);
  const grid = new GridReader(built.area);
  return { boxes: [shapeBox(shape)], covers: (x, y) => grid.covers(0, x, y) };
}
