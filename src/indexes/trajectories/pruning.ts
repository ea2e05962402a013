// Which objects a query about some places has to read.
import { type Box, HALF_TURN } from "../../geometry/plane.js";
import { lowerBound } from "../arrays.js";
import { timeAt } from "./columns.js";
import { runsAround } from "./directory.js";
import { RUN_BITS } from "./packed/bits.js";
import { endRowOf, firstRunOf, lastRunOf, objectSpan, type Slice } from "./slice.js";

/** Whether the box around two runs meets one of some boxes, or may hold a step across the antimeridian. */
function meets(boxes: readonly Box[], a: Int32Array, aRun: number, b: Int32Array, bRun: number): boolean {
  const west = Math.min(a[4 * aRun], b[4 * bRun]);
  const south = Math.min(a[4 * aRun + 1], b[4 * bRun + 1]);
  const east = Math.max(a[4 * aRun + 2], b[4 * bRun + 2]);
  const north = Math.max(a[4 * aRun + 3], b[4 * bRun + 3]);
  for (const box of boxes)
    if (west <= box.east && south <= box.north && east >= box.west && north >= box.south) return true;
  return east - west > HALF_TURN;
}

/** Marks at least the objects that have a fix of a slice in one of the boxes, or with `withSteps`, a step within the slice. */
export function markObjectsIn(slice: Slice, boxes: readonly Box[], withSteps: boolean, marks: Uint8Array): void {
  const { objects, rowStart, runBoxes } = slice;
  const directory = slice.isPacked ? slice.directory : undefined;
  if (!directory) {
    for (let entry = 0; entry < objects.length; entry++) {
      const [first, last] = [firstRunOf(slice, entry), lastRunOf(slice, entry)];
      for (let run = first; run <= last && marks[objects[entry]] === 0; run++)
        if (meets(boxes, runBoxes, run, runBoxes, withSteps && run > first ? run - 1 : run)) marks[objects[entry]] = 1;
    }
    return;
  }
  for (const box of boxes) {
    const one = [box];
    runsAround(directory, box, (start, end) => {
      for (let at = start; at < end; at++) {
        const run = directory.runs[at];
        // The run before may be another object's, which only makes the box larger than it need be.
        if (meets(one, runBoxes, run, runBoxes, withSteps && run > 0 ? run - 1 : run))
          marks[objects[lowerBound(rowStart, (run << RUN_BITS) + 1) - 1]] = 1;
      }
    });
  }
}

/** Marks at least the objects whose step from one slice to another may meet one of the boxes. */
export function markStepsBetween(slices: readonly Slice[], boxes: readonly Box[], marks: Uint8Array): void {
  if (slices.length < 2) return;
  const inOrder = slices.toSorted((a, b) => a.minMs - b.minMs);
  const [lastSlice, lastEntry] = [new Int32Array(objectSpan(slices)).fill(-1), new Uint32Array(objectSpan(slices))];
  for (const [index, slice] of inOrder.entries()) {
    for (let entry = 0; entry < slice.objects.length; entry++) {
      const object = slice.objects[entry];
      const [before, its] = [lastSlice[object], lastEntry[object]];
      lastSlice[object] = index;
      lastEntry[object] = entry;
      if (before < 0 || marks[object]) continue;
      const earlier = inOrder[before];
      const isTangled =
        slice.floorMs > slice.minMs ||
        (earlier.maxMs > slice.minMs &&
          timeAt(earlier, endRowOf(earlier, its) - 1) > timeAt(slice, slice.rowStart[entry]));
      if (
        isTangled ||
        meets(boxes, earlier.runBoxes, lastRunOf(earlier, its), slice.runBoxes, firstRunOf(slice, entry))
      )
        marks[object] = 1;
    }
  }
}
