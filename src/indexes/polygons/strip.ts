import { crossesColumn, crossesRow } from "../../geometry/plane.js";
import { CIRCLE, POLYGON } from "../../geometry/shape.js";
import { type Arena, type Cell, COORDS, EMPTY, type Entry, KIND, type Strip } from "./arena.js";

/** Every point is in this one. */
export const NO_STRIP: Strip = { a: 0, b: 0, low: 0, width: 0, below: EMPTY, above: EMPTY };

/** Wider leaves would leave too few bits for a direction, since a strip's sums must fit 31. */
const WIDEST_SHIFT = 24;
const MOST_EDGES = 64;

/** The ends of a leaf's edges, cut to the leaf and taken from its corner. */
const ends = new Float64Array(MOST_EDGES * 4);

/** Writes the part of the edge at `at` that lies within a square, grown by a unit, to `ends[to..to + 4]`. */
function clipEdge(doubles: Float64Array, at: number, west: number, south: number, size: number, to: number): void {
  const x = doubles[at] - west;
  const y = doubles[at + 1] - south;
  const dx = doubles[at + 2] - doubles[at];
  const dy = doubles[at + 3] - doubles[at + 1];
  let start = 0;
  let end = 1;
  if (dx !== 0) {
    start = Math.max(start, ((dx > 0 ? -1 : size + 1) - x) / dx);
    end = Math.min(end, ((dx > 0 ? size + 1 : -1) - x) / dx);
  }
  if (dy !== 0) {
    start = Math.max(start, ((dy > 0 ? -1 : size + 1) - y) / dy);
    end = Math.min(end, ((dy > 0 ? size + 1 : -1) - y) / dy);
  }
  ends[to] = x + start * dx;
  ends[to + 1] = y + start * dy;
  ends[to + 2] = x + end * dx;
  ends[to + 3] = y + end * dy;
}

/** The set at a corner of a leaf, which must not lie on an edge. */
function setAtCorner(
  arena: Arena,
  set: Cell,
  entries: readonly Entry[],
  west: number,
  south: number,
  x: number,
  y: number,
): Cell {
  let result = set;
  for (const { part, edges, inside } of entries) {
    const { doubles } = arena;
    if (doubles[part + KIND] !== POLYGON) continue;
    let isInside = inside;
    for (const edge of edges) {
      const at = part + COORDS + edge;
      if (y !== south && crossesColumn(doubles[at], doubles[at + 1], doubles[at + 2], doubles[at + 3], west, south, y))
        isInside = !isInside;
      if (x !== west && crossesRow(doubles[at], doubles[at + 1], doubles[at + 2], doubles[at + 3], y, west, x))
        isInside = !isInside;
    }
    if (isInside) result = arena.setWith(result, part);
  }
  return result;
}

/** The strip of a leaf, along the way that its first entry's outline runs. */
export function stripOf(
  arena: Arena,
  set: Cell,
  entries: readonly Entry[],
  west: number,
  south: number,
  shift: number,
): Strip {
  if (shift > WIDEST_SHIFT) return NO_STRIP;
  const { doubles } = arena;
  const size = 1 << shift;
  let length = 0;
  for (const { part, edges } of entries) {
    if (doubles[part + KIND] === CIRCLE || length + edges.length * 4 > ends.length) return NO_STRIP;
    for (let i = 0; i < edges.length; i++, length += 4)
      clipEdge(doubles, part + COORDS + edges[i], west, south, size, length);
  }
  let alongX = 0;
  let alongY = 0;
  for (let at = 0; at < entries[0].edges.length * 4; at += 4) {
    alongX += ends[at + 2] - ends[at];
    alongY += ends[at + 3] - ends[at + 1];
  }
  // Where the outline comes back to its start, any direction will do.
  if (Math.abs(alongX) + Math.abs(alongY) < 1) alongX = 1;
  const scale = Math.min(1 << 14, 1 << (29 - shift)) / (Math.abs(alongX) + Math.abs(alongY));
  const a = Math.round(-alongY * scale) | 0;
  const b = Math.round(alongX * scale) | 0;
  let least = Infinity;
  let most = -Infinity;
  for (let at = 0; at < length; at += 2) {
    const across = a * ends[at] + b * ends[at + 1];
    if (across < least) least = across;
    if (across > most) most = across;
  }
  // A unit to spare on each side covers the rounding of the clipping.
  const spare = Math.abs(a) + Math.abs(b);
  const low = Math.floor(Math.max(least - spare, -(2 ** 29.5)));
  const width = Math.ceil(Math.min(most + spare, 2 ** 29.5)) - low;

  // Each side is convex and meets no edge, so its farthest corner speaks for all of it.
  const lowX = a < 0 ? size : 0;
  const lowY = b < 0 ? size : 0;
  const hasBelow = a * lowX + b * lowY < low;
  const hasAbove = a * (size - lowX) + b * (size - lowY) > low + width;
  const below = hasBelow ? setAtCorner(arena, set, entries, west, south, west + lowX, south + lowY) : EMPTY;
  const above = hasAbove
    ? setAtCorner(arena, set, entries, west, south, west + size - lowX, south + size - lowY)
    : EMPTY;
  return { a, b, low, width, below, above };
}
