// How the answers of the nodes make up one, for each type of query.
import type { LineString } from "geojson";
import { toMillimetres } from "../../geometry/sphere.js";
import { GROUP_BYTES } from "../../joins/reports/groups.js";
import { compareValues, readerOf } from "../../joins/reports/order.js";
import { propsNamedIn } from "../../joins/topological/fence-fields.js";
import { FEATURE_PROP } from "../../protocol/group-keys.js";
import type { ParsedQuery, QueryType } from "../../protocol/queries.js";
import { byField, mergedBy, type Pages, type Row, type RowOrder, RowReader, type Rows, unitedColumns } from "./rows.js";
import type { Part, Scope } from "./scope.js";
import type { JoinQuery } from "./survey.js";

/** With `isCounted`, each row is one node's `count`. */
type Merged = Rows & { isCounted?: boolean };
type Merge<Query> = (scope: Scope, query: Query, isDrawn: boolean) => Merged;

/** Asks some nodes for their share, and merges the rows in order. */
function gather(scope: Scope, nodes: number[], query: ParsedQuery, order: RowOrder, part: Part): Rows {
  const parts = nodes.map((node) => scope.ask(node, query, part));
  scope.context.plan.nodes = parts.length;
  async function* pages(): Pages {
    yield* mergedBy(
      part.isCounted ? byField("count") : order,
      await Promise.all(parts.map((one) => RowReader.of(one.pages))),
    );
  }
  return { columns: () => unitedColumns(parts.map((one) => one.columns())), pages: pages() };
}

/** Each row is about one object, so its owner makes it alone. */
function byObject(scope: Scope, query: ParsedQuery & { fleet: string }, isDrawn: boolean): Merged {
  const isCounted = query.count === true;
  return {
    ...gather(scope, scope.holdersOf(query), query, byField("id"), { step: "scan", isDrawn, isCounted }),
    isCounted,
  };
}

/** The owner of each left item makes its rows. */
function byLeftItem(
  scope: Scope,
  query: JoinQuery,
  isDrawn: boolean,
  isCounted: boolean = query.count === true,
): Merged {
  // Refuses a fleet on the right that is unknown or has no owner, before any node is asked.
  scope.holdersOf(query.right);
  // Every node has all features, so only a fleet on the right takes rounds between nodes.
  const step = "fleet" in query.right ? "drive" : "scan";
  return {
    ...gather(scope, scope.holdersOf(query.left), query, byField("leftId"), { step, isDrawn, isCounted }),
    isCounted,
  };
}

const SUMS = ["visits", "trips", "stays", "objects", "duration"];
/** A group has those of the node on which its first visit began. */
const FENCE_FIELDS = ["featureProps", "geometry", "beganMs"];

/** An object is on one node, so even the numbers of distinct objects add up. */
async function* summed(pages: Pages, groupBy: readonly string[], reserve: (bytes: number) => void): Pages {
  const fields = ["feature", ...propsNamedIn(groupBy).map((name) => FEATURE_PROP + name), "period"];
  const [readers, totals] = [fields.map(readerOf), new Map<string, { keys: unknown[]; total: Row }>()];
  for await (const rows of pages) {
    const before = totals.size;
    for (const row of rows) {
      const keys = readers.map((read) => read(row));
      const { total } = totals.get(JSON.stringify(keys)) ?? {};
      if (!total) totals.set(JSON.stringify(keys), { keys, total: row });
      for (const sum of SUMS) if (total && sum in total) total[sum] = (total[sum] as number) + (row[sum] as number);
      if (total && (row.beganMs ?? Infinity) < (total.beganMs ?? Infinity))
        for (const field of FENCE_FIELDS) if (field in row) Object.assign(total, { [field]: row[field] });
      if (total?.distance !== undefined)
        total.distance = (toMillimetres(total.distance) + toMillimetres(row.distance ?? 0)) / 1000;
    }
    reserve((totals.size - before) * GROUP_BYTES);
  }
  const inOrder = [...totals.values()].sort((a, b) =>
    a.keys.reduce((order: number, key, i) => order || compareValues(key, b.keys[i]), 0),
  );
  yield inOrder.map(({ total: { beganMs: _, ...total } }) => total);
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
      const distances = rows.map(({ distance = 0 }) => toMillimetres(distance));
      const scoreMm =
        by === "min" ? distances[0] : by === "max" ? distances[k - 1] : distances.reduce((sum, mm) => sum + mm);
      if (ranked.push({ scoreMm, rows }) > 2 * h + 1024) trim();
    }
  }
  trim();
  const unit = by === "avg" ? 1000 * k : 1000;
  yield ranked.flatMap((object) => object.rows.map((row) => ({ ...row, score: object.scoreMm / unit })));
}

