import type { CancelSignal } from "../../engine/cancellation.js";
import { type QueryRun, rowsOf } from "../../engine/manager.js";
import type { QueryOptions, Service } from "../../engine/service.js";
import type { Chunk } from "../../joins/context.js";
import { parseQuery, sourcesOf } from "../../protocol/queries.js";
import type { QueryStats } from "../../protocol/rows.js";
import { censored } from "./censor.js";
import { requireName, type Scope } from "./grant.js";

/** The columns that a result has because some fix of its fleet has that field. */
const OPTIONAL_COLUMN = /^(speed$|heading$|(props|leftProps|rightProps)\.)/;

/** Runs a query to its end for the fields of its rows, unless it has no optional column. */
async function fieldsIn(run: QueryRun): Promise<Set<string>> {
  const fields = new Set<string>();
  for await (const chunk of run.chunks) {
    if (!Object.keys(run.columns()).some((column) => OPTIONAL_COLUMN.test(column))) break;
    for (const [key, value] of rowsOf(chunk).flatMap(Object.entries)) {
      fields.add(key);
      if (/props$/i.test(key)) for (const inner of Object.keys(value ?? {})) fields.add(`${key}.${inner}`);
    }
  }
  return fields;
}

/** Runs a query on only those objects that a scope allows. Each fleet in it gets them as its `ids`. */
export function scopedQuery(
  service: Service,
  scope: Scope,
  input: unknown,
  signal: CancelSignal | undefined,
  options: QueryOptions,
): QueryRun {
  const [query, { ids }] = [parseQuery(input), scope];
  const sources = sourcesOf(query);
  for (const source of sources) {
    if ("fleet" in source) requireName(scope, "fleet", source.fleet);
    else if ("layer" in source) requireName(scope, "layer", source.layer);
  }
  let run: QueryRun | undefined;
  let fields: Set<string> | undefined;

  async function* chunks(): AsyncGenerator<Chunk, QueryStats> {
    try {
      for (const source of sources) {
        if (!ids || !("fleet" in source)) continue;
        if (source.ids) source.ids = source.ids.filter((id) => ids.has(id));
        else source.ids = ids.prefixes.length === 0 ? [...ids.exact] : await service.idsMatching(source.fleet, ids);
      }
      // A table's heading would otherwise name the props of other objects.
      if (ids && options.isTabular) fields = await fieldsIn(service.query(query, signal));
      run = service.query(query, signal, options);
      const { plan, ...stats } = yield* run.chunks;
      // The counters of a plan are those of whole fleets and of nodes.
      return plan ? { ...stats, plan: { strategy: plan.strategy } } : stats;
    } catch (error) {
      throw censored(error);
    }
  }

  const isShown = ([column]: [string, unknown]): boolean =>
    !fields || fields.has(column) || !OPTIONAL_COLUMN.test(column);
  return {
    query,
    columns: () => Object.fromEntries(Object.entries(run?.columns() ?? {}).filter(isShown)),
    warnings: () => run?.warnings?.() ?? [],
    chunks: chunks(),
  };
}
