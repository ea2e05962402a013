import { type Cell, EMPTY, isNode, offsetOf, ROOT_CORNER, ROOT_SHIFT } from "./arena.js";
import type { GridReader } from "./reader.js";

/** Stands where a box is not known to lie within one set. It equals no cell. */
export const MIXED: Cell = -1;

/**
 * One level of the grid, laid out flat over the layer's extent, so that a scan finds a cell with one
 * look-up in place of a descent. Beyond the table there is no fence.
 */
export class LevelZero {
  /** Cells are 2^shift wide. */
  readonly shift: number;
  readonly firstColumn: number;
  readonly firstRow: number;
  readonly columns: number;
  readonly rows: number;
  readonly cells: Int32Array;
  /** The side, in cells, of the largest square from each cell north-east that lies within one set. */
  readonly clearance: Uint8Array;

  constructor(reader: GridReader, epoch: number, maxCells: number) {
    const { box, roots } = reader.snapshot;
    const [west, south, east, north] = box.west <= box.east ? [box.west, box.south, box.east, box.north] : [0, 0, 0, 0];
    const span = (low: number, high: number, shift: number): number => (high >> shift) - (low >> shift) + 1;
    let shift = 4;
    while (shift < 30 && span(west, east, shift) * span(south, north, shift) > maxCells) shift += 2;
    this.shift = shift;
    this.firstColumn = west >> shift;
    this.firstRow = south >> shift;
    this.columns = span(west, east, shift);
    this.rows = span(south, north, shift);
    this.cells = new Int32Array(this.columns * this.rows);
    this.clearance = new Uint8Array(this.cells.length);
    this.paint(
      reader.words,
      roots[epoch],
      ROOT_CORNER / 2 ** shift - this.firstColumn,
      ROOT_CORNER / 2 ** shift - this.firstRow,
      ROOT_SHIFT,
    );
    this.measureClearance();
  }

  /** A set, or else the node or leaf (of any width) that holds the point. */
  cellAt(x: number, y: number): Cell {
    const column = (x >> this.shift) - this.firstColumn;
    const row = (y >> this.shift) - this.firstRow;
    return column >>> 0 < this.columns && row >>> 0 < this.rows ? this.cells[row * this.columns + column] : EMPTY;
  }

  /** The one set that holds all of a box, or MIXED. */
  setOver(west: number, south: number, east: number, north: number): Cell {
    const { shift, columns, rows } = this;
    const column = (west >> shift) - this.firstColumn;
    const row = (south >> shift) - this.firstRow;
    const lastColumn = (east >> shift) - this.firstColumn;
    const lastRow = (north >> shift) - this.firstRow;
    if (column >>> 0 >= columns || row >>> 0 >= rows) {
      return lastColumn < 0 || lastRow < 0 || column >= columns || row >= rows ? EMPTY : MIXED;
    }
    const at = row * columns + column;
    const clearance = this.clearance[at];
    return clearance > lastColumn - column && clearance > lastRow - row ? this.cells[at] : MIXED;
  }

  private paint(words: Int32Array, cell: Cell, column: number, row: number, shift: number): void {
    const side = 2 ** (shift - this.shift);
    if (cell === EMPTY || column >= this.columns || row >= this.rows || column + side <= 0 || row + side <= 0) return;
    if (isNode(cell) && side > 1) {
      for (let child = 0; child < 16; child++) {
        const quarter = side / 4;
        this.paint(
          words,
          words[offsetOf(cell) + child],
          column + (child & 3) * quarter,
          row + (child >> 2) * quarter,
          shift - 2,
        );
      }
      return;
    }
    const first = Math.max(0, column);
    const end = Math.min(this.columns, column + side);
    for (let y = Math.max(0, row); y < Math.min(this.rows, row + side); y++) {
      for (let at = y * this.columns + first; at < y * this.columns + end; at++) this.cells[at] = cell;
    }
  }

  private measureClearance(): void {
    const { cells, clearance, columns, rows } = this;
    for (let row = rows - 1; row >= 0; row--) {
      for (let column = columns - 1, at = row * columns + column; column >= 0; column--, at--) {
        const cell = cells[at];
        if (cell < 0) continue;
        const above = at + columns;
        const grows =
          row + 1 < rows &&
          column + 1 < columns &&
          cells[at + 1] === cell &&
          cells[above] === cell &&
          cells[above + 1] === cell;
        clearance[at] = grows ? Math.min(254, clearance[at + 1], clearance[above], clearance[above + 1]) + 1 : 1;
      }
    }
  }
}

const MOST_CELLS = 1 << 22;
const KEPT_SNAPSHOTS = 4;

/** This thread's tables for the snapshots that it scanned last. */
const recent = new Map<string, { maxCells: number; tables: LevelZero[] }>();

/** The tables of a snapshot by epoch, each made on first use, and no larger than `fixes` look-ups repay. */
export function levelZeroTables(reader: GridReader, fixes: number): (epoch: number) => LevelZero {
  const { key, roots } = reader.snapshot;
  const maxCells = 4 ** Math.ceil(Math.log2(Math.max(16, Math.min(fixes / 4, MOST_CELLS) / roots.length)) / 2);
  const known = recent.get(key);
  const entry = known && known.maxCells >= maxCells ? known : { maxCells, tables: [] };
  recent.delete(key);
  recent.set(key, entry);
  if (recent.size > KEPT_SNAPSHOTS) recent.delete(recent.keys().next().value as string);
  return (epoch) => {
    entry.tables[epoch] ??= new LevelZero(reader, epoch, entry.maxCells);
    return entry.tables[epoch];
  };
}
