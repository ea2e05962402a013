/*
 * Points sorted by counting into cells of time, row and column. Rows, and columns, are cut so that each has as many points,
 * which makes cells small where points are dense. The cells of a row lie end to end, so a box is a few ranges.
 */
import { HALF_TURN } from "../../geometry/plane.js";
import { RADIANS_PER_UNIT } from "../../geometry/sphere.js";
import { shared } from "../../indexes/arrays.js";
import { checkCancelled } from "../task.js";
import type { Items } from "./items.js";

interface Axis {
  least: number;
  most: number;
  shift: number;
  /** By `(value - least) >>> shift`. */
  cellOf: Uint16Array;
  cells: number;
}

export interface PointGrid {
  x: Axis;
  y: Axis;
  firstMs: number;
  /** Of each stretch of time. */
  spanMs: number;
  stretches: number;
  /** Cell c has the points `starts[c]..starts[c + 1]`. */
  starts: Uint32Array;
  /** How many points share the average point's cell. */
  crowding: number;
  /** The item of each point. */
  item: Uint32Array;
}

export const GRID_BYTES_PER_POINT = 12;
const MOST_AXIS_BITS = 18;
const MOST_SAMPLES = 1 << 18;
const LEAST_POINTS_PER_STRETCH = 64;
/** A search pays for each row that it meets, and not for each column. */
const COLUMNS_PER_ROW = 4;

function rangeOf(values: Int32Array | Float64Array): [least: number, most: number] {
  let least = values[0];
  let most = least;
  for (let i = 1; i < values.length; i++) {
    if (values[i] < least) least = values[i];
    if (values[i] > most) most = values[i];
  }
  return [least, most];
}

function axisOf(values: Int32Array, cells: number): Axis {
  const [least, most] = rangeOf(values);
  const bits = Math.min(MOST_AXIS_BITS, Math.ceil(Math.log2(values.length + 1)));
  const shift = Math.max(0, Math.min(31, 32 - Math.clz32(most - least) - bits));
  const counts = new Uint32Array(((most - least) >>> shift) + 1);
  const stride = Math.ceil(values.length / MOST_SAMPLES) | 1;
  for (let i = 0; i < values.length; i += stride) counts[(values[i] - least) >>> shift]++;
  const [cellOf, samples] = [shared(Uint16Array, counts.length), Math.ceil(values.length / stride)];
  for (let step = 0, before = 0; step < counts.length; before += counts[step++])
    cellOf[step] = Math.min(cells - 1, (before * cells) / samples);
  return { least, most, shift, cellOf, cells };
}

function cellAt({ least, most, shift, cellOf }: Axis, value: number): number {
  return cellOf[(Math.max(least, Math.min(most, value)) - least) >>> shift];
}

type Cells = Omit<PointGrid, "starts" | "crowding" | "item">;

function stretchAt({ firstMs, spanMs, stretches }: Cells, timeMs: number): number {
  return stretches === 1 ? 0 : Math.max(0, Math.min(stretches - 1, Math.floor((timeMs - firstMs) / spanMs))) | 0;
}

/** The cell of each of the items start..end, or the nearest to it. */
export function cellsOf(grid: Cells, { lonE7, latE7, startMs }: Items, start: number, end: number): Uint32Array {
  const [{ x, y }, cells] = [grid, new Uint32Array(end - start)];
  for (let item = start; item < end; item++)
    cells[item - start] =
      (stretchAt(grid, startMs[item]) * y.cells + cellAt(y, latE7[item])) * x.cells + cellAt(x, lonE7[item]);
  return cells;
}

/** Turns counts into the ends of their cells, and gives the sum of their squares. */
function accumulate(counts: Uint32Array): number {
  let squares = 0;
  for (let cell = 0, end = 0; cell < counts.length; cell++) {
    squares += counts[cell] * counts[cell];
    end += counts[cell];
    counts[cell] = end;
  }
  return squares;
}

/** `items` are some points at instants. Searches will look so long before and after a time. */
export function gridPoints(items: Items, apartMs: number): PointGrid {
  const { count } = items;
  const [firstMs, lastMs] = rangeOf(items.startMs);
  const spanMs = Math.max(2 * apartMs + 1, ((lastMs - firstMs) * LEAST_POINTS_PER_STRETCH) / count);
  const stretches = Math.floor((lastMs - firstMs) / spanMs) + 1;
  const rows = Math.ceil(Math.sqrt(count / stretches / COLUMNS_PER_ROW));
  const [x, y] = [axisOf(items.lonE7, Math.min(0xffff, rows * COLUMNS_PER_ROW)), axisOf(items.latE7, rows)];
  const layout = { x, y, firstMs, spanMs, stretches };
  const cells = cellsOf(layout, items, 0, count);
  checkCancelled();
  const [starts, item] = [shared(Uint32Array, stretches * y.cells * x.cells + 1), shared(Uint32Array, count)];
  for (let i = 0; i < count; i++) starts[cells[i]]++;
  const crowding = accumulate(starts) / count;
  for (let i = count - 1; i >= 0; i--) item[--starts[cells[i]]] = i;
  return { ...layout, starts, crowding, item };
}

/** Lists the ranges of a grid's points that have all within some reach of a place and a time. */
export class GridWindow {
  /** Pairs of start and end. */
  ranges = new Int32Array(256);
  /** Whether the last reach took in every place of the grid. */
  isEverywhere = false;
  private readonly grid: PointGrid;
  private firstStretch = 0;
  private lastStretch = 0;

  constructor(grid: PointGrid) {
    this.grid = grid;
  }

  setTimes(fromMs: number, toMs: number): void {
    this.firstStretch = stretchAt(this.grid, fromMs);
    this.lastStretch = stretchAt(this.grid, toMs);
  }

  /** Fills `ranges`, and gives twice their number. `angle` is the reach on the unit sphere. */
  around(lonE7: number, latE7: number, cosLat: number, angle: number): number {
    const { x, y, starts } = this.grid;
    const reach = (angle / RADIANS_PER_UNIT + 2) * 1.000001;
    // The tangent of the widest difference in longitude is below the angle over this.
    const across = 2 * angle < cosLat ? reach / (cosLat - angle) : Infinity;
    const isRound = Math.abs(lonE7) + across > HALF_TURN;
    const firstColumn = isRound ? 0 : cellAt(x, lonE7 - across);
    const endColumn = isRound ? x.cells : cellAt(x, lonE7 + across) + 1;
    const firstRow = cellAt(y, latE7 - reach);
    const rows = cellAt(y, latE7 + reach) + 1 - firstRow;
    const length = 2 * rows * (this.lastStretch + 1 - this.firstStretch);
    if (length > this.ranges.length) this.ranges = new Int32Array(2 * length);
    const { ranges } = this;
    for (let stretch = this.firstStretch, at = 0; stretch <= this.lastStretch; stretch++) {
      for (let row = 0, cell = (stretch * y.cells + firstRow) * x.cells; row < rows; row++, cell += x.cells) {
        ranges[at++] = starts[cell + firstColumn];
        ranges[at++] = starts[cell + endColumn];
      }
    }
    this.isEverywhere = rows === y.cells && endColumn - firstColumn === x.cells;
    return length;
  }
}
