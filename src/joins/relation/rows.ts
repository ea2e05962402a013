import type { ParsedQuery } from "../../protocol/queries.js";
import type { Chunk, ColumnTypes } from "../context.js";
import type { Span } from "../object-plan.js";
import { itemField } from "../sources/items.js";
import {
  addIncluded,
  includedColumns,
  itemColumns,
  leftRow,
  linkBetween,
  pairRow,
  type Side,
} from "../sources/side.js";
import type { Pairs, Tallies } from "./sinks.js";
import { readSummary, summaryName, tallyLength } from "./summaries.js";

type JoinQuery = ParsedQuery<"join">;

export function summarisedFields({ summarize = [] }: JoinQuery): string[] {
  return [...new Set(summarize.flatMap(({ field }) => field ?? []))];
}

export function joinColumns({ include = [], summarize, space }: JoinQuery, sides: Side[]): ColumnTypes {
  const own = summarize
    ? Object.fromEntries(
        summarize.map((summary) => [
          summaryName(summary),
          summary.fn === "any" ? "text" : summary.fn === "count" ? "integer" : "number",
        ]),
      )
    : { ...itemColumns("right"), ...(typeof space === "object" && { distance: "number" }) };
  const included = {
    ...includedColumns(include, "left", sides.slice(0, 1)),
    ...(!summarize && includedColumns(include, "right", sides.slice(1))),
  };
  return { ...itemColumns("left"), ...(own as ColumnTypes), ...included };
}

export function unmatchedRow({ include = [], space }: JoinQuery, left: Side, item: number): Record<string, unknown> {
  const row = { ...leftRow(left, item), rightId: null, rightStart: null, rightEnd: null };
  if (typeof space === "object") Object.assign(row, { distance: null });
  addIncluded(row, include, "left", left, item);
  return row;
}

/** `lefts` are the left items whose pairs these all are. */
export function pairChunk(query: JoinQuery, left: Side, right: Side, pairs: Pairs, lefts: Span): Chunk {
  const { include = [], space, keepUnmatched } = query;
  // With `keepUnmatched`, a row is a pair's index, or ~ a left item that has none.
  const rows: number[] = [];
  for (let item = lefts.start, pair = 0; keepUnmatched && item < lefts.end; item++) {
    if (pairs.left[pair] !== item) rows.push(~item);
    while (pairs.left[pair] === item) rows.push(pair++);
  }
  const at = (i: number): number => (keepUnmatched ? rows[i] : i);
  const row = (i: number): object => {
    const pair = at(i);
    const item = pair < 0 ? ~pair : pairs.left[pair];
    if (pair < 0) return unmatchedRow(query, left, item);
    const result = pairRow(left, item, right, pairs.right[pair]);
    if (typeof space === "object") result.distance = pairs.mm[pair] / 1000;
    addIncluded(result, include, "left", left, item);
    addIncluded(result, include, "right", right, pairs.right[pair]);
    return result;
  };
  const geometry: Chunk["geometry"] = (i) =>
    at(i) < 0 ? left.geometry(~at(i)) : linkBetween(left, pairs.left[at(i)], right, pairs.right[at(i)]);
  return { count: keepUnmatched ? rows.length : pairs.count, row, geometry };
}

/** Makes the rows of a summary. `valueAt` is asked for the field of the right item that a tally names as its first. */
export function summaryRows(
  query: JoinQuery,
  left: Side,
): (item: number, tally: Float64Array, valueAt: (field: number, right: number) => unknown) => Record<string, unknown> {
  const { include = [], summarize = [] } = query;
  const fields = summarisedFields(query);
  return (item, tally, valueAt) => {
    const row = leftRow(left, item);
    for (const summary of summarize) {
      const field = fields.indexOf(summary.field as string);
      const value = readSummary(tally, summary, field);
      row[summaryName(summary)] = summary.fn === "any" && value !== null ? valueAt(field, value) : value;
    }
    addIncluded(row, include, "left", left, item);
    return row;
  };
}

/** The left items that get a row, each with its tally. */
function talliedItems(
  query: JoinQuery,
  { first, tallies }: Tallies,
): [items: number[], tallyOf: (item: number) => Float64Array] {
  const length = tallyLength(summarisedFields(query).length);
  const items: number[] = [];
  for (let i = 0; i * length < tallies.length; i++)
    if (query.keepUnmatched || tallies[i * length] > 0) items.push(first + i);
  return [items, (item) => tallies.subarray((item - first) * length, (item - first + 1) * length)];
}

export function summaryChunk(query: JoinQuery, left: Side, right: Side, found: Tallies): Chunk {
  const [items, tallyOf] = talliedItems(query, found);
  const readers = summarisedFields(query).map((field) => itemField(right, field));
  const rowOf = summaryRows(query, left);
  return {
    count: items.length,
    row: (i) => rowOf(items[i], tallyOf(items[i]), (field, item) => readers[field](item)),
    geometry: (i) => left.geometry(items[i]),
  };
}

/** One node's share of a left item's summary. */
export interface TallyRow {
  /** As text, since JSON has no infinite numbers. */
  tally: string[];
  /** For each field: the id and the value of the first right item that has it. */
  firsts: ([id: string, value: unknown] | null)[];
}

export function tallyChunk(query: JoinQuery, left: Side, right: Side, found: Tallies): Chunk {
  const [items, tallyOf] = talliedItems(query, found);
  const readers = summarisedFields(query).map((field) => itemField(right, field));
  const row = (i: number): TallyRow => {
    const tally = tallyOf(items[i]);
    const firsts = readers.map((read, field): TallyRow["firsts"][number] => {
      const item = readSummary(tally, { fn: "any" }, field);
      return item === null ? null : [right.idOf(right.items.owner[item]), read(item)];
    });
    return { ...leftRow(left, items[i]), tally: Array.from(tally, String), firsts };
  };
  return { count: items.length, row };
}
