import { concat, picked, radixOrder, reordered } from "../../indexes/arrays.js";
import type { Span } from "../object-plan.js";
import { type Columns, RowBuffer } from "../task.js";
import { addMatch, type RangeTallies, tallyLength } from "./summaries.js";

/** Takes the matches that one task finds. */
export interface Sink {
  add(left: number, right: number, mm: number): void;
  finish(): Pairs | Tallies;
}

const pairTypes = { left: Uint32Array, right: Uint32Array, mm: Float64Array };
export type Pairs = Columns<typeof pairTypes> & { count: number };

/** A tally for each left item from `first` on. */
export interface Tallies {
  first: number;
  tallies: Float64Array;
}

export class PairSink implements Sink {
  private readonly rows = new RowBuffer(pairTypes);

  add(left: number, right: number, mm: number): void {
    const row = this.rows.add();
    const { columns } = this.rows;
    columns.left[row] = left;
    columns.right[row] = right;
    columns.mm[row] = mm;
  }

  finish(): Pairs {
    return sortPairs(this.rows.finish());
  }
}

/** By left item and then right item. */
function sortPairs({ left, right, mm, count }: Pairs): Pairs {
  const order = reordered(radixOrder(right, count), left);
  return { left: picked(left, order), right: picked(right, order), mm: mm.map((_, i) => mm[order[i]]), count };
}

/** Joins the pairs of tasks that each took a span of the right side. */
export function mergePairsTask(parts: Pairs[]): () => Pairs {
  const whole = <Name extends keyof typeof pairTypes>(name: Name): Pairs[Name] =>
    concat(parts.map((part) => part[name]));
  return () =>
    sortPairs({
      left: whole("left"),
      right: whole("right"),
      mm: whole("mm"),
      count: parts.reduce((sum, { count }) => sum + count, 0),
    });
}

export class TallySink implements Sink {
  private readonly values: readonly Float64Array[];
  private readonly first: number;
  private readonly length: number;
  private readonly tallies: Float64Array;

  private readonly itemOf: Uint32Array | undefined;

  /** With `itemOf`, the values and what is added are in another order, and it gives their right items. */
  constructor(values: readonly Float64Array[], lefts: Span, itemOf?: Uint32Array) {
    this.itemOf = itemOf;
    this.values = values;
    this.first = lefts.start;
    this.length = tallyLength(values.length);
    this.tallies = new Float64Array((lefts.end - lefts.start) * this.length);
  }

  add(left: number, right: number): void {
    addMatch(
      this.tallies,
      (left - this.first) * this.length,
      this.values,
      right,
      this.itemOf ? this.itemOf[right] : right,
    );
  }

  addRange(left: number, ranges: RangeTallies, start: number, end: number): void {
    ranges.add(this.tallies, (left - this.first) * this.length, start, end);
  }

  finish(): Tallies {
    return { first: this.first, tallies: this.tallies };
  }
}

/** `values` is set for a summary. */
export function sinkFor(values: readonly Float64Array[] | undefined, lefts: Span): Sink {
  return values ? new TallySink(values, lefts) : new PairSink();
}