const mirrored = (field: string): string =>
  field.replace(/^(left|right)/, (sideName) => (sideName === "left" ? "right" : "left"));

/** A row of a join with `both`. For the direction "right" it was found with the sides swapped. */
function directed(row: Row, direction: "left" | "right"): Row {
  const result: Row = {};
  for (const field of Object.keys(row)) {
    result[field] = row[direction === "left" ? field : mirrored(field)];
    if (field === "distance") result.direction = direction;
  }
  if (direction === "right") (result.$geometry as LineString | undefined)?.coordinates.reverse();
  return result;
}

function bothWays(scope: Scope, query: ParsedQuery<"knn">, isDrawn: boolean): Rows {
  const oneWay = (left: typeof query.left, right: typeof query.left): Rows =>
    byLeftItem(scope, { ...query, left, right, both: false }, isDrawn, false);
  const forth = oneWay(query.left, query.right);
  async function* pages(): Pages {
    for await (const rows of forth.pages) yield rows.map((row) => directed(row, "left"));
    for await (const rows of oneWay(query.right, query.left).pages) yield rows.map((row) => directed(row, "right"));
  }
  return { columns: () => ({ ...forth.columns(), direction: "text" }), pages: pages() };
}

const nearestOfAll: Merge<ParsedQuery<"positions">> = (scope, query, isDrawn) => {
  const order: RowOrder = ({ distance: a = 0, id = "" }, { distance: b = 0, id: other = "" }) =>
    a < b || (a === b && id <= other);
  const { columns, pages } = gather(scope, scope.holdersOf(query), query, order, { step: "scan", isDrawn });
  async function* firstK(): Pages {
    let left = query.k ?? Infinity;
    for await (const rows of pages) {
      yield rows.slice(0, left);
      left -= rows.length;
      if (left <= 0) return;
    }
  }
  return { columns, pages: firstK() };
};

const grouped: Merge<ParsedQuery<"visits" | "enters" | "leaves" | "crosses" | "trips" | "stays">> = (
  scope,
  query,
  isDrawn,
) => {
  if (!query.groupBy || query.groupBy.includes("id")) return byObject(scope, query, isDrawn);
  const { columns, pages } = gather(scope, scope.holdersOf(query), query, () => true, { step: "scan" });
  return { columns, pages: summed(pages, query.groupBy, scope.context.reserve) };
};

const merges: { [Type in QueryType]: Merge<ParsedQuery<Type>> } = {
  enters: grouped,
  leaves: grouped,
  crosses: grouped,
  visits: grouped,
  fixes: byObject,
  objects: byObject,
  positions: (scope, query, isDrawn) => (query.near ? nearestOfAll : byObject)(scope, query, isDrawn),
  trips: grouped,
  stays: grouped,
  knn: (scope, query, isDrawn) => (query.both ? bothWays : byLeftItem)(scope, query, isDrawn),
  closestApproach(scope, query, isDrawn) {
    if (!query.top) return byLeftItem(scope, query, isDrawn);
    const { columns, pages } = byLeftItem(scope, query, isDrawn, false);
    return { columns: () => ({ ...columns(), score: "number" }), pages: best(pages, query.k, query.top) };
  },
  join: byLeftItem,
};

export function rowsAcross(scope: Scope, query: ParsedQuery, isDrawn: boolean): Merged {
  return (merges[query.type] as Merge<ParsedQuery>)(scope, query, isDrawn);
}
