import {
  type AsyncBuffer,
  asyncBufferFromFile,
  parquetMetadataAsync,
  parquetReadObjects,
  type SchemaElement,
} from "hyparquet";
import { compressors } from "hyparquet-compressors";
import { ensureHeap } from "../../indexes/heap.js";
import { geometryOf } from "../shapes.js";
import { toBuffer } from "./bytes.js";
import type { Input } from "./inputs.js";
import type { RecordTable, TableRow } from "./record-table.js";

/** A value in its column, and again in its row. */
const CELL_BYTES = 48;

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
export async function openParquet(input: Input): Promise<RecordTable> {
  const file = await bufferOf(input);
  const metadata = await parquetMetadataAsync(file);
  const geo = JSON.parse(metadata.key_value_metadata?.find(({ key }) => key === "geo")?.value ?? "{}");
  const column: string | undefined =
    geo.primary_column ?? metadata.schema.find(({ logical_type }) => /^GEO/.test(logical_type?.type ?? ""))?.name;
  const localTimes = metadata.schema.flatMap((element) => {
    const toText = localTimeText(element);
    return toText ? { name: element.name, toText } : [];
  });

  async function* groups(): AsyncGenerator<TableRow[]> {
    let rowStart = 0;
    for (const group of metadata.row_groups) {
      const rowEnd = rowStart + Number(group.num_rows);
      ensureHeap(Number(group.num_rows) * group.columns.length * CELL_BYTES + 2 * Number(group.total_byte_size));
      const rows = await parquetReadObjects({ file, metadata, compressors, rowStart, rowEnd });
      for (const { name, toText } of localTimes)
        for (const row of rows) if (row[name] !== null && row[name] !== undefined) row[name] = toText(row[name]);
      yield rows.map((row) => {
        if (column === undefined) return { properties: row };
        const { [column]: shape, ...properties } = row;
        return { geometry: geometryOf(shape, geo.columns?.[column]?.encoding), properties };
      });
      rowStart = rowEnd;
    }
  }
  return { crs: geo.columns?.[column ?? ""]?.crs, groups: groups() };
}
