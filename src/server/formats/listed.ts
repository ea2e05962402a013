// Events and features as results, so that they come in every format that a query's rows do.
import type { FeatureCollection } from "geojson";
import { type Chunk, type ColumnType, type ColumnTypes, typeOfValue, unitedType } from "../../joins/context.js";
import type { QueryStats } from "../../protocol/rows.js";
import type { WatchEvent } from "../../protocol/watches.js";
import type { Row } from "./encoder.js";
import type { Result } from "./formats.js";

const ROWS_PER_CHUNK = 2048;

function resultOf(rows: Row[], columns: ColumnTypes): Result {
  async function* chunks(): AsyncGenerator<Chunk, QueryStats> {
    for (let start = 0; start < rows.length; start += ROWS_PER_CHUNK)
      yield { count: Math.min(ROWS_PER_CHUNK, rows.length - start), row: (i) => rows[start + i] };
    return { rows: rows.length, ms: 0 };
  }
  return { query: {}, columns: () => columns, chunks: chunks() };
}

/** A column for each key that some row has under a field. */
function nestedColumns(rows: Row[], field: string): ColumnTypes {
  const types = new Map<string, ColumnType>();
  for (const row of rows)
    for (const [key, value] of Object.entries(row[field] ?? {}))
      if (value !== null) types.set(`${field}.${key}`, unitedType(types.get(`${field}.${key}`), typeOfValue(value)));
  return Object.fromEntries(types);
}

export const eventColumns: ColumnTypes = {
  cursor: "text",
  type: "text",
  id: "text",
  feature: "text",
  t: "time",
  lon: "number",
  lat: "number",
  since: "time",
};
const rarerColumns: ColumnTypes = {
  initial: "boolean",
  reason: "text",
  other: "text",
  distance: "number",
  speed: "number",
  heading: "number",
};

export function eventsResult(events: WatchEvent[]): Result {
  const rows = events as unknown as Row[];
  const present = Object.entries(rarerColumns).filter(([field]) => rows.some((row) => field in row));
  return resultOf(rows, {
    ...eventColumns,
    ...Object.fromEntries(present),
    ...nestedColumns(rows, "props"),
    ...nestedColumns(rows, "featureProps"),
  });
}

export function featuresResult({ features }: FeatureCollection): Result {
  // A property that repeats the id needs no column.
  const rows = features.map(({ id, properties, geometry }) => {
    const { id: own, ...others } = properties ?? {};
    return { id, props: own === undefined || String(own) === id ? others : properties, geometry };
  });
  return {
    ...resultOf(rows, { id: "text", ...nestedColumns(rows, "props"), geometry: "geometry" }),
    hasPlainProps: true,
  };
}
