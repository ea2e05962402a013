import { withRoom } from "../arrays.js";
import { type Cell, EMPTY, isNode, offsetOf, ROOT_CORNER, ROOT_SHIFT } from "./arena.js";
import { block } from "./locator.js";
import type { GridReader } from "./reader.js";

/** Stands where a box is not known to lie within one set. It equals no cell. */
export const MIXED: Cell = -1;

/*
 * A tile sums up one level 0 cell in 20 words: three sets, the cell of the grid itself, and then 16 rows
 * of 16 two-bit codes that say which of those four holds for each part of it. A layer's tiles fit the
 * processor's cache where its grid does not, so most fixes never touch the grid.
 */
const TILE_BITS = 4;
const TILE_CELL = 3;
const TILE_CODES = 4;
const TILE_WORDS = TILE_CODES + (1 << TILE_BITS);
/** An entry is a tile's offset, above this many bits of clearance. */
const CLEARANCE_BITS = 6;
const MOST_CLEARANCE = (1 << CLEARANCE_BITS) - 1;

const { rows: blockRows, cells: blockCells } = block;

/** One level of the grid, laid out flat over the layer's extent. Beyond the table there is no fence. */
export class LevelZero {
  /** Cells are 2^shift wide. */
  readonly shift: number;
  private readonly firstColumn: number;
  private readonly firstRow: number;
  private readonly columns: number;
  private readonly rows: number;
  /** A cell's clearance is the side of the largest square from it north-east that lies within one set. */
  private readonly entries: Int32Array;
  /** The tile at 0 is all empty. */
  private tiles = new Int32Array(TILE_WORDS);
  private tileWords = TILE_WORDS;
  private readonly tileOfCell = new Map<Cell, number>([[EMPTY, 0]]);

  constructor(reader: GridReader, epoch: number, maxCells: number) {
    const { box, roots } = reader.snapshot;
    const [west, south, east, north] = box.west <= box.east ? [box.west, box.south, box.east, box.north] : [0, 0, 0, 0];
    const span = (low: number, high: number, shift: number): number => (high >> shift) - (low >> shift) + 1;
    let shift = 8;
    while (shift < 30 && span(west, east, shift) * span(south, north, shift) > maxCells) shift += 2;
    this.shift = shift;
    this.firstColumn = west >> shift;
    this.firstRow = south >> shift;
    this.columns = span(west, east, shift);
    this.rows = span(south, north, shift);
    this.entries = new Int32Array(this.columns * this.rows);
    this.paint(
      reader.words,
      roots[epoch],
      (ROOT_CORNER >> shift) - this.firstColumn,
      (ROOT_CORNER >> shift) - this.firstRow,
      ROOT_SHIFT,
    );
    this.measureClearance();
    this.tileOfCell.clear();
  }

  get bytes(): number {
    return this.entries.byteLength + this.tiles.byteLength;
  }

  private tileAt(x: number, y: number): number {
    const column = (x >> this.shift) - this.firstColumn;
    const row = (y >> this.shift) - this.firstRow;
    const isWithin = (column | row | (this.columns - 1 - column) | (this.rows - 1 - row)) >= 0;
    return isWithin ? this.entries[Math.imul(row, this.columns) + column] >> CLEARANCE_BITS : 0;
  }

  /** The set that holds a point if its tile knows; else the node of level 0, or the leaf, that does. */
  cellAt(x: number, y: number): Cell {
    const { tiles } = this;
    const tile = this.tileAt(x, y);
    const shift = this.shift - TILE_BITS;
    return tiles[tile + ((tiles[tile + TILE_CODES + ((y >> shift) & 15)] >> ((x >> shift) << 1)) & 3)];
  }

  /**
   * Adds to the locator's block, which has `points`, the index and `cellAt` of each of some places whose cell is no set, or
   * another set than the one before it. Gives the block's new size.
   */
  sift(x: Int32Array, y: Int32Array, count: number, points: number, cellBefore: Cell): number {
    // The fields are held in registers, and each `| 0` spares a check for overflow.
    const { entries, tiles, firstColumn, firstRow, columns } = this;
    const lastColumn = (columns - 1) | 0;
    const lastLine = (this.rows - 1) | 0;
    const fineShift = (this.shift - TILE_BITS) | 0;
    let before = cellBefore | 0;
    let point = points | 0;
    for (let from = 0; from < (count | 0); from = (from + 1) | 0) {
      const fineX = x[from] >> fineShift;
      const fineY = y[from] >> fineShift;
      const column = ((fineX >> TILE_BITS) - firstColumn) | 0;
      const line = ((fineY >> TILE_BITS) - firstRow) | 0;
      const isWithin = (column | line | (lastColumn - column) | (lastLine - line)) >= 0;
      const tile = isWithin ? entries[(Math.imul(line, columns) + column) | 0] >> CLEARANCE_BITS : 0;
      const codes = tiles[(tile + TILE_CODES + (fineY & 15)) | 0];
      const cell = tiles[(tile + ((codes >> (fineX << 1)) & 3)) | 0];
      const differs = cell ^ before;
      blockRows[point] = from;
      blockCells[point] = before = cell;
      point = (point + ((differs | (0 - differs) | cell) >>> 31)) | 0;
    }
    return point;
  }

