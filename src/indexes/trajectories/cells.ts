import type { Box } from "../../geometry/plane.js";
import { lowerBound, shared, sharedCopy } from "../arrays.js";
import { encodeBitmap, unionOfBitmaps } from "./bitmaps.js";
import type { CellIndex, Slice } from "./slice.js";

const FINEST_SHIFT = 16;
const FIXES_PER_MEMBERSHIP = 48;
const FIXES_PER_CELL = 1024;

function cellKey(column: number, row: number): number {
  return (row + 0x8000) * 0x10000 + column + 0x8000;
}

/** Cells are as fine as they can be while the bitmaps stay a small share of the slice. */
export function indexCells(slice: Slice): CellIndex {
  let shift = finestAffordableShift(slice);
  let members = gatherMembers(slice, shift);
  for (; members.size > 64 + slice.count / FIXES_PER_CELL; shift++) members = coarsen(members);

  const keys = Uint32Array.from(members.keys()).sort();
  const encoded = Array.from(keys, (key) => encodeBitmap(Uint32Array.from(members.get(key) as number[])));
  const starts = shared(Uint32Array, keys.length + 1);
  for (const [cell, bitmap] of encoded.entries()) starts[cell + 1] = starts[cell] + bitmap.length;
  const bytes = shared(Uint8Array, starts[keys.length]);
  for (const [cell, bitmap] of encoded.entries()) bytes.set(bitmap, starts[cell]);
  return { shift, keys: sharedCopy(keys), starts, bytes };
}

function finestAffordableShift({ lonE7, latE7, rowStart, count }: Slice): number {
  // A step changes cell at every shift below the highest bit in which its ends differ.
  const stepsByBits = new Uint32Array(33);
  for (let entry = 0; entry + 1 < rowStart.length; entry++) {
    for (let row = rowStart[entry] + 1, end = rowStart[entry + 1]; row < end; row++) {
      stepsByBits[32 - Math.clz32((lonE7[row] ^ lonE7[row - 1]) | (latE7[row] ^ latE7[row - 1]))]++;
    }
  }
  let shift = 30;
  let changes = stepsByBits[32] + stepsByBits[31];
  while (shift > FINEST_SHIFT && changes + stepsByBits[shift] <= count / FIXES_PER_MEMBERSHIP) {
    changes += stepsByBits[shift--];
  }
  return shift;
}

function gatherMembers({ lonE7, latE7, objects, rowStart }: Slice, shift: number): Map<number, number[]> {
  const members = new Map<number, number[]>();
  for (let entry = 0; entry < objects.length; entry++) {
    for (let start = rowStart[entry], row = start, end = rowStart[entry + 1]; row < end; row++) {
      if (row > start && ((lonE7[row] ^ lonE7[row - 1]) | (latE7[row] ^ latE7[row - 1])) >> shift === 0) continue;
      const key = cellKey(lonE7[row] >> shift, latE7[row] >> shift);
      const list = members.get(key);
      if (!list) members.set(key, [objects[entry]]);
      else if (list[list.length - 1] !== objects[entry]) list.push(objects[entry]);
    }
  }
  return members;
}

function coarsen(members: Map<number, number[]>): Map<number, number[]> {
  const coarser = new Map<number, number[]>();
  for (const [key, objects] of members) {
    const parent = cellKey(((key & 0xffff) - 0x8000) >> 1, ((key >>> 16) - 0x8000) >> 1);
    coarser.set(parent, coarser.get(parent)?.concat(objects) ?? objects);
  }
  return coarser;
}

/** Ascending: at least the objects of a slice that have a fix in one of the boxes. */
export function objectsNear(slice: Slice, boxes: readonly Box[]): Uint32Array {
  if (!slice.cells) return objectsWithRunNear(slice, boxes);
  const { shift, keys, starts, bytes } = slice.cells;
  const touched = new Set<number>();
  for (const { west, south, east, north } of boxes) {
    const end = lowerBound(keys, cellKey(east >> shift, north >> shift) + 1);
    for (let cell = lowerBound(keys, cellKey(west >> shift, south >> shift)); cell < end; cell++) {
      const column = (keys[cell] & 0xffff) - 0x8000;
      if (column >= west >> shift && column <= east >> shift) touched.add(cell);
    }
    // So wide a union costs more than it prunes.
    if (touched.size > 16 + keys.length / 4) return slice.objects;
  }
  return unionOfBitmaps(Array.from(touched, (cell) => bytes.subarray(starts[cell], starts[cell + 1])));
}

/** A stream always has young slices without cells. To take all their objects would undo what the others prune. */
function objectsWithRunNear({ objects, runStart, runBoxes }: Slice, boxes: readonly Box[]): Uint32Array {
  return objects.filter((_, entry) => {
    for (let at = runStart[entry] * 4; at < runStart[entry + 1] * 4; at += 4) {
      for (const { west, south, east, north } of boxes) {
        if (runBoxes[at] <= east && runBoxes[at + 1] <= north && runBoxes[at + 2] >= west && runBoxes[at + 3] >= south)
          return true;
      }
    }
    return false;
  });
}
