import * as arena from "./arena.js";
import type { GridReader } from "./reader.js";

// An import is looked up at each use, while these are compiled into the loops.
const { COORDS, LEAF_ENTRIES, LEAF_LOW, LEAF_NORMAL, LEAF_SHIFT, LEAF_WIDTH } = arena;

export const BLOCK_POINTS = 2048;

// Shared by the locators of a thread: as constants they cost the loops no registers. Loops write one past what they keep.
const x = new Int32Array(BLOCK_POINTS + 1);
const y = new Int32Array(BLOCK_POINTS + 1);
const cells = new Int32Array(BLOCK_POINTS + 1);
/** Once located: a square of this power of two around each point lies in its set; 0 in a leaf. */
const shifts = new Uint8Array(BLOCK_POINTS + 1);
const nodes = new Uint16Array(BLOCK_POINTS + 1);
const leaves = new Uint16Array(BLOCK_POINTS + 1);

/**
 * The points to locate. Going in, `cells` has a cell that holds each. Coming out it has its set, or its leaf
 * if only geometry can tell. In `rows` a caller may note where each point came from.
 */
export const block = { x, y, cells, rows: new Int32Array(BLOCK_POINTS + 1) };

/**
 * Finds the cells of a block of points, a level of the grid at a time.
 *
 * Finding one point is a chain of loads that each wait for the last, and most miss the cache. Here no
 * load waits for another and no branch depends on one, so the processor has many under way at once.
 * Hence the arithmetic on sign bits where an `if` would be plainer.
 */
export class Locator {
  private readonly words: Int32Array;
  private readonly doubles: Float64Array;
  /** Takes what `warm` loads, so that the compiler keeps the loads. */
  private readonly sink = new Float64Array(1);

  constructor({ words, doubles }: GridReader) {
    this.words = words;
    this.doubles = doubles;
  }

  /** Any node among the first `count` cells must be 2^shift wide. */
  locate(count: number, fromShift: number): void {
    const { words } = this;
    let nodeCount = 0;
    let leafCount = 0;
    shifts.fill(fromShift, 0, count);
    for (let point = 0; point < count; point++) {
      const cell = cells[point];
      nodes[nodeCount] = leaves[leafCount] = point;
      nodeCount += (cell >>> 31) & cell;
      leafCount += (cell >>> 31) & ~cell;
    }
    for (let shift = fromShift - 2; nodeCount > 0; shift -= 2) {
      const waiting = nodeCount;
      nodeCount = 0;
      for (let i = 0; i < waiting; i++) {
        const point = nodes[i];
        const cell = words[(~cells[point] >> 1) + (((y[point] >> shift) & 3) << 2) + ((x[point] >> shift) & 3)];
        cells[point] = cell;
        shifts[point] = shift;
        nodes[nodeCount] = leaves[leafCount] = point;
        nodeCount += (cell >>> 31) & cell;
        leafCount += (cell >>> 31) & ~cell;
      }
    }
    this.warm(this.passStrips(leafCount));
  }

  /** Gives each point beside its leaf's strip the set of that side, and says how many stay in `leaves`. */
  private passStrips(count: number): number {
    const { words } = this;
    let left = 0;
    for (let i = 0; i < count; i++) {
      const point = leaves[i];
      const cell = cells[point];
      const leaf = ~cell >> 1;
      const within = ~(-1 << words[leaf + LEAF_SHIFT]);
      const normal = words[leaf + LEAF_NORMAL];
      const across =
        (Math.imul(normal >> 16, x[point] & within) +
          Math.imul((normal << 16) >> 16, y[point] & within) -
          words[leaf + LEAF_LOW]) |
        0;
      // 1 below the strip, 2 above it and 0 in it; the two sets follow the width.
      const side = (across >>> 31) | (((words[leaf + LEAF_WIDTH] - across) >>> 31) << 1);
      const isBeside = -side >> 31;
      cells[point] = (words[leaf + LEAF_WIDTH + side] & isBeside) | (cell & ~isBeside);
      shifts[point] = 0;
      leaves[left] = point;
      left += 1 + isBeside;
    }
    return left;
  }

  /** Brings into the cache what the exact tests are about to read. */
  private warm(count: number): void {
    const { words, doubles } = this;
    let sum = 0;
    for (let i = 0; i < count; i++) {
      const entry = (~cells[leaves[i]] >> 1) + LEAF_ENTRIES;
      const part = words[entry];
      sum += doubles[part] + doubles[part + COORDS + (words[entry + 1] > 1 ? words[entry + 2] : 0)];
    }
    this.sink[0] = sum;
  }
}

/** Whether a step between two located points stays in one set: their squares are the same, or side by side. */
export function staysInSet(from: number, to: number): boolean {
  const shift = Math.min(shifts[from], shifts[to]);
  const apart = Math.abs((x[from] >> shift) - (x[to] >> shift)) + Math.abs((y[from] >> shift) - (y[to] >> shift));
  // Squares of a quarter of the grid may be neighbours in the plane while the step goes round the other way.
  return apart <= (shift < 30 ? 1 : 0) && shift > 0 && cells[from] === cells[to];
}
