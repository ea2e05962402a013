/*
 * From cells to the runs in them: the paper's index of partial trajectories. A run is filed once, with the step that leads
 * into it, under the cell of its south-west corner, at the finest level whose cells are as large as its box.
 */
import { type Box, HALF_TURN } from "../../geometry/plane.js";
import { gather, lowerBound, radixOrder, sharedCopy } from "../arrays.js";
import { RUN_BITS, widthOf } from "./packed/bits.js";

/** Part of the storage format. */
export interface RunDirectory {
  /** `keyOf` each cell that has runs, ascending. Cell c has `runs[starts[c]..starts[c + 1]]`. */
  keys: Uint32Array;
  starts: Uint32Array;
  runs: Uint32Array;
}

/** The finest cells are 2^18 units, or about 3 km, wide. Each level's are four times as wide, and the last has one. */
const [FINEST_SHIFT, AXIS_BITS, LAST_LEVEL] = [18, 14, 7];

const cellOf = (coordinate: number, level: number): number =>
  level === LAST_LEVEL ? 0 : (coordinate + 2 ** 31) >>> (FINEST_SHIFT + 2 * level);
const keyOf = (level: number, row: number, column: number): number =>
  (((level << AXIS_BITS) | row) << AXIS_BITS) | column;

/** `x` and `y` have the fixes of all runs, end to end. */
export function indexRuns(
  boxes: Int32Array,
  rowStart: Uint32Array,
  lengths: Uint8Array,
  x: Int32Array,
  y: Int32Array,
): RunDirectory {
  const keys = new Uint32Array(lengths.length);
  for (let run = 0, first = 0, entry = 0; run < lengths.length; first += lengths[run++]) {
    const isFirst = rowStart[entry] === run << RUN_BITS;
    const before = isFirst ? first : first - 1;
    if (isFirst) entry++;
    const west = Math.min(boxes[4 * run], x[before]);
    const south = Math.min(boxes[4 * run + 1], y[before]);
    const width = Math.max(boxes[4 * run + 2], x[before]) - west;
    const size = Math.max(width, Math.max(boxes[4 * run + 3], y[before]) - south);
    // So wide a box may hold a step that goes the other way round the Earth.
    const level = width > HALF_TURN ? LAST_LEVEL : Math.max(0, (widthOf(size) - FINEST_SHIFT + 1) >> 1);
    keys[run] = keyOf(level, cellOf(south, level), cellOf(west, level));
  }
  const order = radixOrder(keys, keys.length);
  const starts = order.map((_, at) => at).filter((at) => at === 0 || keys[order[at]] !== keys[order[at - 1]]);
  const ends = sharedCopy(starts, starts.length + 1);
  ends[starts.length] = order.length;
  return {
    keys: gather(
      keys,
      starts.map((at) => order[at]),
    ),
    starts: ends,
    runs: sharedCopy(order),
  };
}

/** Calls `onRuns` with parts of `runs` that together have at least every run that meets a box. */
export function runsAround(
  { keys, starts }: RunDirectory,
  box: Box,
  onRuns: (start: number, end: number) => void,
): void {
  for (let level = 0; level <= LAST_LEVEL; level++) {
    // A run reaches into the next cell at most.
    const [firstColumn, lastColumn] = [Math.max(0, cellOf(box.west, level) - 1), cellOf(box.east, level)];
    for (let row = Math.max(0, cellOf(box.south, level) - 1), last = cellOf(box.north, level); row <= last; ) {
      const first = lowerBound(keys, keyOf(level, row, firstColumn));
      const end = lowerBound(keys, keyOf(level, row, lastColumn) + 1, first);
      if (end > first) onRuns(starts[first], starts[end]);
      // Rows that have no cell are passed over.
      row = Math.max(row + 1, end < keys.length ? (keys[end] >>> AXIS_BITS) - (level << AXIS_BITS) : Infinity);
    }
  }
}
