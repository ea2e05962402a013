/*
 * The fences whose boxes meet a box. Cells are as large as most fences, and wrap round a small table, so that its size follows
 * the number of fences and not how far apart they are. Fences that are far larger have coarser levels.
 */
import { shared } from "../arrays.js";
import {
  COARSE_WORDS,
  COORDS,
  EAST,
  FEATURE,
  FINE_WORDS,
  FROM_MS,
  LENGTH,
  NORTH,
  SOUTH,
  TO_MS,
  WEST,
} from "./arena.js";
import type { GridSnapshot } from "./grid.js";

/** The words of a fence: its box, its feature, its part in the grid, its two rasters, and 1 if it has a lifespan. */
export const [BOX, FENCE_FEATURE, FENCE_PART, FINE_RASTER, COARSE_RASTER, IS_DATED, FENCE_WORDS] = [
  0, 4, 5, 6, 7, 8, 9,
];

interface Level {
  /** Cells are 2^shift wide, and the table has 2^bits of them each way. */
  shift: number;
  bits: number;
  /** Cell c has the fences at the words `members[starts[c]..starts[c + 1]]`. */
  starts: Int32Array;
  members: Int32Array;
}

export interface FenceBoxes {
  fences: Int32Array;
  levels: Level[];
}

/** About 3 km, which a vehicle's run is seldom larger than. */
const LEAST_SHIFT = 18;
/** A fence spans at most 2^4 cells of its level each way. */
const LEVEL_STEP = 4;
const [LEAST_BITS, MOST_BITS] = [5, 9];
/** A search gives up at a box over this many cells, or at so many fences in them. */
const [MOST_CELLS, MOST_LOOKED_AT] = [16, 256];

function describe({ buffer }: GridSnapshot, parts: Uint32Array): Int32Array {
  const [doubles, fences] = [new Float64Array(buffer), shared(Int32Array, parts.length * FENCE_WORDS)];
  for (let i = 0, at = 0; i < parts.length; i++, at += FENCE_WORDS) {
    const part = parts[i];
    const fine = 2 * (part + COORDS + doubles[part + LENGTH]);
    fences[at + BOX] = doubles[part + WEST];
    fences[at + BOX + 1] = doubles[part + SOUTH];
    fences[at + BOX + 2] = doubles[part + EAST];
    fences[at + BOX + 3] = doubles[part + NORTH];
    fences[at + FENCE_FEATURE] = doubles[part + FEATURE];
    fences[at + FENCE_PART] = part;
    fences[at + FINE_RASTER] = fine;
    fences[at + COARSE_RASTER] = doubles[part + COARSE_WORDS] > 0 ? fine + doubles[part + FINE_WORDS] : fine;
    fences[at + IS_DATED] = Number(doubles[part + FROM_MS] > -Infinity || doubles[part + TO_MS] < Infinity);
  }
  return fences;
}

function levelOf(fences: Int32Array, own: number[], shift: number): Level {
  const eachCell = (bits: number, onCell: (cell: number, fence: number) => void): void => {
    const mask = (1 << bits) - 1;
    for (const fence of own)
      for (let row = fences[fence + 1] >> shift; row <= fences[fence + 3] >> shift; row++)
        for (let column = fences[fence] >> shift; column <= fences[fence + 2] >> shift; column++)
          onCell(((row & mask) << bits) | (column & mask), fence);
  };
  let count = 0;
  eachCell(0, () => count++);
  const bits = Math.max(LEAST_BITS, Math.min(MOST_BITS, Math.ceil(Math.log2(8 * count) / 2)));
  const [starts, members] = [shared(Int32Array, 4 ** bits + 1), shared(Int32Array, count)];
  eachCell(bits, (cell) => starts[cell]++);
  for (let cell = 1; cell < starts.length; cell++) starts[cell] += starts[cell - 1];
  eachCell(bits, (cell, fence) => {
    members[--starts[cell]] = fence;
  });
  return { shift, bits, starts, members };
}

/** `parts` must have rasters. */
export function indexFenceBoxes(grid: GridSnapshot, parts: Uint32Array): FenceBoxes {
  const fences = describe(grid, parts);
  const sizeBits = Uint8Array.from(parts, (_, i) => {
    const at = i * FENCE_WORDS;
    return 32 - Math.clz32(Math.max(fences[at + 2] - fences[at], fences[at + 3] - fences[at + 1]));
  });
  const finest = Math.max(LEAST_SHIFT, (sizeBits.toSorted()[parts.length >> 1] ?? 0) - 2);
  const byLevel: number[][] = [];
  for (const [i, bits] of sizeBits.entries()) {
    const level = Math.max(0, Math.ceil((bits - finest) / LEVEL_STEP) - 1);
    byLevel[level] ??= [];
    byLevel[level].push(i * FENCE_WORDS);
  }
  return { fences, levels: byLevel.flatMap((own, level) => levelOf(fences, own, finest + level * LEVEL_STEP)) };
}

/** Puts into `found` the first word of each fence that meets a box, and says how many; -1 if they are too many to look for. */
export function fencesMeeting(
  { fences, levels }: FenceBoxes,
  west: number,
  south: number,
  east: number,
  north: number,
  found: Int32Array,
): number {
  let count = 0;
  for (let level = 0; level < levels.length; level++) {
    const { shift, bits, starts, members } = levels[level];
    const mask = (1 << bits) - 1;
    const firstColumn = west >> shift;
    const lastColumn = east >> shift;
    if ((lastColumn - firstColumn + 1) * ((north >> shift) - (south >> shift) + 1) > MOST_CELLS) return -1;
    for (let row = south >> shift; row <= north >> shift; row++) {
      for (let column = firstColumn; column <= lastColumn; column++) {
        const cell = ((row & mask) << bits) | (column & mask);
        const end = starts[cell + 1];
        if (end - starts[cell] > Math.min(MOST_LOOKED_AT, found.length - count - 1)) return -1;
        for (let at = starts[cell]; at < end; at++) {
          const fence = members[at];
          const left = Math.max(west, fences[fence]);
          const bottom = Math.max(south, fences[fence + 1]);
          // A fence counts in the cell that has the corner of what it shares with the box. Most fail, so there is no branch.
          found[count] = fence;
          count +=
            +(left <= Math.min(east, fences[fence + 2])) &
            +(bottom <= Math.min(north, fences[fence + 3])) &
            +((((left >> shift) ^ column) | ((bottom >> shift) ^ row)) === 0);
        }
      }
    }
  }
  return count;
}
