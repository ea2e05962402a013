import type { Summary } from "../../protocol/relations.js";
import { NO_NUMBER } from "./fields.js";

/*
 * A tally is a run of doubles: how many matches, then for each field the numbers below. Variance is kept
 * as Welford and Chan do, as squared distances from a running mean, which loses nothing to large values.
 */
const [PRESENT, FIRST_ITEM, NUMBERS, SUM, MEAN, SQUARES, LEAST, MOST] = [0, 1, 2, 3, 4, 5, 6, 7];
const FIELD_DOUBLES = 8;

export function tallyLength(fields: number): number {
  return 1 + fields * FIELD_DOUBLES;
}

/** `values` has a column for each field, in which the right item is at `row`. */
export function addMatch(
  tallies: Float64Array,
  tally: number,
  values: readonly Float64Array[],
  row: number,
  item: number = row,
): void {
  tallies[tally]++;
  for (let field = 0, at = tally + 1; field < values.length; field++, at += FIELD_DOUBLES) {
    const value = values[field][row];
    if (Number.isNaN(value)) continue;
    if (tallies[at + PRESENT]++ === 0 || item < tallies[at + FIRST_ITEM]) tallies[at + FIRST_ITEM] = item;
    if (value === NO_NUMBER) continue;
    const count = ++tallies[at + NUMBERS];
    const offMean = value - tallies[at + MEAN];
    tallies[at + SUM] += value;
    tallies[at + MEAN] += offMean / count;
    tallies[at + SQUARES] += offMean * (value - tallies[at + MEAN]);
    if (count === 1 || value < tallies[at + LEAST]) tallies[at + LEAST] = value;
    if (count === 1 || value > tallies[at + MOST]) tallies[at + MOST] = value;
  }
}

export function addTally(
  tallies: Float64Array,
  tally: number,
  others: Float64Array,
  other: number,
  fields: number,
): void {
  if (others[other] === 0) return;
  tallies[tally] += others[other];
  for (
    let field = 0, at = tally + 1, from = other + 1;
    field < fields;
    field++, at += FIELD_DOUBLES, from += FIELD_DOUBLES
  ) {
    if (others[from + PRESENT] === 0) continue;
    if (tallies[at + PRESENT] === 0 || others[from + FIRST_ITEM] < tallies[at + FIRST_ITEM])
      tallies[at + FIRST_ITEM] = others[from + FIRST_ITEM];
    tallies[at + PRESENT] += others[from + PRESENT];
    const [own, added] = [tallies[at + NUMBERS], others[from + NUMBERS]];
    if (added === 0) continue;
    const offMean = others[from + MEAN] - tallies[at + MEAN];
    tallies[at + NUMBERS] += added;
    tallies[at + SUM] += others[from + SUM];
    tallies[at + MEAN] += offMean * (added / (own + added));
    tallies[at + SQUARES] += others[from + SQUARES] + offMean * offMean * ((own * added) / (own + added));
    if (own === 0 || others[from + LEAST] < tallies[at + LEAST]) tallies[at + LEAST] = others[from + LEAST];
    if (own === 0 || others[from + MOST] > tallies[at + MOST]) tallies[at + MOST] = others[from + MOST];
  }
}

const LEAST_BLOCK = 16;

/** Sums up a range of entries in logarithmic time, from blocks of a power of two that are each summed once. */
export class RangeTallies {
  private readonly values: readonly Float64Array[];
  private readonly itemOf: Uint32Array;
  /** A block is known by its middle, which no other block has. */
  private readonly blocks = new Map<number, Float64Array>();

  constructor(values: readonly Float64Array[], itemOf: Uint32Array) {
    this.values = values;
    this.itemOf = itemOf;
  }

  add(tallies: Float64Array, tally: number, start: number, end: number): void {
    if (this.values.length === 0) tallies[tally] += end - start;
    for (let entry = start; entry < end && this.values.length > 0; ) {
      const size = 1 << (31 - Math.max(Math.clz32(end - entry), entry === 0 ? 0 : Math.clz32(entry & -entry)));
      if (size < LEAST_BLOCK) addMatch(tallies, tally, this.values, this.itemOf[entry]);
      else addTally(tallies, tally, this.block(entry, size), 0, this.values.length);
      entry += size < LEAST_BLOCK ? 1 : size;
    }
  }

  private block(start: number, size: number): Float64Array {
    let tally = this.blocks.get(start + size / 2);
    if (!tally) {
      tally = new Float64Array(tallyLength(this.values.length));
      this.add(tally, 0, start, start + size / 2);
      this.add(tally, 0, start + size / 2, start + size);
      this.blocks.set(start + size / 2, tally);
    }
    return tally;
  }
}

export function summaryName({ fn, field }: Summary): string {
  return field === undefined ? fn : `${fn}_${field}`;
}

/** `field` is the summary's index among the fields, or -1. For `any`, gives the right item whose value is wanted. */
export function readSummary(tally: Float64Array, { fn }: Summary, field: number): number | null {
  if (field < 0) return tally[0];
  const own = tally.subarray(1 + field * FIELD_DOUBLES);
  const count = own[NUMBERS];
  if (fn === "count") return own[PRESENT];
  if (fn === "any") return own[PRESENT] > 0 ? own[FIRST_ITEM] : null;
  if (count < (fn === "var" || fn === "stddev" ? 2 : 1)) return null;
  const variance = own[SQUARES] / (count - 1);
  return {
    sum: own[SUM],
    mean: own[SUM] / count,
    min: own[LEAST],
    max: own[MOST],
    range: own[MOST] - own[LEAST],
    var: variance,
    stddev: Math.sqrt(variance),
  }[fn];
}
