import {
  type AsyncBuffer,
  asyncBufferFromFile,
  parquetMetadataAsync,
  parquetReadObjects,
  type SchemaElement,
} from "hyparquet";
import { compressors } from "hyparquet-compressors";
import { ensureHeap } from "../../indexes/heap.js";
import { badRequest, messageOf } from "../../protocol/errors.js";
import type { JsonObject } from "../records.js";
import { toBuffer } from "./bytes.js";
import type { Input } from "./inputs.js";

interface ParquetTable {
  /** For GeoParquet: the column of geometry, which is read as GeoJSON, and its coordinate system. */
  geometry?: { column: string; crs?: unknown };
  groups: AsyncIterable<JsonObject[]>;
}

/** A value in its column, and again in its row. */
const CELL_BYTES = 48;

function unreadable(error: unknown): never {
  throw badRequest(`the Parquet file cannot be read: ${messageOf(error).slice(0, 200)}`);
}

async function bufferOf({ path, bytes }: Input): Promise<AsyncBuffer> {
  return path === undefined ? new Uint8Array(await toBuffer(bytes)).buffer : asyncBufferFromFile(path);
}

const UNITS_PER_MS: Record<string, number> = { MILLIS: 1, MICROS: 1e3, NANOS: 1e6 };

/** How to write a column's values as text, if they are dates, times of day or timestamps without a zone. */
function localTimeText({
  logical_type: logical,
  converted_type: converted,
}: SchemaElement): ((value: unknown) => unknown) | undefined {
  const isoUpTo = (end: number) => (value: unknown) => (value instanceof Date ? value.toJSON()?.slice(0, end) : value);
  if (logical?.type === "TIMESTAMP" && !logical.isAdjustedToUTC) return isoUpTo(-1);
  if (converted === "DATE") return isoUpTo(10);
  const unit = logical?.type === "TIME" ? logical.unit : /^TIME_(\w+)/.exec(converted ?? "")?.[1];
  if (unit === undefined) return undefined;
  return (value) => new Date(Number(value) / UNITS_PER_MS[unit]).toJSON()?.slice(11, -1);
}

/** Reads a row group at a time. A time without a zone comes as text without one, so that --timezone applies. */
export async function openParquet(input: Input): Promise<ParquetTable> {
  const file = await bufferOf(input);
  const metadata = await parquetMetadataAsync(file).catch(unreadable);
  const geo = JSON.parse(metadata.key_value_metadata?.find(({ key }) => key === "geo")?.value ?? "{}");
  const column: string | undefined =
    geo.primary_column ?? metadata.schema.find(({ logical_type }) => /^GEO/.test(logical_type?.type ?? ""))?.name;
  const localTimes = metadata.schema.flatMap((element) => {
    const toText = localTimeText(element);
    return toText ? { name: element.name, toText } : [];
  });

  async function* groups(): AsyncGenerator<JsonObject[]> {
    let rowStart = 0;
    for (const group of metadata.row_groups) {
      const rowEnd = rowStart + Number(group.num_rows);
      ensureHeap(Number(group.num_rows) * group.columns.length * CELL_BYTES + 2 * Number(group.total_byte_size));
      const rows = await parquetReadObjects({ file, metadata, compressors, rowStart, rowEnd }).catch(unreadable);
      for (const { name, toText } of localTimes)
        for (const row of rows) if (row[name] !== null && row[name] !== undefined) row[name] = toText(row[name]);
      yield rows;
      rowStart = rowEnd;
    }
  }
  return {
    geometry: column === undefined ? undefined : { column, crs: geo.columns?.[column]?.crs },
    groups: groups(),
  };
}
