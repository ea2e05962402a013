import { openTracks } from "../../joins/approach/plan.js";
import { tracksTask } from "../../joins/approach/tracks.js";
import type { QueryContext } from "../../joins/context.js";
import { cutByWeight, evenSpans, type Span } from "../../joins/object-plan.js";
import type { ProbeOrder } from "../../joins/probes/probes.js";
import { summarisedFields, summaryRows, type TallyRow, unmatchedRow } from "../../joins/relation/rows.js";
import { addTally, tallyLength } from "../../joins/relation/summaries.js";
import type { Items } from "../../joins/sources/items.js";
import { fieldsRead, openSource } from "../../joins/sources/open.js";
import { addIncluded, type Side } from "../../joins/sources/side.js";
import type { ParsedQuery } from "../../protocol/queries.js";
import { byField, mergedBy, type Pages, type Row, type RowReader } from "./rows.js";
import type { JoinQuery } from "./survey.js";

/** Makes one probe's rows of what the nodes have found for it. Each reader is at such a row. */
type MergeRows = (probe: number, found: RowReader[], isOwn: (row: Row) => boolean) => Pages;

/** A node's own left items, as probes. */
export interface Lefts {
  order: Pick<ProbeOrder, "items" | "tables" | "starts" | "fields">;
  ids: readonly string[];
  /** As many probes as go in one request. There is always one, so that even no items give their columns. */
  spans: Span[];
  owns(probe: number, row: Row): boolean;
  mergeRows: MergeRows;
}

const SPAN_BYTES = 32 * 2 ** 20;
const [PROBE_BYTES, FIX_BYTES, NEIGHBOUR_BYTES] = [96, 32, 16];

function spansOf({ count, shapes }: Items, starts: Uint32Array | undefined, k: number): Span[] {
  const least = PROBE_BYTES + NEIGHBOUR_BYTES * k;
  const [ends, unitBytes] = starts ? [starts, FIX_BYTES] : [shapes?.starts, Float64Array.BYTES_PER_ELEMENT];
  const spans = ends
    ? cutByWeight(
        Float64Array.from(ends.subarray(1), (end, i) => least + (end - ends[i]) * unitBytes),
        SPAN_BYTES,
      )
    : evenSpans(count, SPAN_BYTES / least);
  return spans.length > 0 ? spans : [{ start: 0, end: 0 }];
}

async function takeAll(found: RowReader[], isOwn: (row: Row) => boolean): Promise<Row[]> {
  const rows: Row[] = [];
  for (const reader of found) await reader.take(isOwn, rows);
  return rows;
}

/** No right id is on two nodes, and the sort is stable, so ties within one id keep their order. */
function nearest(k: number): MergeRows {
  const byId = (a: Row, b: Row): number =>
    a.rightId === b.rightId ? 0 : (a.rightId ?? "") < (b.rightId ?? "") ? -1 : 1;
  return async function* (_probe, found, isOwn) {
    const rows = (await takeAll(found, isOwn)).sort((a, b) => (a.distance ?? 0) - (b.distance ?? 0) || byId(a, b));
    yield rows.slice(0, k).map((row, i) => Object.assign(row, { rank: i + 1 }));
  };
}

function pairs(query: ParsedQuery<"join">, left: Side, isDrawn: boolean): MergeRows {
  return async function* (item, found, isOwn) {
    if (found.length > 0) yield* mergedBy(byField("rightId"), found, isOwn);
    else if (query.keepUnmatched)
      yield [{ ...unmatchedRow(query, left, item), ...(isDrawn && { $geometry: left.geometry(item) }) }];
  };
}

function summary(query: ParsedQuery<"join">, left: Side, isDrawn: boolean): MergeRows {
  const [fields, rowOf] = [summarisedFields(query).length, summaryRows(query, left)];
  return async function* (item, found, isOwn) {
    if (found.length === 0 && !query.keepUnmatched) return;
    const shares = (await takeAll(found, isOwn)) as unknown as TallyRow[];
    const tally = new Float64Array(tallyLength(fields));
    for (const share of shares) addTally(tally, 0, Float64Array.from(share.tally, Number), 0, fields);
    const firstValue = (field: number): unknown =>
      shares
        .flatMap(({ firsts }) => (firsts[field] ? [firsts[field]] : []))
        .sort((a, b) => (a[0] < b[0] ? -1 : 1))[0][1];
    yield [{ ...rowOf(item, tally, firstValue), ...(isDrawn && { $geometry: left.geometry(item) }) }];
  };
}

/** Probes travel without their properties and geometry, so those are filled in here. */
function including(mergeRows: MergeRows, { include = [] }: ParsedQuery<"knn" | "join">, left: Side): MergeRows {
  if (include.length === 0) return mergeRows;
  return async function* (item, found, isOwn) {
    for await (const rows of mergeRows(item, found, isOwn)) {
      for (const row of rows) addIncluded(row, include, "left", left, item);
      yield rows;
    }
  };
}

export async function openLefts(context: QueryContext, query: JoinQuery, isDrawn: boolean): Promise<Lefts> {
  if (query.type === "closestApproach") {
    const { ids, load } = openTracks(query, "left", context);
    const items = await load();
    const { starts } = await context.run(tracksTask, { items, objects: ids.length });
    return {
      order: { items, tables: [], starts, fields: [] },
      ids,
      spans: spansOf(items, starts, query.k),
      owns: (object, row) => row.leftId === ids[object],
      mergeRows: nearest(query.k),
    };
  }
  const source = openSource(query, "left", context);
  const left = await source.load();
  const { items, tables } = left;
  const mergeRows = query.type === "knn" ? nearest(query.k) : (query.summarize ? summary : pairs)(query, left, isDrawn);
  return {
    order: { items, tables, starts: undefined, fields: fieldsRead(query, "left") },
    ids: source.ids(),
    spans: spansOf(items, undefined, query.type === "knn" ? query.k : 0),
    owns: (item, row) =>
      (row.leftStart ?? -Infinity) === items.startMs[item] && row.leftId === left.idOf(items.owner[item]),
    mergeRows: including(mergeRows, query, left),
  };
}
