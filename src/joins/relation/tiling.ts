import { type Box, emptyBox, extendBox } from "../../geometry/plane.js";
import { sharedCopy } from "../../indexes/arrays.js";
import { boxAt, type Items } from "../sources/items.js";

/** Bins in space: a regular grid over the items' extent, whose crowded cells may be the roots of quadtrees. */
export interface Tiling {
  kind: "one bin" | "regular grid" | "quadtree";
  /** How many items share the average item's cell of the regular grid. */
  crowding: number;
  extent: Box;
  shift: number;
  columns: number;
  bins: number;
  /** The grid's cells, then the quadtrees' nodes. Each is a bin, or ~ the index of four children. */
  cells: Int32Array;
}

const ITEMS_PER_BIN = 32;
/** Data counts as skewed when its cells are this many times as crowded as even data would make them. */
const SKEW = 4;
const SAMPLE = 1 << 19;

export const ONE_BIN: Tiling = {
  kind: "one bin",
  crowding: 0,
  extent: emptyBox(),
  shift: 31,
  columns: 1,
  bins: 1,
  cells: Int32Array.of(0),
};

/** No bin is narrower than `leastWidth`, nor than a typical item, or items and probes would each meet many. */
export function tile(items: Items, leastWidth: number, forced?: Tiling["kind"]): Tiling {
  const extent = emptyBox();
  const stride = Math.ceil(items.count / SAMPLE);
  const [xs, ys, widths] = [0, 0, 0].map(() => new Float64Array(Math.ceil(items.count / stride)));
  for (let item = 0; item < items.count; item++) {
    const { west, south, east, north } = boxAt(items, item);
    extendBox(extent, west, south, east, north);
    if (item % stride !== 0) continue;
    xs[item / stride] = Math.floor((west + east) / 2);
    ys[item / stride] = Math.floor((south + north) / 2);
    widths[item / stride] = Math.max(east - west, north - south);
  }
  const finest = Math.min(
    30,
    Math.ceil(Math.log2(Math.max(1, leastWidth, items.shapes ? widths.sort()[widths.length >> 1] : 0))),
  );
  const across = (low: number, high: number, shift: number): number => (high >> shift) - (low >> shift) + 1;
  const cellsAt = (shift: number): number =>
    across(extent.west, extent.east, shift) * across(extent.south, extent.north, shift);
  let shift = finest;
  while (shift < 30 && cellsAt(shift) > 4 + items.count / ITEMS_PER_BIN) shift++;
  const grid = { extent, shift, columns: across(extent.west, extent.east, shift) };

  const members: number[][] = Array.from({ length: cellsAt(shift) }, () => []);
  for (let point = 0; point < xs.length; point++) members[cellOf(grid, xs[point], ys[point])].push(point);
  const crowding = Math.round((members.reduce((sum, { length }) => sum + length * length, 0) * stride) / xs.length);
  const kind = forced ?? (crowding > SKEW * ITEMS_PER_BIN && shift > finest ? "quadtree" : "regular grid");
  if (kind === "regular grid")
    return { ...grid, kind, crowding, bins: members.length, cells: sharedCopy(Int32Array.from(members.keys())) };

  const cells: number[] = new Array(members.length).fill(0);
  let bins = 0;
  const split = (cell: number, points: number[], cellShift: number): void => {
    const isOneSpot = points.every((point) => xs[point] === xs[points[0]] && ys[point] === ys[points[0]]);
    if (points.length * stride <= (forced ? 1 : ITEMS_PER_BIN) || cellShift <= finest || isOneSpot) {
      cells[cell] = bins++;
      return;
    }
    const quarters: number[][] = [[], [], [], []];
    for (const point of points) quarters[quarterOf(xs[point], ys[point], cellShift - 1)].push(point);
    const first = cells.push(0, 0, 0, 0) - 4;
    cells[cell] = ~first;
    for (const [quarter, own] of quarters.entries()) split(first + quarter, own, cellShift - 1);
  };
  for (const [cell, points] of members.entries()) split(cell, points, shift);
  return { ...grid, kind, crowding, bins, cells: sharedCopy(Int32Array.from(cells)) };
}

function cellOf(
  { extent, shift, columns }: Pick<Tiling, "extent" | "shift" | "columns">,
  x: number,
  y: number,
): number {
  return ((y >> shift) - (extent.south >> shift)) * columns + (x >> shift) - (extent.west >> shift);
}

function quarterOf(x: number, y: number, shift: number): number {
  return ((y >> shift) & 1) * 2 + ((x >> shift) & 1);
}

/** The bin of a point within the extent. */
export function binAt(tiling: Tiling, x: number, y: number): number {
  let cell = tiling.cells[cellOf(tiling, x, y)];
  for (let shift = tiling.shift - 1; cell < 0; shift--) cell = tiling.cells[~cell + quarterOf(x, y, shift)];
  return cell;
}

/** Writes the bins that a box meets to `bins`, and says how many. */
export function binsOver(tiling: Tiling, box: Box, bins: number[]): number {
  const { extent, shift } = tiling;
  const lastColumn = Math.min(box.east, extent.east) >> shift;
  const lastRow = Math.min(box.north, extent.north) >> shift;
  let count = 0;
  for (let row = Math.max(box.south, extent.south) >> shift; row <= lastRow; row++) {
    for (let column = Math.max(box.west, extent.west) >> shift; column <= lastColumn; column++) {
      count = binsUnder(
        tiling.cells,
        tiling.cells[cellOf(tiling, column << shift, row << shift)],
        column,
        row,
        shift,
        box,
        bins,
        count,
      );
    }
  }
  return count;
}

function binsUnder(
  cells: Int32Array,
  cell: number,
  column: number,
  row: number,
  shift: number,
  box: Box,
  bins: number[],
  before: number,
): number {
  if (cell >= 0) {
    bins[before] = cell;
    return before + 1;
  }
  const half = shift - 1;
  let count = before;
  for (let y = Math.max(2 * row, box.south >> half); y <= 2 * row + 1 && y <= box.north >> half; y++) {
    for (let x = Math.max(2 * column, box.west >> half); x <= 2 * column + 1 && x <= box.east >> half; x++) {
      count = binsUnder(cells, cells[~cell + (y & 1) * 2 + (x & 1)], x, y, half, box, bins, count);
    }
  }
  return count;
}
