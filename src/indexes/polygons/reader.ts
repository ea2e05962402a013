import { crossesColumn, crossesRow, isOnEdge } from "../../geometry/plane.js";
import { CIRCLE, POLYGON } from "../../geometry/shape.js";
import { chordSquared } from "../../geometry/sphere.js";
import {
  type Cell,
  CHORD_SQUARED,
  COORDS,
  EMPTY,
  FEATURE,
  FROM_MS,
  isNode,
  KIND,
  LEAF_END,
  LEAF_ENTRIES,
  LEAF_SET,
  LEAF_SHIFT,
  offsetOf,
  ROOT_CORNER,
  ROOT_SHIFT,
  TO_MS,
} from "./arena.js";
import { epochAt, type GridSnapshot, type SideSnapshot } from "./grid.js";

export const OUTSIDE = 0;
/** The bits of `statusAt`. A point on an edge is covered, whatever its INTERIOR bit says. */
export const INTERIOR = 1;
export const ON_EDGE = 2;

/** The width of the root's children, as a power of two. */
export const TOP_SHIFT = ROOT_SHIFT - 2;

const sideReaders = new WeakMap<SideSnapshot, GridReader>();

function readerOf(side: SideSnapshot): GridReader {
  if (!sideReaders.has(side)) sideReaders.set(side, new GridReader(side));
  return sideReaders.get(side) as GridReader;
}

/** Answers which fences cover a point, from one snapshot of the grid. */
export class GridReader {
  readonly snapshot: GridSnapshot;
  readonly words: Int32Array;
  readonly doubles: Float64Array;
  /** The features that the last `featuresAt` found, once for each part, and whether the point is on that part's edge. */
  readonly found: number[] = [];
  readonly foundOnEdge: boolean[] = [];
  /** If so, a point's cell does not say which fences cover it. */
  readonly hasSides: boolean;
  /** The sides that are alive from one time to another, between which none begins or ends. */
  private alive = { fromMs: Infinity, toMs: -Infinity, sides: [] as GridReader[] };

  constructor(snapshot: GridSnapshot) {
    this.snapshot = snapshot;
    this.hasSides = (snapshot.sides?.length ?? 0) > 0;
    this.words = new Int32Array(snapshot.buffer);
    this.doubles = new Float64Array(snapshot.buffer);
  }

  epochAt(timeMs: number): number {
    return epochAt(this.snapshot.epochFromMs, timeMs);
  }

  /** The side grids that may have a fence alive at some time from one to another. */
  sidesDuring(fromMs: number, toMs: number): readonly GridReader[] {
    if (fromMs >= this.alive.fromMs && toMs <= this.alive.toMs) return this.alive.sides;
    const alive = { fromMs: -Infinity, toMs: Infinity, sides: [] as GridReader[] };
    for (const side of this.snapshot.sides ?? []) {
      if (side.toMs < fromMs) alive.fromMs = Math.max(alive.fromMs, side.toMs + 1);
      else if (side.fromMs > toMs) alive.toMs = Math.min(alive.toMs, side.fromMs - 1);
      else {
        alive.sides.push(readerOf(side));
        alive.fromMs = Math.max(alive.fromMs, side.fromMs);
        alive.toMs = Math.min(alive.toMs, side.toMs);
      }
    }
    this.alive = alive;
    return alive.sides;
  }

  /** The child of the root that holds a point; the root itself if it has none. */
  topCellAt(epoch: number, x: number, y: number): Cell {
    const root = this.snapshot.roots[epoch];
    // The root's quarters are the two top bits of a signed number.
    return isNode(root) ? this.words[offsetOf(root) + ((y >> TOP_SHIFT) + 2) * 4 + (x >> TOP_SHIFT) + 2] : root;
  }

