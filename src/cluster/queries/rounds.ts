import { toMillimetres } from "../../geometry/sphere.js";
import { columnBytes } from "../../indexes/arrays.js";
import type { Chunk, ColumnTypes, Probes } from "../../joins/context.js";
import { addCounters, type Span } from "../../joins/object-plan.js";
import { type ProbeOrder, probesTask } from "../../joins/probes/probes.js";
import { reachOf } from "../../joins/probes/reach.js";
import type { Sketch } from "../../joins/probes/sketch.js";
import { type Lefts, openLefts } from "./lefts.js";
import { type Pages, pagesOf, ROWS_PER_PAGE, type Row, RowReader, type Rows } from "./rows.js";
import type { Scope } from "./scope.js";
import { type JoinQuery, sketchOf } from "./survey.js";

/** With fewer left items, sending them all costs less than asking where the right ones are. */
const LEAST_ITEMS_FOR_SKETCH = 2048;
const ITEMS_PER_EXTENT = 64;
const MOST_EXTENTS = 2048;

/** The query that any node answers for some probes. What needs the rows of all nodes is left to the merge. */
function forProbes(query: JoinQuery): JoinQuery {
  if (query.type === "closestApproach") return { ...query, left: { fleet: query.left.fleet }, top: undefined };
  return { ...query, left: { layer: "probes" }, ...(query.type === "join" && { keepUnmatched: false }) };
}

/** For each probe of a span: the distance of its k-th neighbour in the first round, or without one the query's own. */
async function boundsOf(
  query: JoinQuery & { k: number },
  lefts: Lefts,
  span: Span,
  found: Chunk[],
): Promise<Float64Array> {
  const boundsMm = new Float64Array(span.end - span.start).fill(toMillimetres(reachOf(query).metres));
  let probe = span.start;
  for await (const rows of pagesOf(found, false)) {
    for (const row of rows) {
      while (!lefts.owns(probe, row)) probe++;
      if (row.rank === query.k) boundsMm[probe - span.start] = toMillimetres(row.distance ?? 0);
    }
  }
  return boundsMm;
}

/**
 * Finds the rows of this node's left items. The first round, among its own right items, gives each a bound. Only those
 * that may reach another node's items go there for the second, and only what is within their bounds comes back.
 */
export function drive(scope: Scope, query: JoinQuery, isDrawn: boolean): Rows {
  const { context, ownership } = scope;
  const probing = forProbes(query);
  const others = scope.holdersOf(query.right).filter((node) => node !== ownership.self);
  let columns: ColumnTypes = {};

  async function pick(lefts: Lefts, order: Pick<ProbeOrder, "span" | "boundsMm" | "within">): Promise<Probes> {
    const { owners, ...probes } = await context.run(probesTask, { ...lefts.order, ...order });
    return { ...probes, ids: owners.map((owner) => lefts.ids[owner]) };
  }

  async function openRounds(lefts: Lefts, span: Span, sketches: (Sketch | undefined)[]): Promise<RowReader[]> {
    const first = scope.scan(probing, await pick(lefts, { span, boundsMm: undefined, within: undefined }));
    const held: Chunk[] = [];
    if (query.type !== "join") for await (const chunk of first.chunks) held.push(chunk);
    const boundsMm = query.type === "join" ? undefined : await boundsOf(query, lefts, span, held);
    const second = others.map(async (node, i) => {
      const sketch = sketches[i];
      const probes = await pick(lefts, { span, boundsMm, within: sketch && { sketch, ...reachOf(query) } });
      addCounters(context.plan, { itemsSent: probes.items.count, bytesSent: columnBytes(probes) });
      return probes.items.count > 0
        ? RowReader.of(scope.ask(node, probing, { step: "scan", probes, isDrawn }).pages)
        : [];
    });
    const readers = await Promise.all([RowReader.of(pagesOf(boundsMm ? held : first.chunks, isDrawn)), ...second]);
    columns = first.columns();
    return readers.flat();
  }

  async function* pages(): Pages {
    const lefts = await openLefts(context, query, isDrawn);
    const { count } = lefts.order.items;
    const size = Math.min(MOST_EXTENTS, Math.ceil(count / ITEMS_PER_EXTENT));
    const sketches = await Promise.all(
      others.map((node) => (count < LEAST_ITEMS_FOR_SKETCH ? undefined : sketchOf(scope, node, probing, size))),
    );
    for (const span of lefts.spans) {
      const readers = await openRounds(lefts, span, sketches);
      let page: Row[] = [];
      for (let probe = span.start; probe < span.end; probe++) {
        const isOwn = (row: Row): boolean => lefts.owns(probe, row);
        const found = readers.filter(({ row }) => row && isOwn(row));
        for await (const rows of lefts.mergeRows(probe, found, isOwn)) {
          for (const row of rows) page.push(row);
          if (page.length < ROWS_PER_PAGE) continue;
          yield page;
          page = [];
        }
      }
      yield page;
    }
  }
  return { columns: () => columns, pages: pages() };
}
