import { RADIANS_PER_UNIT, widestCos } from "./sphere.js";

/** Writes the point of the unit sphere at lon x, lat y into `out[at..at + 3]`. */
export function writeUnitVector(out: Float64Array, at: number, x: number, y: number): void {
  const cosLat = Math.cos(y * RADIANS_PER_UNIT);
  out[at] = cosLat * Math.cos(x * RADIANS_PER_UNIT);
  out[at + 1] = cosLat * Math.sin(x * RADIANS_PER_UNIT);
  out[at + 2] = Math.sin(y * RADIANS_PER_UNIT);
}

/**
 * How far, on the unit sphere, even motion from a to b in lon/lat can be from even motion along the
 * straight chord between them. It quarters when the path is halved.
 */
export function sagOf(ax: number, ay: number, bx: number, by: number): number {
  const east = Math.abs(bx - ax) * RADIANS_PER_UNIT;
  const north = Math.abs(by - ay) * RADIANS_PER_UNIT;
  return (north * north + 2 * north * east + east * east * widestCos(ay, by)) / 8;
}

/** NaN clamps to 0. */
export function clampShare(share: number): number {
  return share > 0 ? Math.min(share, 1) : 0;
}

// A box in space is six numbers: the least x, y and z, then the greatest.

export function emptyBoxes(count: number): Float64Array {
  const boxes = new Float64Array(count * 6);
  for (let at = 0; at < boxes.length; at += 6) clearBox(boxes, at);
  return boxes;
}

/** Turns a box inside out, by so much that it is far from everything. Infinity would give NaN in `twiceGap`. */
export function clearBox(boxes: Float64Array, at: number): void {
  boxes[at] = boxes[at + 1] = boxes[at + 2] = 1e9;
  boxes[at + 3] = boxes[at + 4] = boxes[at + 5] = -1e9;
}

/** Grows the box at `at` to hold another. */
export function uniteBoxes(boxes: Float64Array, at: number, others: Float64Array, from: number): void {
  for (let axis = 0; axis < 3; axis++) {
    if (others[from + axis] < boxes[at + axis]) boxes[at + axis] = others[from + axis];
    if (others[from + axis + 3] > boxes[at + axis + 3]) boxes[at + axis + 3] = others[from + axis + 3];
  }
}

export function boxesApartSquared(a: Float64Array, i: number, b: Float64Array, j: number): number {
  const x = twiceGap(a[i] - b[j + 3], b[j] - a[i + 3]);
  const y = twiceGap(a[i + 1] - b[j + 4], b[j + 1] - a[i + 4]);
  const z = twiceGap(a[i + 2] - b[j + 5], b[j + 2] - a[i + 5]);
  return (x * x + y * y + z * z) / 4;
}

/** Twice whichever of the two is positive, or 0. Math.max would branch, and searches guess that wrong half the time. */
function twiceGap(before: number, after: number): number {
  return before + Math.abs(before) + (after + Math.abs(after));
}
