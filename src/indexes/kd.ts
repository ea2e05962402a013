import { clearBox, uniteBoxes } from "../geometry/vectors.js";

/*
 * A balanced k-d tree of points in space, with no pointers. Node 1 holds a range of the points; node n
 * gives the first half of its range to node 2n and the rest to 2n + 1, down to a fixed depth.
 */

export function middleOf(start: number, end: number): number {
  return (start + end) >>> 1;
}

/** The depth at which no leaf has more than `leafSize` points. The tree has 2 << depth nodes, counting the unused 0. */
export function depthFor(count: number, leafSize: number): number {
  return Math.max(0, Math.ceil(Math.log2(count / leafSize)));
}

/** x, y and z of each point, and what each stands for. Arranging moves the two together. */
export interface Points {
  xyz: Float64Array;
  item: Uint32Array;
}

const SAMPLE = 24;

/** The axis along which a sample of the points spreads most, or -1 if all of them are at one spot. */
function widestAxis({ xyz }: Points, start: number, end: number, stride: number): number {
  let [widest, widestSpread] = [-1, 0];
  for (let axis = 0; axis < 3; axis++) {
    let least = xyz[start * 3 + axis];
    let most = least;
    for (let point = start + stride; point < end; point += stride) {
      const value = xyz[point * 3 + axis];
      if (value < least) least = value;
      if (value > most) most = value;
    }
    if (most - least > widestSpread) [widest, widestSpread] = [axis, most - least];
  }
  return widest;
}

/** Moves points so that none before `nth` lies further along the axis than any from it on. */
function selectNth({ xyz, item }: Points, axis: number, start: number, end: number, nth: number): void {
  let low = start;
  let high = end - 1;
  while (low < high) {
    const first = xyz[low * 3 + axis];
    const last = xyz[high * 3 + axis];
    const pivot = Math.max(Math.min(first, last), Math.min(Math.max(first, last), xyz[nth * 3 + axis]));
    let i = low;
    let j = high;
    while (i <= j) {
      while (xyz[i * 3 + axis] < pivot) i++;
      while (xyz[j * 3 + axis] > pivot) j--;
      if (i > j) break;
      for (let offset = 0; offset < 3; offset++) {
        const value = xyz[i * 3 + offset];
        xyz[i * 3 + offset] = xyz[j * 3 + offset];
        xyz[j * 3 + offset] = value;
      }
      const moved = item[i];
      item[i++] = item[j];
      item[j--] = moved;
    }
    if (j < nth) low = i;
    if (nth < i) high = j;
  }
}

/** Arranges a range of points for `depth` levels of the tree. Points at one spot are put in order of their items. */
export function arrange(points: Points, start: number, end: number, depth: number): void {
  if (depth === 0 || end - start < 2) return;
  let axis = widestAxis(points, start, end, Math.ceil((end - start) / SAMPLE));
  if (axis < 0) axis = widestAxis(points, start, end, 1);
  if (axis < 0) {
    points.item.subarray(start, end).sort();
    return;
  }
  const middle = middleOf(start, end);
  selectNth(points, axis, start, end, middle);
  arrange(points, start, middle, depth - 1);
  arrange(points, middle, end, depth - 1);
}

/** Sets a box to hold a range of points; with `itemBoxes`, to hold the boxes of their items. */
export function boxRange(
  boxes: Float64Array,
  at: number,
  { xyz, item }: Points,
  start: number,
  end: number,
  itemBoxes?: Float64Array,
): void {
  clearBox(boxes, at);
  for (let point = start; point < end; point++) {
    if (itemBoxes) uniteBoxes(boxes, at, itemBoxes, item[point] * 6);
    else {
      for (let axis = 0; axis < 3; axis++) {
        const value = xyz[point * 3 + axis];
        if (value < boxes[at + axis]) boxes[at + axis] = value;
        if (value > boxes[at + axis + 3]) boxes[at + axis + 3] = value;
      }
    }
  }
}
