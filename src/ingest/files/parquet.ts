import { type AsyncBuffer, asyncBufferFromFile, parquetMetadataAsync, parquetReadObjects } from "hyparquet";
import { compressors } from "hyparquet-compressors";
import { badRequest, messageOf } from "../../protocol/errors.js";
import type { JsonObject } from "../records.js";
import { toBuffer } from "./bytes.js";
import type { Input } from "./inputs.js";

interface ParquetTable {
  /** For GeoParquet: the column of geometry, which is read as GeoJSON, and its coordinate system. */
  geometry?: { column: string; crs?: unknown };
  groups: AsyncIterable<JsonObject[]>;
}

function unreadable(error: unknown): never {
  throw badRequest(`the Parquet file cannot be read: ${messageOf(error).slice(0, 200)}`);
}

async function bufferOf({ path, bytes }: Input): Promise<AsyncBuffer> {
  return path === undefined ? new Uint8Array(await toBuffer(bytes)).buffer : asyncBufferFromFile(path);
}

/** Reads a row group at a time. A timestamp without a zone comes as text without one, so that --timezone applies. */
export async function openParquet(input: Input): Promise<ParquetTable> {
  const file = await bufferOf(input);
  const metadata = await parquetMetadataAsync(file).catch(unreadable);
  const geo = JSON.parse(metadata.key_value_metadata?.find(({ key }) => key === "geo")?.value ?? "{}");
  const column: string | undefined =
    geo.primary_column ?? metadata.schema.find(({ logical_type }) => /^GEO/.test(logical_type?.type ?? ""))?.name;
  const localTimes = metadata.schema.filter(
    ({ logical_type }) => logical_type?.type === "TIMESTAMP" && !logical_type.isAdjustedToUTC,
  );

  async function* groups(): AsyncGenerator<JsonObject[]> {
    let rowStart = 0;
    for (const group of metadata.row_groups) {
      const rowEnd = rowStart + Number(group.num_rows);
      const rows = await parquetReadObjects({ file, metadata, compressors, rowStart, rowEnd }).catch(unreadable);
      for (const { name } of localTimes)
        for (const row of rows) if (row[name] instanceof Date) row[name] = row[name].toJSON()?.slice(0, -1);
      yield rows;
      rowStart = rowEnd;
    }
  }
  return {
    geometry: column === undefined ? undefined : { column, crs: geo.columns?.[column]?.crs },
    groups: groups(),
  };
}