  /** The one set that holds all of a box, or MIXED. */
  setOver(west: number, south: number, east: number, north: number): Cell {
    const { shift, columns, rows } = this;
    const column = (west >> shift) - this.firstColumn;
    const row = (south >> shift) - this.firstRow;
    const lastColumn = (east >> shift) - this.firstColumn;
    const lastRow = (north >> shift) - this.firstRow;
    if ((column | row | (columns - 1 - column) | (rows - 1 - row)) < 0) {
      return lastColumn < 0 || lastRow < 0 || column >= columns || row >= rows ? EMPTY : MIXED;
    }
    const entry = this.entries[Math.imul(row, columns) + column];
    const clearance = entry & MOST_CLEARANCE;
    const fits = ((lastColumn - column - clearance) & (lastRow - row - clearance)) >> 31;
    // Where it does not fit, this reads the tile at 0 and gives MIXED, without a branch.
    return this.tiles[(entry >> CLEARANCE_BITS) & fits] | ~fits;
  }

  private paint(words: Int32Array, cell: Cell, column: number, row: number, shift: number): void {
    const side = 1 << (shift - this.shift);
    if (cell === EMPTY || column >= this.columns || row >= this.rows || column + side <= 0 || row + side <= 0) return;
    if (isNode(cell) && side > 1) {
      for (let child = 0, quarter = side >> 2; child < 16; child++) {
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
    const entry = (isNode(cell) ? this.tileOfNode(words, cell) : this.plainTile(cell)) << CLEARANCE_BITS;
    const first = Math.max(0, column);
    const end = Math.min(this.columns, column + side);
    for (let y = Math.max(0, row); y < Math.min(this.rows, row + side); y++) {
      for (let at = y * this.columns + first; at < y * this.columns + end; at++) this.entries[at] = entry;
    }
  }

  private newTile(cell: Cell): number {
    const tile = this.tileWords;
    this.tileWords += TILE_WORDS;
    this.tiles = withRoom(this.tiles, this.tileWords);
    this.tiles[tile] = this.tiles[tile + TILE_CELL] = cell;
    return tile;
  }

  private plainTile(cell: Cell): number {
    const tile = this.tileOfCell.get(cell) ?? this.newTile(cell);
    this.tileOfCell.set(cell, tile);
    return tile;
  }

  private tileOfNode(words: Int32Array, node: Cell): number {
    const tile = this.newTile(node);
    const { tiles } = this;
    let sets = 0;
    const codeOf = (cell: Cell): number => {
      if (cell < 0) return TILE_CELL;
      for (let code = 0; code < sets; code++) if (tiles[tile + code] === cell) return code;
      if (sets < TILE_CELL) tiles[tile + sets] = cell;
      return sets < TILE_CELL ? sets++ : TILE_CELL;
    };
    // Sets that fill a whole child are the commonest, so they get their codes first.
    for (let child = 0; child < 16; child++) codeOf(words[offsetOf(node) + child]);
    for (let child = 0; child < 16; child++) {
      const cell = words[offsetOf(node) + child];
      for (let row = 0; row < 4; row++) {
        let codes = codeOf(cell) * 0b01010101;
        if (isNode(cell)) {
          const at = offsetOf(cell) + row * 4;
          codes =
            codeOf(words[at]) |
            (codeOf(words[at + 1]) << 2) |
            (codeOf(words[at + 2]) << 4) |
            (codeOf(words[at + 3]) << 6);
        }
        tiles[tile + TILE_CODES + (child >> 2) * 4 + row] |= codes << ((child & 3) * 8);
      }
    }
    return tile;
  }

  private measureClearance(): void {
    const { entries, tiles, columns, rows } = this;
    for (let row = rows - 1; row >= 0; row--) {
      for (let column = columns - 1, at = row * columns + column; column >= 0; column--, at--) {
        const own = entries[at];
        if (tiles[(own >> CLEARANCE_BITS) + TILE_CELL] < 0) continue;
        let least = 0;
        if (row + 1 < rows && column + 1 < columns) {
          // A neighbour with another tile differs above the bits of clearance, which makes this large.
          const east = entries[at + 1] ^ own;
          const north = entries[at + columns] ^ own;
          const northEast = entries[at + columns + 1] ^ own;
          if ((east | north | northEast) <= MOST_CLEARANCE)
            least = Math.min(MOST_CLEARANCE - 1, east, north, northEast);
        }
        entries[at] = own | (least + 1);
      }
    }
  }
}

const MOST_CELLS = 1 << 19;
const KEPT_SNAPSHOTS = 4;

/** This thread's tables for the snapshots that it scanned last. */
const recent = new Map<string, { maxCells: number; tables: LevelZero[] }>();

/** The tables of a snapshot by epoch, each made on first use, and no larger than `fixes` look-ups repay. */
export function levelZeroTables(reader: GridReader, fixes: number): (epoch: number) => LevelZero {
  const { key, roots } = reader.snapshot;
  const maxCells = 2 ** Math.ceil(Math.log2(Math.max(16, Math.min(fixes / 32, MOST_CELLS) / Math.sqrt(roots.length))));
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
