import { geoJSONToWKB } from "@uwdata/wk-geojson";
import { ByteWriter, ParquetWriter } from "hyparquet-writer";

const elements = {
  text: { type: "BYTE_ARRAY", converted_type: "UTF8" },
  /** WKB, from GeoJSON. */
  geometry: { type: "BYTE_ARRAY" },
  /** The WKB of a point, as it is given. */
  point: { type: "BYTE_ARRAY" },
  number: { type: "DOUBLE" },
  integer: { type: "INT64" },
  boolean: { type: "BOOLEAN" },
  /** From epoch milliseconds. */
  time: { type: "INT64", converted_type: "TIMESTAMP_MILLIS" },
} as const;

export interface ParquetColumn {
  name: string;
  type: keyof typeof elements;
}

const converters: Partial<Record<ParquetColumn["type"], (value: never) => unknown>> = {
  geometry: geoJSONToWKB,
  integer: BigInt,
  time: (ms: number) => new Date(ms),
};

/** Hands over what has been written so far, while its offsets go on counting the whole file. */
class DrainingWriter extends ByteWriter {
  drain(): Uint8Array {
    const bytes = new Uint8Array(this.buffer.slice(0, this.index));
    this.index = 0;
    return bytes;
  }
}

function geoMetadata(columns: readonly ParquetColumn[]): Record<string, string> {
  const shapes = columns.filter(({ type }) => type === "geometry" || type === "point");
  const described = Object.fromEntries(
    shapes.map(({ name, type }) => [name, { encoding: "WKB", geometry_types: type === "point" ? ["Point"] : [] }]),
  );
  return shapes.length > 0
    ? { geo: JSON.stringify({ version: "1.1.0", primary_column: shapes.at(-1)?.name, columns: described }) }
    : {};
}

/** Writes Parquet a row group at a time; GeoParquet if it has geometry, of which the last column is the primary one. */
export class ParquetStream {
  private readonly columns: readonly ParquetColumn[];
  private readonly writer = new DrainingWriter();
  private readonly file: ParquetWriter;

  constructor(columns: readonly ParquetColumn[], metadata: Record<string, string> = {}) {
    const fields = columns.map(({ name, type }) => ({ name, ...elements[type], repetition_type: "OPTIONAL" as const }));
    const kvMetadata = Object.entries({ ...geoMetadata(columns), ...metadata }).map(([key, value]) => ({ key, value }));
    const schema = [{ name: "root", num_children: fields.length }, ...fields];
    this.columns = columns;
    this.file = new ParquetWriter({
      writer: this.writer,
      schema,
      kvMetadata: kvMetadata.length > 0 ? kvMetadata : undefined,
    });
  }

  /** Takes a list of values for each column, with null for none, and gives the file's next bytes. */
  group(lists: unknown[][]): Uint8Array {
    const columnData = this.columns.map(({ name, type }, at) => {
      const convert = converters[type];
      return {
        name,
        data: convert ? lists[at].map((value) => (value === null ? null : convert(value as never))) : lists[at],
      };
    });
    if (lists[0].length > 0) this.file.write({ columnData, rowGroupSize: lists[0].length });
    return this.writer.drain();
  }

  end(): Uint8Array {
    this.file.finish();
    return this.writer.drain();
  }
}
