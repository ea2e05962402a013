// The binary formats that are tables of typed records. Each reader is loaded when it is needed.
import { badRequest, messageOf, WakelineError } from "../../protocol/errors.js";
import type { PlainInput } from "./inputs.js";
import type { RecordTable, TableRow } from "./record-table.js";

interface TableOptions {
  encoding?: string;
  records?: string;
}

const formats = {
  parquet: ["Parquet file", async (file) => (await import("./parquet.js")).openParquet(file)],
  arrow: ["Arrow data", async (file) => (await import("./arrow.js")).openArrow(file)],
  shapefile: [
    "shapefile",
    async (file, { encoding }) => (await import("./shapefile.js")).openShapefile(file, encoding),
  ],
  geopackage: [
    "GeoPackage",
    async (file, { records }) => (await import("./geopackage.js")).openGeoPackage(file, records),
  ],
  flatgeobuf: ["FlatGeobuf file", async (file) => (await import("./flatgeobuf.js")).openFlatGeobuf(file)],
} satisfies Record<string, [string, (file: PlainInput, options: TableOptions) => Promise<RecordTable>]>;

export type TableFormat = keyof typeof formats;

/** What a library throws at a damaged file is the user's input at fault, not a fault of ours. */
export function inFormat(format: string): (error: unknown) => never {
  return (error) => {
    throw error instanceof WakelineError
      ? error
      : badRequest(`the ${format} cannot be read: ${messageOf(error).slice(0, 200)}`);
  };
}

/** The rows of a table in WGS84, a group at a time. */
export async function* tableRows(
  format: TableFormat,
  file: PlainInput,
  options: TableOptions,
): AsyncGenerator<TableRow[]> {
  const [name, open] = formats[format];
  try {
    const { crs, groups } = await open(file, options);
    const reproject = crs ? (await import("./projection.js")).reprojectionFrom(crs) : undefined;
    for await (const rows of groups) {
      if (reproject) for (const { geometry } of rows) reproject(geometry ?? null);
      yield rows;
    }
  } catch (error) {
    inFormat(name)(error);
  }
}

/** The same reader for each of these formats. */
export function tableReaders<Result>(read: (format: TableFormat) => Result): Record<TableFormat, () => Result> {
  const entries = (Object.keys(formats) as TableFormat[]).map((format) => [format, () => read(format)]);
  return Object.fromEntries(entries);
}
