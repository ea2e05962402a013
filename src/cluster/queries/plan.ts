import type { LineString } from "geojson";
import { toMillimetres } from "../../geometry/sphere.js";
import type { Answer, Chunk, ColumnTypes, QueryContext } from "../../joins/context.js";
import type { PairQuery } from "../../joins/sources/open.js";
import type { ParsedQuery } from "../../protocol/queries.js";
import type { VisitGroupRow } from "../../protocol/rows.js";
import { parseWindow } from "../../protocol/time.js";
import type { Cluster } from "../calls.js";
import { warningsOn } from "../warnings.js";
import { Scope } from "./parts.js";
import { chunkOf, mergedBy, type Pages, type Row, RowReader, type Rows, unitedColumns } from "./rows.js";
import { surveySide } from "./survey.js";

/** Asks each node that has some of the objects, or of the left items, and merges their rows in order of `key`. */
function gather(scope: Scope, query: ParsedQuery, key: string, isDrawn: boolean, isCounted: boolean): Rows {
  const isJoin = "left" in query;
  // Every node has all features, so only a fleet on the right takes rounds between nodes.
  const step = isJoin && "fleet" in query.right ? "drive" : "scan";
  // Refuses a fleet on the right that is unknown or has no owner, before any node is asked.
  if (isJoin) scope.holdersOf(query.right);
  const parts = scope
    .holdersOf(isJoin ? query.left : query)
    .map((node) => scope.ask(node, query, { step, isDrawn, isCounted }));
  scope.context.plan.nodes = parts.length;
  async function* pages(): Pages {
    yield* mergedBy(key, await Promise.all(parts.map((part) => RowReader.of(part.pages))));
  }
  return { columns: () => unitedColumns(parts.map((part) => part.columns())), pages: pages() };
}

/** An object is on one node, so even the numbers of distinct objects add up. */
async function* summedByFeature(pages: Pages): Pages {
  const totals = new Map<string, VisitGroupRow<"feature">>();
  for await (const rows of pages) {
    for (const row of rows as unknown as VisitGroupRow<"feature">[]) {
      const total = totals.get(row.feature);
      if (!total) totals.set(row.feature, row);
      else for (const sum of ["visits", "objects", "duration"] as const) total[sum] += row[sum];
    }
  }
  yield [...totals.values()];
}

async function* best(pages: Pages, k: number, { h, by }: NonNullable<ParsedQuery<"closestApproach">["top"]>): Pages {
  const ranked: { scoreMm: number; rows: Row[] }[] = [];
  // The sort is stable and objects come in order of id, which settles ties.
  const trim = (): unknown => ranked.sort((a, b) => a.scoreMm - b.scoreMm).splice(h);
  let rows: Row[] = [];
  for await (const page of pages) {
    for (const row of page) {
      if (row.rank === 1) rows = [];
      if (rows.push(row) < k) continue;
      const distances = rows.map(({ distance }) => toMillimetres(distance as number));
      const scoreMm =
        by === "min" ? distances[0] : by === "max" ? distances[k - 1] : distances.reduce((sum, mm) => sum + mm);
      if (ranked.push({ scoreMm, rows }) > 2 * h + 1024) trim();
    }
  }
  trim();
  const unit = by === "avg" ? 1000 * k : 1000;
  yield ranked.flatMap((object) => object.rows.map((row) => ({ ...row, score: object.scoreMm / unit })));
}

const otherHand = (field: string): string =>
  field.replace(/^(left|right)/, (hand) => (hand === "left" ? "right" : "left"));

/** A row of a join with `both`. For the direction "right" it was found with the sides swapped. */
function directed(row: Row, direction: "left" | "right"): Row {
  const result: Row = {};
  for (const field of Object.keys(row)) {
    result[field] = row[direction === "left" ? field : otherHand(field)];
    if (field === "distance") result.direction = direction;
  }
  if (direction === "right") (result.$geometry as LineString | undefined)?.coordinates.reverse();
  return result;
}

function bothWays(scope: Scope, query: ParsedQuery<"knn">, isDrawn: boolean): Rows {
  const oneWay = (left: typeof query.left, right: typeof query.left): Rows =>
    gather(scope, { ...query, left, right, both: false }, "leftId", isDrawn, false);
  const forth = oneWay(query.left, query.right);
  async function* pages(): Pages {
    for await (const rows of forth.pages) yield rows.map((row) => directed(row, "left"));
    for await (const rows of oneWay(query.right, query.left).pages) yield rows.map((row) => directed(row, "right"));
  }
  return { columns: () => ({ ...forth.columns(), direction: "text" }), pages: pages() };
}

/** The columns of `include` depend on the items of all nodes, and so does whether a field is unknown. */
async function columnCompleter(scope: Scope, query: PairQuery): Promise<(columns: ColumnTypes) => ColumnTypes> {
  const [left, right] = await Promise.all([surveySide(scope, query, "left"), surveySide(scope, query, "right")]);
  return (columns) => ({
    ...Object.fromEntries(Object.entries(columns).filter(([name]) => !/^(left|right)(Props\.|Geometry$)/.test(name))),
    ...left,
    ...(query.type === "join" && query.summarize ? {} : right),
  });
}

/** Rows, unless each node can count its own. */
function rowsAcross(scope: Scope, query: ParsedQuery, isDrawn: boolean): Rows & { isCounted?: boolean } {
  if (query.type === "knn" && query.both) return bothWays(scope, query, isDrawn);
  if (query.type === "closestApproach" && query.top) {
    const { columns, pages } = gather(scope, query, "leftId", isDrawn, false);
    return { columns: () => ({ ...columns(), score: "number" }), pages: best(pages, query.k, query.top) };
  }
  if ("groupBy" in query && query.groupBy?.includes("id") === false) {
    const { columns, pages } = gather(scope, query, "feature", false, false);
    return { columns, pages: summedByFeature(pages) };
  }
  const isCounted = query.count === true;
  return {
    ...gather(scope, query, isCounted ? "count" : "left" in query ? "leftId" : "id", isDrawn, isCounted),
    isCounted,
  };
}

function warningsOf(cluster: Cluster, query: ParsedQuery): string[] {
  const sources = "left" in query ? [query.left, query.right] : [query];
  const warnings = sources.flatMap((source) => {
    if (!("fleet" in source)) return [];
    // Other queries also look at the fix before their window.
    const isWindowed = query.type === "fixes" || query.type === "objects";
    return warningsOn(
      cluster,
      source.fleet,
      source.ids,
      isWindowed ? parseWindow(query, query.timeUnit).fromMs : undefined,
    );
  });
  return [...new Set(warnings)];
}

/** Answers a client's query from all nodes, or not at all. */
export function planAcross(cluster: Cluster, query: ParsedQuery, context: QueryContext, isDrawn: boolean): Answer {
  let columns = (): ColumnTypes => ({});
  let warnings: string[] = [];
  async function* chunks(): AsyncGenerator<Chunk> {
    const scope = await Scope.open(cluster, context);
    warnings = warningsOf(cluster, query);
    const complete = query.type === "knn" || query.type === "join" ? await columnCompleter(scope, query) : undefined;
    const rows = rowsAcross(scope, query, isDrawn);
    columns = () => complete?.(rows.columns()) ?? rows.columns();
    for await (const page of rows.pages) {
      if (rows.isCounted) yield* page.map(({ count }) => ({ count: count as number, row: () => ({}) }));
      else yield chunkOf(page);
    }
  }
  return { columns: () => columns(), warnings: () => warnings, chunks: chunks() };
}
