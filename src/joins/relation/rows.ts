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
    ? Object.fromEntries(summarize.map((summary) => [summaryName(summary), summary.fn === "any" ? "text" : "number"]))
    : { ...itemColumns("right"), ...(typeof space === "object" && { distance: "number" }) };
  const included = {
    ...includedColumns(include, "left", sides.slice(0, 1)),
    ...(!summarize && includedColumns(include, "right", sides.slice(1))),
  };
  return { ...itemColumns("left"), ...(own as ColumnTypes), ...included };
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
    const result =
      pair < 0
        ? { ...leftRow(left, item), rightId: null, rightStart: null, rightEnd: null }
        : pairRow(left, item, right, pairs.right[pair]);
    if (typeof space === "object") Object.assign(result, { distance: pair < 0 ? null : pairs.mm[pair] / 1000 });
    addIncluded(result, include, "left", left, item);
    if (pair >= 0) addIncluded(result, include, "right", right, pairs.right[pair]);
    return result;
  };
  const geometry: Chunk["geometry"] = (i) =>
    at(i) < 0 ? left.geometry(~at(i)) : linkBetween(left, pairs.left[at(i)], right, pairs.right[at(i)]);
  return { count: keepUnmatched ? rows.length : pairs.count, row, geometry };
}

export function summaryChunk(query: JoinQuery, left: Side, right: Side, { first, tallies }: Tallies): Chunk {
  const { include = [], summarize = [], keepUnmatched } = query;
  const fields = summarisedFields(query);
  const length = tallyLength(fields.length);
  const readers = fields.map((field) => itemField(right, field));
  const kept: number[] = [];
  for (let i = 0; i * length < tallies.length; i++) if (keepUnmatched || tallies[i * length] > 0) kept.push(i);
  const row = (i: number): object => {
    const result = leftRow(left, first + kept[i]);
    for (const summary of summarize) {
      const field = fields.indexOf(summary.field as string);
      const value = readSummary(tallies, kept[i] * length, summary, field);
      result[summaryName(summary)] = summary.fn === "any" && value !== null ? readers[field](value) : value;
    }
    addIncluded(result, include, "left", left, first + kept[i]);
    return result;
  };
  return { count: kept.length, row, geometry: (i) => left.geometry(first + kept[i]) };
}
