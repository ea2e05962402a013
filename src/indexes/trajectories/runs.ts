import { readTimes } from "./columns.js";
import { RUN_BITS, RUN_FIXES } from "./packed/bits.js";
import { RunPlaces } from "./packed/run-places.js";
import type { Slice } from "./slice.js";
import { fixRef, type Piece } from "./track.js";

/** Reads a piece a run at a time, packed or not. A fix goes by its index in the run. */
export class RunReader {
  /** Holds all of the run's fixes, also those outside the piece. */
  west = 0;
  south = 0;
  east = 0;
  north = 0;
  /** The fixes first..end are the piece's. */
  first = 0;
  end = 0;
  /** The row of the fix 0. */
  row = 0;
  slice!: Slice;
  /** Once they are unpacked. */
  readonly x = new Int32Array(RUN_FIXES);
  readonly y = new Int32Array(RUN_FIXES);
  private run = 0;
  private isUnpacked = false;
  private readonly places = new RunPlaces();

  /** Goes to the run that holds a row of a piece, and gives the row after it. */
  open({ slice, originRow, originRun, end }: Piece, row: number): number {
    const { runBoxes } = slice;
    const run = originRun + ((row - originRow) >> RUN_BITS);
    this.west = runBoxes[4 * run];
    this.south = runBoxes[4 * run + 1];
    this.east = runBoxes[4 * run + 2];
    this.north = runBoxes[4 * run + 3];
    this.first = (row - originRow) & (RUN_FIXES - 1);
    this.row = row - this.first;
    this.end = Math.min(RUN_FIXES, end - this.row);
    this.slice = slice;
    this.run = run;
    this.isUnpacked = false;
    return this.row + this.end;
  }

  /** Puts the places of the piece's fixes into `x` and `y`. */
  unpack(): void {
    if (!this.isUnpacked) this.copy(this.end, this.x, this.y, this.first);
    this.isUnpacked = true;
  }

  /** Puts the places of the fixes from `first` up to `end` into two columns, from `at` on. */
  copy(end: number, x: Int32Array, y: Int32Array, at: number): void {
    const { slice, first, row } = this;
    if (slice.isPacked) this.places.open(slice, this.run).unpack(first, end, x, y, at);
    else
      for (let i = first; i < end; i++) {
        x[at + i - first] = slice.lonE7[row + i];
        y[at + i - first] = slice.latE7[row + i];
      }
  }
}

/** Fixes side by side, each with the `fixRef` to its other fields. */
export interface FlatFixes {
  timeMs: Float64Array;
  x: Int32Array;
  y: Int32Array;
  ref: Float64Array;
}

/** Puts a piece's fixes into `into`, from `at` on, and says where they end. */
export function copyPiece(copier: RunReader, piece: Piece, into: FlatFixes, at: number): number {
  const { slice, start, end } = piece;
  const firstRef = fixRef(piece.sliceIndex, start);
  readTimes(slice, start, end, into.timeMs, at);
  for (let row = start, next = row; row < end; row = next) {
    next = copier.open(piece, row);
    copier.copy(copier.end, into.x, into.y, at + row - start);
  }
  for (let i = 0; i < end - start; i++) into.ref[at + i] = firstRef + i;
  return at + end - start;
}
