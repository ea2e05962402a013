import { geoJSONToWkt } from "betterknown";
import type { Geometry } from "geojson";
import { convertChunks, type QueryRun, rowsOf } from "../../engine/manager.js";
import type { QueryOptions } from "../../engine/service.js";
import { type Chunk, type ColumnTypes, nestedName } from "../../joins/context.js";
import { readerOf } from "../../joins/reports/order.js";
import { flatNameOf } from "../../protocol/field-names.js";
import { guardFormula } from "../../protocol/formulas.js";
import type { QueryStats } from "../../protocol/rows.js";
import { isoTime } from "../../protocol/time.js";
import type { Encoder, Row, TableColumn } from "./encoder.js";
import { placeOf, withGeometry } from "./typed.js";

export const mediaTypes = {
  json: "application/json",
  ndjson: "application/x-ndjson",
  csv: "text/csv",
  geojson: "application/geo+json",
  parquet: "application/vnd.apache.parquet",
  arrow: "application/vnd.apache.arrow.stream",
  geoparquet: "application/vnd.apache.parquet; profile=geoparquet",
} as const;
export type Format = keyof typeof mediaTypes;

/** A query's run, or other rows in its guise. */
export interface Result extends Pick<QueryRun, "columns" | "chunks"> {
  query: { type?: string; count?: boolean };
  /** Set where no prop could be taken for a field of a fix, so that each keeps its name. */
  hasPlainProps?: boolean;
}

/** What a query must make ready for a format. In Arrow, only trips come with their shapes unasked. */
export function formatNeeds(format: Format, query: unknown): QueryOptions {
  const { type, groupBy } = (query ?? {}) as { type?: unknown; groupBy?: unknown };
  return {
    isDrawn: format === "geojson" || format === "geoparquet" || (format === "arrow" && type === "trips" && !groupBy),
    isTabular: !format.endsWith("json"),
  };
}

export function tableColumns(types: ColumnTypes, hasPlainProps: boolean = false): TableColumn[] {
  return Object.entries(types).map(([name, type]) => {
    const [group, key = ""] = nestedName(name) ?? [];
    if (group)
      return {
        heading: group === "props" && !Object.hasOwn(types, key) ? (hasPlainProps ? key : flatNameOf(key)) : name,
        type,
        cell: readerOf(name),
      };
    return { heading: name, type, cell: (row) => row[name] };
  });
}

const columnsOf = (result: Result): TableColumn[] => tableColumns(result.columns(), result.hasPlainProps);

/** Plain Parquet has doubles for all numbers, and WKT for geometry. */
function plainColumn(column: TableColumn): TableColumn {
  if (column.type === "geometry") return { ...column, type: "text", cell: (row) => cellText(column, row) || null };
  return column.type === "integer" ? { ...column, type: "number" } : column;
}

export function cellText({ type, cell }: TableColumn, row: Row): string | number | boolean {
  const value = cell(row) ?? "";
  if (type === "time" && typeof value === "number") return isoTime(value);
  if (type === "geometry" && value) return geoJSONToWkt(value as Geometry);
  return typeof value === "object" ? JSON.stringify(value) : (value as string | number | boolean);
}

export function csvLine(cells: (string | number | boolean)[]): string {
  const quoted = cells.map((cell) => {
    if (typeof cell !== "string") return cell;
    const text = guardFormula(cell);
    return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  });
  return `${quoted.join(",")}\n`;
}

export function featureOf(row: Row, ownGeometry?: Geometry | null): object {
  const { props, geometry: _, ...fields } = row;
  const flat = Object.entries(props ?? {}).map(([key, value]) => [
    Object.hasOwn(fields, key) ? `props.${key}` : flatNameOf(key),
    value,
  ]);
  return {
    type: "Feature",
    properties: { ...Object.fromEntries(flat), ...fields },
    geometry: placeOf(row, ownGeometry),
  };
}

