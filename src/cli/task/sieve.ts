// Handing a fix to Python is the dearest step of a query on Spark, so the JVM first drops those that are far from any feature.
import { type Box, splitAtAntimeridian } from "../../geometry/plane.js";
import { widenBox } from "../../geometry/sphere.js";

/**
 * A fix at x, y is in the cell `x >> shift, y >> shift`. It may be wanted only if `words` has the bit
 * `(column * stride + row) mod bits`. Cells share bits, so a sieve of any extent is small.
 */
export interface Sieve {
  shift: number;
  stride: number;
  words: number[];
}

const STRIDE = 40_503;
const BITS_PER_CELL = 8;
const MOST_CELLS = 1 << 17;
/** Finer cells would hardly follow a box more closely. */
const CELLS_PER_BOX = 256;
/** Cells of about 30°, which would hold back too little. */
const USELESS_SHIFT = 28;

function cellCount(boxes: Box[], shift: number): number {
  const across = (least: number, most: number): number => (most >> shift) - (least >> shift) + 1;
  return boxes.reduce((sum, { west, south, east, north }) => sum + across(west, east) * across(south, north), 0);
}

/** Lets through every place within `metres` of a box. Nothing if the boxes are too many. */
export function sieveOf(given: Box[], metres: number): Sieve | undefined {
  const boxes = given.flatMap((box) => (box.west > box.east ? [] : splitAtAntimeridian(widenBox(box, metres))));
  let shift = 0;
  while (cellCount(boxes, shift) > Math.min(MOST_CELLS, CELLS_PER_BOX * boxes.length))
    if (++shift === USELESS_SHIFT) return undefined;
  // An odd number of words keeps the columns from falling on each other.
  const words = new Int32Array(Math.ceil((cellCount(boxes, shift) * BITS_PER_CELL) / 32 + 256) | 1);
  const bits = 32 * words.length;
  for (const { west, south, east, north } of boxes) {
    for (let column = west >> shift; column <= east >> shift; column++) {
      for (let row = south >> shift; row <= north >> shift; row++) {
        const bit = (((column * STRIDE + row) % bits) + bits) % bits;
        words[bit >> 5] |= 1 << (bit & 31);
      }
    }
  }
  return { shift, stride: STRIDE, words: [...words] };
}
