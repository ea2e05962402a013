import { lowerBound, shared, sharedCopy, withRoom } from "../../arrays.js";
import type { Fixes } from "../columns.js";
import { RUN_BITS, RUN_FIXES } from "./bits.js";

/** Puts a column's values for the rows start..end into `into`, from `at` on, with NaN where there is none. */
export type RangeReader = (start: number, end: number, into: Float64Array, at: number) => void;

/** Ranges of rows in some sources, in order of object and time, which are to be packed a column at a time. */
export class Selection {
  readonly sources: readonly Fixes[];
  /** The number of fixes in each run, once it is closed. */
  lengths = new Uint8Array(0);
  /** Room for one column of all the fixes. */
  readonly values: Float64Array;
  /** Three words a range: its source, its start and its end. */
  private ranges = new Uint32Array(0);
  private rangeWords = 0;
  private objects = new Uint32Array(0);
  /** For each object, how many fixes come before its first. */
  private firsts = new Uint32Array(0);
  private entries = 0;
  private count = 0;
  private rowStart: Uint32Array = new Uint32Array(0);

  constructor(sources: readonly Fixes[], count: number) {
    this.sources = sources;
    this.values = new Float64Array(count);
  }

  append(object: number, source: number, start: number, end: number): void {
    if (this.entries === 0 || this.objects[this.entries - 1] !== object) {
      this.objects = withRoom(this.objects, this.entries + 1);
      this.firsts = withRoom(this.firsts, this.entries + 2);
      this.objects[this.entries] = object;
      this.firsts[this.entries++] = this.count;
    }
    this.ranges = withRoom(this.ranges, this.rangeWords + 3);
    this.ranges[this.rangeWords++] = source;
    this.ranges[this.rangeWords++] = start;
    this.ranges[this.rangeWords++] = end;
    this.count += end - start;
  }

  /** Cuts the fixes into runs, and gives each object's rows. */
  close(): { objects: Uint32Array; rowStart: Uint32Array; rowEnd: Uint32Array } {
    const { entries, firsts } = this;
    const [rowStart, rowEnd] = [shared(Uint32Array, entries), shared(Uint32Array, entries)];
    let runs = 0;
    firsts[entries] = this.count;
    for (let entry = 0; entry < entries; entry++) {
      rowStart[entry] = runs << RUN_BITS;
      rowEnd[entry] = rowStart[entry] + firsts[entry + 1] - firsts[entry];
      runs = (rowEnd[entry] + RUN_FIXES - 1) >> RUN_BITS;
    }
    this.lengths = new Uint8Array(runs).fill(RUN_FIXES);
    for (let entry = 0; entry < entries; entry++)
      this.lengths[(rowEnd[entry] - 1) >> RUN_BITS] = ((rowEnd[entry] - 1) & (RUN_FIXES - 1)) + 1;
    this.rowStart = rowStart;
    return { objects: sharedCopy(this.objects, entries), rowStart, rowEnd };
  }

  /** The packed row of the fix at an index. */
  rowOf(index: number): number {
    const entry = lowerBound(this.firsts, index + 1, 0, this.entries) - 1;
    return this.rowStart[entry] + index - this.firsts[entry];
  }

  /** `at` is the index of the range's first fix. */
  eachRange(onRange: (source: number, start: number, end: number, at: number) => void): void {
    const { ranges } = this;
    for (let word = 0, at = 0; word < this.rangeWords; word += 3) {
      onRange(ranges[word], ranges[word + 1], ranges[word + 2], at);
      at += ranges[word + 2] - ranges[word + 1];
    }
  }

  eachFix(onFix: (source: Fixes, sourceIndex: number, row: number, index: number) => void): void {
    this.eachRange((source, start, end, at) => {
      for (let row = start; row < end; row++) onFix(this.sources[source], source, row, at + row - start);
    });
  }

  /** One column of all the fixes, until the next call. A source without a reader has none of it. */
  gather(readerOf: (source: Fixes, index: number) => RangeReader | undefined): Float64Array {
    const [{ values }, readers] = [this, this.sources.map(readerOf)];
    if (readers.includes(undefined)) values.fill(Number.NaN);
    this.eachRange((source, start, end, at) => readers[source]?.(start, end, values, at));
    return values;
  }
}
