import { crossesColumn, crossesRow, lineNearSquare, POLE } from "../../geometry/plane.js";
import { CIRCLE, isEdge, POLYGON } from "../../geometry/shape.js";
import { chordSquaredToMetres, distanceM, pathBoundM } from "../../geometry/sphere.js";
import { CHORD_SQUARED, COORDS, EAST, type Entry, KIND, LENGTH, NORTH, SOUTH, WEST } from "./arena.js";

/** The entries of each of a cell's 16 children. */
export type Children = (Entry[] | undefined)[];

/** A part as the root cell sees it. The root's corner is south of the pole, so outside everything. */
export function rootEntry(doubles: Float64Array, part: number): Entry {
  const edges: number[] = [];
  for (let edge = 0; edge + 3 < doubles[part + LENGTH]; edge += 2) {
    if (isEdge(doubles, part + COORDS + edge)) edges.push(edge);
  }
  return { part, inside: false, edges };
}

/** Shares a cell's entries out among its children, each `size` wide. */
export function subdivide(
  doubles: Float64Array,
  entries: readonly Entry[],
  west: number,
  south: number,
  size: number,
): Children {
  const children: Children = new Array(16);
  for (const entry of entries) {
    const only = soleChild(doubles, entry.part, west, south, size);
    if (entry.edges.length === 0) for (let child = 0; child < 16; child++) give(children, child, entry);
    else if (only >= 0) give(children, only, entry);
    else if (doubles[entry.part + KIND] === CIRCLE) shareCircle(doubles, entry, west, south, size, children);
    else shareEdges(doubles, entry, west, south, size, children);
  }
  return children;
}

function give(children: Children, child: number, entry: Entry): void {
  const list = children[child];
  if (list) list.push(entry);
  else children[child] = [entry];
}

/** The child that holds all of a part, clear of its sides, or -1. Such a child sees the part as its parent does. */
function soleChild(doubles: Float64Array, part: number, west: number, south: number, size: number): number {
  const column = Math.floor((doubles[part + WEST] - 1 - west) / size);
  const row = Math.floor((doubles[part + SOUTH] - 1 - south) / size);
  if (column < 0 || column > 3 || row < 0 || row > 3) return -1;
  const holds = doubles[part + EAST] < west + (column + 1) * size && doubles[part + NORTH] < south + (row + 1) * size;
  // A box cut off at ±180° does not hold all of its part's edges.
  return holds && Math.max(-doubles[part + WEST], doubles[part + EAST]) < 2 * POLE ? row * 4 + column : -1;
}

const NO_EDGES: number[] = [];

function shareEdges(
  doubles: Float64Array,
  entry: Entry,
  west: number,
  south: number,
  size: number,
  children: Children,
): void {
  const { part } = entry;
  const base = part + COORDS;
  const edgesOf: (number[] | undefined)[] = new Array(16);
  for (const edge of entry.edges) {
    const ax = doubles[base + edge];
    const ay = doubles[base + edge + 1];
    const bx = doubles[base + edge + 2];
    const by = doubles[base + edge + 3];
    // Cells count as closed squares here, so an edge on a shared side belongs to both.
    const firstColumn = Math.max(0, Math.ceil((Math.min(ax, bx) - west) / size) - 1);
    const lastColumn = Math.min(3, Math.floor((Math.max(ax, bx) - west) / size));
    const firstRow = Math.max(0, Math.ceil((Math.min(ay, by) - south) / size) - 1);
    const lastRow = Math.min(3, Math.floor((Math.max(ay, by) - south) / size));
    for (let row = firstRow; row <= lastRow; row++) {
      for (let column = firstColumn; column <= lastColumn; column++) {
        if (!lineNearSquare(ax, ay, bx, by, west + column * size, south + row * size, size)) continue;
        const list = edgesOf[row * 4 + column];
        if (list) list.push(edge);
        else edgesOf[row * 4 + column] = [edge];
      }
    }
  }

  // Carry "inside" from corner to corner, along the sides of the children.
  const fills = doubles[part + KIND] === POLYGON;
  let rowInside = entry.inside;
  for (let row = 0; row < 4; row++) {
    const y = south + row * size;
    let inside = rowInside;
    for (let column = 0; column < 4; column++) {
      const edges = edgesOf[row * 4 + column];
      if (edges || inside) give(children, row * 4 + column, { part, inside, edges: edges ?? NO_EDGES });
      if (!edges || !fills) continue;
      const x = west + column * size;
      for (const edge of edges) {
        const at = base + edge;
        if (crossesRow(doubles[at], doubles[at + 1], doubles[at + 2], doubles[at + 3], y, x, x + size))
          inside = !inside;
        if (
          column === 0 &&
          crossesColumn(doubles[at], doubles[at + 1], doubles[at + 2], doubles[at + 3], x, y, y + size)
        ) {
          rowInside = !rowInside;
        }
      }
    }
  }
}

/** Covers the rounding of the trigonometry, which is worst across the globe. */
const SLACK_M = 0.01;

function shareCircle(
  doubles: Float64Array,
  entry: Entry,
  west: number,
  south: number,
  size: number,
  children: Children,
): void {
  const { part } = entry;
  const radiusM = chordSquaredToMetres(doubles[part + CHORD_SQUARED]);
  for (let row = 0; row < 4; row++) {
    const low = Math.max(south + row * size, -POLE);
    const high = Math.min(south + (row + 1) * size, POLE);
    if (low > high || low > doubles[part + NORTH] || high < doubles[part + SOUTH]) continue;
    const reachM = pathBoundM(0, low, size, high) / 2 + SLACK_M + radiusM * 1e-7;
    for (let column = 0; column < 4; column++) {
      const x = west + column * size;
      if (x > doubles[part + EAST] || x + size < doubles[part + WEST]) continue;
      const toCentreM = distanceM(doubles[part + COORDS], doubles[part + COORDS + 1], x + size / 2, (low + high) / 2);
      if (toCentreM + reachM < radiusM) give(children, row * 4 + column, { part, inside: true, edges: NO_EDGES });
      else if (toCentreM - reachM <= radiusM) give(children, row * 4 + column, entry);
    }
  }
}
