import { orient2d } from "robust-predicates";

/** Coordinates are whole numbers of 1e-7°. In this folder x is longitude and y latitude, in that unit. */
export const E7 = 1e7;
export const HALF_TURN = 180 * E7;
export const FULL_TURN = 360 * E7;
export const POLE = 90 * E7;

export interface Box {
  west: number;
  south: number;
  east: number;
  north: number;
}

export function toE7(degrees: number): number {
  return Math.round(degrees * E7) + 0;
}

/** The same meridian, within ±180°. */
export function wrapX(x: number): number {
  return Math.abs(x) <= HALF_TURN ? x : x - Math.round(x / FULL_TURN) * FULL_TURN;
}

/** Where a step from `fromX` to `x` ends when it goes the short way round: possibly past ±180°. */
export function unwrapX(x: number, fromX: number): number {
  const dx = x - fromX;
  return dx > HALF_TURN ? x - FULL_TURN : dx < -HALF_TURN ? x + FULL_TURN : x;
}

export function emptyBox(): Box {
  return { west: Infinity, south: Infinity, east: -Infinity, north: -Infinity };
}

export function extendBox(box: Box, west: number, south: number, east: number, north: number): void {
  if (west < box.west) box.west = west;
  if (south < box.south) box.south = south;
  if (east > box.east) box.east = east;
  if (north > box.north) box.north = north;
}

/** A box that may reach past ±180°, as one or two that do not. */
export function splitAtAntimeridian(box: Box): Box[] {
  if (box.west > -HALF_TURN && box.east < HALF_TURN) return [box];
  if (box.east - box.west >= FULL_TURN) return [{ ...box, west: -HALF_TURN, east: HALF_TURN }];
  return [-FULL_TURN, 0, FULL_TURN]
    .map((turn) => ({
      ...box,
      west: Math.max(box.west + turn, -HALF_TURN),
      east: Math.min(box.east + turn, HALF_TURN),
    }))
    .filter(({ west, east }) => west <= east);
}

/** Twice the signed area of a, b, p: positive when p is left of a→b. The sign is exact for whole numbers. */
export function orient(ax: number, ay: number, bx: number, by: number, px: number, py: number): number {
  const left = (bx - ax) * (py - ay);
  const area = left - (by - ay) * (px - ax);
  // Products under 2^53 are exact, and larger ones (below 2^66) are off by less than 2^13 each.
  if (Math.abs(left) < 2 ** 52 || Math.abs(area) > 2 ** 16) return area;
  return -orient2d(ax, ay, bx, by, px, py);
}

/**
 * Whether a point is left of a→b, given their `orient`. A point on the line is taken to lie an
 * infinitesimal step east, and a far smaller one north, of where it is. With every point moved so, no
 * path runs along an edge or through a vertex, and counting crossings needs no special cases.
 */
export function isLeft(area: number, dx: number, dy: number): boolean {
  return area !== 0 ? area > 0 : dy !== 0 ? dy < 0 : dx > 0;
}

/** Whether edge a→b crosses the path from (fromX, y) to (toX, y), under the rule of `isLeft`. */
export function crossesRow(
  ax: number,
  ay: number,
  bx: number,
  by: number,
  y: number,
  fromX: number,
  toX: number,
): boolean {
  if (ay > y === by > y) return false;
  const dx = bx - ax;
  const dy = by - ay;
  return isLeft(orient(ax, ay, bx, by, fromX, y), dx, dy) !== isLeft(orient(ax, ay, bx, by, toX, y), dx, dy);
}

/** Whether edge a→b crosses the path from (x, fromY) to (x, toY), under the rule of `isLeft`. */
export function crossesColumn(
  ax: number,
  ay: number,
  bx: number,
  by: number,
  x: number,
  fromY: number,
  toY: number,
): boolean {
  if (ax > x === bx > x) return false;
  const dx = bx - ax;
  const dy = by - ay;
  return isLeft(orient(ax, ay, bx, by, x, fromY), dx, dy) !== isLeft(orient(ax, ay, bx, by, x, toY), dx, dy);
}

export function isOnEdge(ax: number, ay: number, bx: number, by: number, x: number, y: number): boolean {
  if ((y < ay && y < by) || (y > ay && y > by) || (x < ax && x < bx) || (x > ax && x > bx)) return false;
  return orient(ax, ay, bx, by, x, y) === 0;
}

/** Whether the line through a and b may meet a square. It errs towards yes, by less than a unit. */
export function lineNearSquare(
  ax: number,
  ay: number,
  bx: number,
  by: number,
  west: number,
  south: number,
  size: number,
): boolean {
  const half = size / 2;
  const dx = bx - ax;
  const dy = by - ay;
  const offCentre = dx * (south + half - ay) - dy * (west + half - ax);
  return Math.abs(offCentre) <= (half + 0.5) * (Math.abs(dx) + Math.abs(dy));
}
