import type { FixBatch } from "../indexes/trajectories/columns.js";

export const MOVE_BYTES = 24;

/** The fixes of a batch that moved their object on, in the order applied, each with the fix before it. */
export class Moves {
  count = 0;
  readonly batch: FixBatch;
  readonly row: Uint32Array;
  readonly object: Uint32Array;
  /** -Infinity for an object's first fix. */
  readonly fromMs: Float64Array;
  readonly fromLonE7: Int32Array;
  readonly fromLatE7: Int32Array;
  /** By object: its rows, in time order. Made when first needed. */
  private rowsOf: Map<number, number[]> | undefined;

  constructor(batch: FixBatch, capacity: number) {
    this.batch = batch;
    this.row = new Uint32Array(capacity);
    this.object = new Uint32Array(capacity);
    this.fromMs = new Float64Array(capacity);
    this.fromLonE7 = new Int32Array(capacity);
    this.fromLatE7 = new Int32Array(capacity);
  }

  add(row: number, object: number, fromMs: number, fromLonE7: number, fromLatE7: number): void {
    const move = this.count++;
    this.row[move] = row;
    this.object[move] = object;
    this.fromMs[move] = fromMs;
    this.fromLonE7[move] = fromLonE7;
    this.fromLatE7[move] = fromLatE7;
  }

  rowAt(object: number, timeMs: number): number | undefined {
    if (!this.rowsOf) {
      this.rowsOf = new Map();
      for (let move = 0; move < this.count; move++)
        if (!this.rowsOf.get(this.object[move])?.push(this.row[move]))
          this.rowsOf.set(this.object[move], [this.row[move]]);
    }
    const [rows = [], { time }] = [this.rowsOf.get(object), this.batch];
    for (let low = 0, high = rows.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (time[rows[middle]] === timeMs) return rows[middle];
      if (time[rows[middle]] < timeMs) low = middle + 1;
      else high = middle;
    }
    return undefined;
  }

  only(moves: readonly number[]): Moves {
    const some = new Moves(this.batch, moves.length);
    for (const move of moves)
      some.add(this.row[move], this.object[move], this.fromMs[move], this.fromLonE7[move], this.fromLatE7[move]);
    return some;
  }
}
