import { readTimes, timeAt } from "./columns.js";
import { RUN_BITS, RUN_FIXES } from "./packed/bits.js";
import { RunPlaces } from "./packed/run-places.js";
import type { Slice } from "./slice.js";
import { fixRef, type Piece } from "./track.js";

/** Reads a piece a run at a time, packed or not. A fix goes by its index in the run, and some fixes by a mask with a bit for each. */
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
  /** Of the fixes that have been loaded. */
  readonly x = new Int32Array(RUN_FIXES);
  readonly y = new Int32Array(RUN_FIXES);
  private run = 0;
  private loaded = 0;
  private isOpen = false;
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
    this.loaded = 0;
    this.isOpen = false;
    return this.row + this.end;
  }

  /** The piece's fixes. */
  get all(): number {
    return (-1 << this.first) & ~(-1 << this.end);
  }

  timeAt(index: number): number {
    return timeAt(this.slice, this.row + index);
  }

  /** Puts the places of some fixes into `x` and `y`. */
  load(mask: number): void {
    const { slice, x, y, places } = this;
    let left = mask & ~this.loaded;
    if (left === 0) return;
    this.loaded |= left;
    if (slice.isPacked && !this.isOpen) this.isOpen = Boolean(places.open(slice, this.run));
    for (; left !== 0; left &= left - 1) {
      const index = lowestBit(left);
      x[index] = slice.isPacked ? places.x(index) : slice.lonE7[this.row + index];
      y[index] = slice.isPacked ? places.y(index) : slice.latE7[this.row + index];
    }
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

  /** At least the fixes in a box, or with `ofSteps`, those whose step from the fix before meets it. It reads few of their bits. */
  mayMeet(west: number, south: number, east: number, north: number, ofSteps: boolean): number {
    const { slice, places } = this;
    const opening = ofSteps ? 1 << this.first : 0;
    if (west > this.east || south > this.north || east < this.west || north < this.south) return opening;
    if (!slice.isPacked) return this.all;
    if (!this.isOpen) this.isOpen = Boolean(places.open(slice, this.run));
    return (places.mayMeet(west, south, east, north, ofSteps) & this.all) | opening;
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

export function lowestBit(mask: number): number {
  return 31 - Math.clz32(mask & -mask);
}