function listEncoder(opening: string, itemsOf: (chunk: Chunk) => object[]): Encoder {
  return {
    begin: () => opening,
    rows: (chunk, isFirst) => (isFirst ? "" : ",") + JSON.stringify(itemsOf(chunk)).slice(1, -1),
    end: (stats) => `],"stats":${JSON.stringify(stats)}}\n`,
  };
}

function tableEncoder(
  run: Result,
  encoderOf: (columns: TableColumn[]) => Encoder,
  columns: () => TableColumn[],
): Encoder {
  if (!run.query.count) return encoderOf(columns());
  const { begin, rows, end } = encoderOf(tableColumns({ rows: "integer" }));
  return {
    begin,
    rows,
    end: (stats) =>
      Buffer.concat([rows({ count: 1, row: () => stats }, true), end(stats)].map((part) => Buffer.from(part))),
  };
}

/** Where a format has no place for stats, a count is the one row. */
const encoders: Record<Format, (run: Result) => Encoder | Promise<Encoder>> = {
  parquet: async (run) =>
    tableEncoder(run, (await import("./parquet.js")).parquetEncoder, () => columnsOf(run).map(plainColumn)),
  geoparquet: async (run) =>
    tableEncoder(run, (await import("./parquet.js")).parquetEncoder, () => withGeometry(columnsOf(run))),
  arrow: async (run) =>
    tableEncoder(run, (await import("./arrow.js")).arrowEncoder, () =>
      formatNeeds("arrow", run.query).isDrawn ? withGeometry(columnsOf(run)) : columnsOf(run),
    ),
  json: () => listEncoder('{"rows":[', rowsOf),
  geojson: () =>
    listEncoder('{"type":"FeatureCollection","features":[', (chunk) =>
      rowsOf(chunk).map((row, i) => featureOf(row as Row, chunk.geometry?.(i))),
    ),
  ndjson: ({ query }) => ({
    begin: () => "",
    rows: (chunk) =>
      `${rowsOf(chunk)
        .map((row) => JSON.stringify(row))
        .join("\n")}\n`,
    end: ({ rows }) => (query.count ? `{"rows":${rows}}\n` : ""),
  }),
  csv(run) {
    const columns = run.query.count ? tableColumns({ rows: "integer" }) : columnsOf(run);
    return {
      begin: () => csvLine(columns.map(({ heading }) => heading)),
      rows: (chunk) =>
        rowsOf(chunk)
          .map((row) => csvLine(columns.map((column) => cellText(column, row as Row))))
          .join(""),
      end: ({ rows }) => (run.query.count ? `${rows}\n` : ""),
    };
  },
};

/** The same run with ISO 8601 in place of epoch milliseconds, which can be misread when they are written back. */
export function withIsoTimes(run: Result): Result {
  let timeFields: string[] | undefined;
  const convert = (row: Row): Row => {
    timeFields ??= Object.entries(run.columns()).flatMap(([field, type]) => (type === "time" ? field : []));
    for (const field of timeFields) if (typeof row[field] === "number") row[field] = isoTime(row[field]);
    return row;
  };
  return { ...run, chunks: convertChunks(run, (chunk) => ({ ...chunk, row: (i) => convert(chunk.row(i) as Row) })) };
}

/** Yields nothing before the first rows are there, so that a query that fails early can still be refused properly. */
export async function* encodeResult(
  run: Result,
  format: Format,
  onStats?: (stats: QueryStats) => void,
): AsyncGenerator<string | Uint8Array> {
  try {
    let next = await run.chunks.next();
    const encoder = await encoders[format](run);
    yield encoder.begin();
    for (let isFirst = true; !next.done; isFirst = false, next = await run.chunks.next())
      yield encoder.rows(next.value, isFirst);
    onStats?.(next.value);
    yield encoder.end(next.value);
  } finally {
    await run.chunks.return({ rows: 0, ms: 0 });
  }
}
