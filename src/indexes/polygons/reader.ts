import { crossesColumn, crossesRow, isOnEdge } from "../../geometry/plane.js";
import { CIRCLE, POLYGON } from "../../geometry/shape.js";
import { chordSquared } from "../../geometry/sphere.js";
import { type Cell, CHORD_SQUARED, COORDS, EMPTY, FEATURE, FROM_MS, isNode, KIND, offsetOf, TO_MS } from "./arena.js";
import { epochAt, type GridSnapshot } from "./grid.js";

export const OUTSIDE = 0;
/** The bits of `statusAt`. A point on an edge is covered, whatever its INTERIOR bit says. */
export const INTERIOR = 1;
export const ON_EDGE = 2;

/** Answers which fences cover a point, from one snapshot of the grid. */
export class GridReader {
  readonly snapshot: GridSnapshot;
  readonly words: Int32Array;
  readonly doubles: Float64Array;
  /** The cell last found is 2^shift wide. */
  shift = 0;
  /** The parts that the last `partsAt` found, and for each whether the point is on its edge. */
  readonly found: number[] = [];
  readonly foundOnEdge: boolean[] = [];

  constructor(snapshot: GridSnapshot) {
    this.snapshot = snapshot;
    this.words = new Int32Array(snapshot.buffer);
    this.doubles = new Float64Array(snapshot.buffer);
  }

  epochAt(timeMs: number): number {
    return epochAt(this.snapshot.epochFromMs, timeMs);
  }

  /** The set or leaf that holds a point. */
  cellAt(epoch: number, x: number, y: number): Cell {
    const root = this.snapshot.roots[epoch];
    this.shift = 31;
    if (!isNode(root)) return root;
    // The root's quarters are the two top bits of a signed number.
    return this.descend(this.words[offsetOf(root) + ((y >> 30) + 2) * 4 + (x >> 30) + 2], 30, x, y);
  }

  /** As `cellAt`, from a cell of known width that holds the point. */
  descend(from: Cell, fromShift: number, x: number, y: number): Cell {
    const { words } = this;
    let cell = from;
    let shift = fromShift;
    while (isNode(cell)) {
      shift -= 2;
      cell = words[offsetOf(cell) + ((y >> shift) & 3) * 4 + ((x >> shift) & 3)];
    }
    this.shift = shift;
    return cell;
  }

  featureOf(part: number): number {
    return this.doubles[part + FEATURE] | 0;
  }

  /** Fills `found` with the parts that cover a point of the cell last found, at a time, and says how many. */
  partsAt(cell: Cell, timeMs: number, x: number, y: number): number {
    const { words, doubles, found, foundOnEdge } = this;
    let count = 0;
    let set = cell;
    if (cell < 0) {
      const leaf = offsetOf(cell);
      set = words[leaf];
      for (let entry = leaf + 2, end = words[leaf + 1]; entry < end; entry += 2 + (words[entry + 1] >> 1)) {
        const part = words[entry];
        if (timeMs < doubles[part + FROM_MS] || timeMs > doubles[part + TO_MS]) continue;
        const status = this.statusAt(entry, x, y);
        if (status === OUTSIDE) continue;
        foundOnEdge[count] = status >= ON_EDGE;
        found[count++] = part;
      }
    }
    for (; set !== EMPTY; set = words[set + 1]) {
      foundOnEdge[count] = false;
      found[count++] = words[set];
    }
    return count;
  }

  /** Whether some fence, or the given one, covers a point. */
  covers(timeMs: number, x: number, y: number, feature?: number): boolean {
    const count = this.partsAt(this.cellAt(this.epochAt(timeMs), x, y), timeMs, x, y);
    for (let i = 0; i < count; i++) if (feature === undefined || this.featureOf(this.found[i]) === feature) return true;
    return false;
  }

  /** Where a point of the leaf last found lies against one of its entries: go from the corner north, then east. */
  statusAt(entry: number, x: number, y: number): number {
    const { words, doubles } = this;
    const part = words[entry];
    const edges = words[entry + 1] >> 1;
    let status = words[entry + 1] & 1;
    if (edges === 0) return status;
    const base = part + COORDS;
    const kind = doubles[part + KIND];
    if (kind === CIRCLE) {
      return chordSquared(doubles[base], doubles[base + 1], x, y) <= doubles[part + CHORD_SQUARED] ? INTERIOR : OUTSIDE;
    }
    const west = this.shift === 31 ? -(2 ** 31) : (x >> this.shift) << this.shift;
    const south = this.shift === 31 ? -(2 ** 31) : (y >> this.shift) << this.shift;
    for (let i = 0; i < edges; i++) {
      const at = base + words[entry + 2 + i];
      const ax = doubles[at];
      const ay = doubles[at + 1];
      const bx = doubles[at + 2];
      const by = doubles[at + 3];
      if (isOnEdge(ax, ay, bx, by, x, y)) status |= ON_EDGE;
      if (crossesColumn(ax, ay, bx, by, west, south, y) !== crossesRow(ax, ay, bx, by, y, west, x)) status ^= INTERIOR;
    }
    return kind === POLYGON ? status : status & ON_EDGE;
  }
}