  /** The set or leaf that holds a point. For many points, a `Locator` is faster. */
  cellAt(epoch: number, x: number, y: number): Cell {
    let cell = this.topCellAt(epoch, x, y);
    for (let shift = TOP_SHIFT - 2; isNode(cell); shift -= 2)
      cell = this.words[offsetOf(cell) + ((y >> shift) & 3) * 4 + ((x >> shift) & 3)];
    return cell;
  }

  featureOf(part: number): number {
    return this.doubles[part + FEATURE] | 0;
  }

  /** Fills `found` with the features that cover a point of a cell at a time, and says how many. */
  featuresAt(cell: Cell, timeMs: number, x: number, y: number): number {
    const { words, doubles, found, foundOnEdge } = this;
    let count = 0;
    let set = cell;
    if (cell < 0) {
      const leaf = offsetOf(cell);
      set = words[leaf + LEAF_SET];
      for (
        let entry = leaf + LEAF_ENTRIES, end = words[leaf + LEAF_END];
        entry < end;
        entry += 2 + (words[entry + 1] >> 1)
      ) {
        const part = words[entry];
        if (timeMs < doubles[part + FROM_MS] || timeMs > doubles[part + TO_MS]) continue;
        const status = this.statusAt(leaf, entry, x, y);
        if (status === OUTSIDE) continue;
        foundOnEdge[count] = status >= ON_EDGE;
        found[count++] = this.featureOf(part);
      }
    }
    for (; set !== EMPTY; set = words[set + 1]) {
      foundOnEdge[count] = false;
      found[count++] = words[set + 2];
    }
    return this.hasSides ? this.addFromSides(count, timeMs, x, y) : count;
  }

  private addFromSides(before: number, timeMs: number, x: number, y: number): number {
    let count = before;
    for (const side of this.sidesDuring(timeMs, timeMs)) {
      for (let i = 0, length = side.featuresAt(side.cellAt(0, x, y), timeMs, x, y); i < length; i++) {
        this.foundOnEdge[count] = side.foundOnEdge[i];
        this.found[count++] = side.found[i];
      }
    }
    return count;
  }

  /** Whether some fence, or the given one, covers a point. */
  covers(timeMs: number, x: number, y: number, feature?: number): boolean {
    const count = this.featuresAt(this.cellAt(this.epochAt(timeMs), x, y), timeMs, x, y);
    for (let i = 0; i < count; i++) if (feature === undefined || this.found[i] === feature) return true;
    return false;
  }

  /** Where a point of a leaf lies against one of its entries: go from the corner north, then east. */
  statusAt(leaf: number, entry: number, x: number, y: number): number {
    const { words, doubles } = this;
    const part = words[entry];
    const edges = words[entry + 1] >> 1;
    let status = words[entry + 1] & 1;
    if (edges === 0) return status;
    const base = part + COORDS;
    const kind = doubles[part + KIND];
    if (kind === CIRCLE)
      return chordSquared(doubles[base], doubles[base + 1], x, y) <= doubles[part + CHORD_SQUARED] ? INTERIOR : OUTSIDE;
    const shift = words[leaf + LEAF_SHIFT];
    const west = shift === ROOT_SHIFT ? ROOT_CORNER : (x >> shift) << shift;
    const south = shift === ROOT_SHIFT ? ROOT_CORNER : (y >> shift) << shift;
    for (let i = 0; i < edges; i++) {
      const at = base + words[entry + 2 + i];
      const ax = doubles[at];
      const ay = doubles[at + 1];
      const bx = doubles[at + 2];
      const by = doubles[at + 3];
      if (ax > west !== bx > west && crossesColumn(ax, ay, bx, by, west, south, y)) status ^= INTERIOR;
      if ((y < ay && y < by) || (y > ay && y > by)) continue;
      if (isOnEdge(ax, ay, bx, by, x, y)) status |= ON_EDGE;
      if (crossesRow(ax, ay, bx, by, y, west, x)) status ^= INTERIOR;
    }
    return kind === POLYGON ? status : status & ON_EDGE;
  }
}
