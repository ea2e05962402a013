import type { GridSnapshot } from "./grid.js";
import { type LevelZero, levelZeroTables } from "./level-zero.js";
import { Locator } from "./locator.js";
import { GridReader } from "./reader.js";

/** The table grows with its use, up to a size that is still made without holding up writes. */
const LEAST_MOVES_FOR_TABLE = 1 << 7;
const MOST_MOVES_FOR_TABLE = 1 << 19;
/** A layer that has stood still for so many moves is taken to serve this many. */
const MOVES_OF_STEADY_LAYER = 1 << 23;

/** One snapshot of a grid, as all the watches on its layer look up fixes in it. */
export class LiveGrid {
  readonly reader: GridReader;
  readonly locator: Locator;
  private table: LevelZero | undefined;
  private moves = 0;
  private nextTableAt = LEAST_MOVES_FOR_TABLE;

  constructor(snapshot: GridSnapshot) {
    this.reader = new GridReader(snapshot);
    this.locator = new Locator(this.reader);
  }

  get bytes(): number {
    return this.table?.bytes ?? 0;
  }

  /** A shortcut past the top of the grid, for jumps among steady fences, once enough moves have come to repay it. */
  tableFor(moves: number): LevelZero | undefined {
    this.moves += moves;
    if (this.moves >= this.nextTableAt && this.reader.snapshot.roots.length === 1) {
      const isSteady = this.moves >= MOST_MOVES_FOR_TABLE;
      this.table = levelZeroTables(this.reader, isSteady ? MOVES_OF_STEADY_LAYER : this.moves)(0);
      this.nextTableAt = isSteady ? Infinity : 4 * this.nextTableAt;
    }
    return this.table;
  }
}
