// What a driver must know of a query to spread it over tasks. It is found by running the query on made-up fixes.
import { OTHER_PROPS } from "../../archive/prop-columns.js";
import type { Engine } from "../../engine/engine.js";
import { perform } from "../../engine/operations.js";
import type { ColumnTypes } from "../../joins/context.js";
import { reachOf } from "../../joins/probes/reach.js";
import { badRequest, show } from "../../protocol/errors.js";
import { type FixField, fieldNames, fixFields, plainName, propNameOf } from "../../protocol/field-names.js";
import type { Scalar } from "../../protocol/fixes.js";
import { idleKeyWarnings, type ParsedQuery, parseQuery, sourcesOf } from "../../protocol/queries.js";
import { settleTimes } from "../../protocol/query-times.js";
import { EARLIEST_MS, LATEST_MS, parseWindow, type Time } from "../../protocol/time.js";
import { type Sieve, sieveOf } from "./sieve.js";

export interface Question {
  query: unknown;
  /** For each fleet, its columns, each with a value of its type. */
  fleets: Record<string, Record<string, Scalar>>;
}

interface Fleet {
  fields: Partial<Record<FixField, string>>;
  /** The props that the query may read, each with its column. */
  props: Record<string, string>;
  /** The first and the last time that a fix may have. */
  times: [number, number];
}

interface Description {
  query: ParsedQuery;
  columns: ColumnTypes;
  fleets: Record<string, Fleet>;
  /** For the query or each of its sides: the window that it names, with null for an open end. */
  windows: Record<"left" | "right", [fromMs: number, toMs: number]>;
  reach?: { metres: number; apartMs: number };
  /** For a side of fixes that pair only near the features of the other. */
  sieve?: Sieve;
  warnings: string[];
}

type Source = { fleet?: string; as?: string; from?: Time; to?: Time };

const TYPES = ["visits", "enters", "leaves", "crosses", "trips", "stays", "knn", "closestApproach", "join"];
const REFUSED_KEYS = { count: "count the DataFrame", explain: "use the DataFrame's", timeout: "cancel the job" };
/** Covers the rounding of distances, and the polygon that stands in for a circle. */
const SLACK_M = 1;
/** Spark makes these of the archive's folders. */
const PARTITION_COLUMNS = ["fleet", "date"];

function fleetOf(name: string, columns: string[], query: ParsedQuery): Fleet {
  const fields: Fleet["fields"] = {};
  const isArchive = columns.includes(OTHER_PROPS);
  for (const field of fixFields) {
    const names = isArchive ? [field] : fieldNames[field];
    fields[field] = names.map((wanted) => columns.find((column) => plainName(column) === wanted)).find(Boolean);
    if (!fields[field] && field !== "speed" && field !== "heading")
      throw badRequest(`the fleet ${show(name)} has no column for ${field}; rename one of ${show(columns)}`);
  }
  const text = JSON.stringify(query, (key, value) => (key === "geojson" || key === "ids" ? undefined : value));
  const readsAll = "left" in query && "include" in query && query.include?.includes("props");
  const isRead = (prop: string): boolean =>
    readsAll ||
    (prop === OTHER_PROPS ? /"(where|on|field)":/.test(text) : text.includes(JSON.stringify(prop).slice(1)));
  const others = columns.filter(
    (column) => !Object.values(fields).includes(column) && !(isArchive && PARTITION_COLUMNS.includes(column)),
  );
  const props = others.map((column) => [propNameOf(column), column]).filter(([prop]) => isRead(prop));
  return { fields, props: Object.fromEntries(props), times: [EARLIEST_MS, LATEST_MS] };
}

/** The same source, but sure to have an item of any two fixes. */
function unfiltered<Own extends Source>(source: Own): Own {
  if (source.fleet === undefined) return source;
  return { fleet: source.fleet, as: source.as, ...(source.as === "stays" && { minDuration: 0 }) } as Source as Own;
}

async function columnsOf(engine: Engine, query: unknown): Promise<ColumnTypes> {
  const run = engine.manager.start(query);
  for await (const _chunk of run.chunks);
  return run.columns();
}

function sieveFor({ state }: Engine, query: ParsedQuery<"knn" | "join">): Sieve | undefined {
  const [{ left, right }, { metres }] = [query, reachOf(query)];
  const [features, fleet] = "layer" in left ? [left, right] : [right, left];
  const keepsAll = fleet === left && query.type === "join" && query.keepUnmatched;
  if (!("layer" in features) || !("fleet" in fleet) || fleet.as !== "fixes" || keepsAll || metres === Infinity)
    return undefined;
  const { versions } = state.layer(features.layer).view();
  return sieveOf(
    versions.flat().map(({ box }) => box),
    metres + SLACK_M,
  );
}

/** Throws for a query that a server would refuse, and for one that cannot be spread. */
export async function describe(engine: Engine, question: Question): Promise<Description> {
  const query = parseQuery(question.query);
  settleTimes(query, engine.settings.now());
  if (!TYPES.includes(query.type))
    throw badRequest(`a query of the type ${query.type} does not run on Spark; use one of ${TYPES.join(", ")}`);
  for (const [key, remedy] of Object.entries(REFUSED_KEYS))
    if (query[key as keyof typeof REFUSED_KEYS]) throw badRequest(`${key} does not work on Spark; ${remedy} instead`);
  const fleets: Description["fleets"] = {};
  for (const source of sourcesOf(query)) {
    if ("layer" in source && !("fleet" in source) && !engine.state.layers.has(source.layer))
      throw badRequest(`the query reads the layer ${show(source.layer)}; give its GeoJSON in layers`);
    if (!("fleet" in source)) continue;
    const examples = Object.hasOwn(question.fleets, source.fleet) && question.fleets[source.fleet];
    if (!examples) throw badRequest(`the query reads the fleet ${show(source.fleet)}; give its DataFrame in fleets`);
    fleets[source.fleet] = fleetOf(source.fleet, Object.keys(examples), query);
    const { fields, props } = fleets[source.fleet];
    const values = Object.entries(props).flatMap(([key, name]) => (key === OTHER_PROPS ? [] : [[key, examples[name]]]));
    const motion = { speed: fields.speed && 1, heading: fields.heading && 1 };
    const fixes = [1, 2].map((t) => ({ id: "any", t, lon: 1, lat: 1, ...motion, props: Object.fromEntries(values) }));
    await perform(engine, "ingest", { fleet: source.fleet, fixes, timeUnit: "ms" });
  }
  const isPair = query.type === "knn" || query.type === "join";
  let columns = await columnsOf(engine, query);
  if (isPair)
    columns = await columnsOf(engine, {
      ...query,
      left: unfiltered(query.left as Source),
      right: unfiltered(query.right as Source),
    });
  const windowOf = (side: "left" | "right"): [number, number] => {
    const { fromMs, toMsExclusive } = parseWindow((isPair ? query[side] : query) as Source, query.timeUnit);
    return [fromMs, toMsExclusive];
  };
  return {
    query,
    columns,
    fleets,
    windows: { left: windowOf("left"), right: windowOf("right") },
    reach: "left" in query ? reachOf(query) : undefined,
    sieve: isPair ? sieveFor(engine, query) : undefined,
    warnings: idleKeyWarnings(query),
  };
}
