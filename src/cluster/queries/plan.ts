import type { Answer, Chunk, ColumnTypes, QueryContext } from "../../joins/context.js";
import type { PairQuery } from "../../joins/sources/side.js";
import { type ParsedQuery, sourcesOf } from "../../protocol/queries.js";
import { parseWindow } from "../../protocol/time.js";
import type { Cluster } from "../calls.js";
import { throughSwitch } from "../waiting.js";
import { warningsOn } from "../warnings.js";
import { rowsAcross } from "./merges.js";
import { NodeScope } from "./parts.js";
import { chunkOf } from "./rows.js";
import type { Scope } from "./scope.js";
import { surveySide } from "./survey.js";

/** A query can begin again only while it has sent no row, so the first are held back. */
const HELD_ROWS = 50_000;

/** The columns of `include` depend on the items of all nodes, and so does whether a field is unknown. */
async function columnCompleter(scope: Scope, query: PairQuery): Promise<(columns: ColumnTypes) => ColumnTypes> {
  const [left, right] = await Promise.all([surveySide(scope, query, "left"), surveySide(scope, query, "right")]);
  return (columns) => ({
    ...Object.fromEntries(Object.entries(columns).filter(([name]) => !/^(left|right)(Props\.|Geometry$)/.test(name))),
    ...left,
    ...(query.type === "join" && query.summarize ? {} : right),
  });
}

function warningsOf(cluster: Cluster, query: ParsedQuery): string[] {
  const warnings = sourcesOf(query).flatMap((source) => {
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
  async function* attempt(): AsyncGenerator<Chunk> {
    context.signal().throwIfAborted();
    const scope = await NodeScope.open(cluster, query, context);
    warnings = warningsOf(cluster, query);
    const complete = query.type === "knn" || query.type === "join" ? await columnCompleter(scope, query) : undefined;
    const rows = rowsAcross(scope, query, isDrawn);
    columns = () => complete?.(rows.columns()) ?? rows.columns();
    for await (const page of rows.pages) {
      if (rows.isCounted) yield* page.map(({ count = 0 }) => ({ count, row: () => ({}) }));
      else yield chunkOf(page);
    }
  }
  async function* chunks(): AsyncGenerator<Chunk> {
    const heldRows = cluster.engine.archiver ? Math.min(HELD_ROWS, (query.limit ?? Infinity) + 1) : 0;
    const { held, rest } = await throughSwitch(cluster, async () => {
      const [held, rest]: [Chunk[], AsyncGenerator<Chunk>] = [[], attempt()];
      for (let rows = 0; rows < heldRows; ) {
        const { done, value } = await rest.next();
        if (done) break;
        held.push(value);
        rows += value.count;
      }
      return { held, rest };
    });
    try {
      yield* held.splice(0);
      yield* rest;
    } finally {
      await rest.return(undefined);
    }
  }
  return { columns: () => columns(), warnings: () => warnings, chunks: chunks() };
}
