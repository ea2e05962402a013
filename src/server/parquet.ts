import { ByteWriter, ParquetWriter, schemaFromColumnData } from "hyparquet-writer";
import { rowsOf } from "../engine/manager.js";
import type { Encoder, TableColumn } from "./encoder.js";

const ROWS_PER_GROUP = 100_000;
const parquetTypes = {
  text: "STRING",
  geometry: "STRING",
  number: "DOUBLE",
  boolean: "BOOLEAN",
  time: "TIMESTAMP",
} as const;

/** Hands over what has been written so far, while its offsets go on counting the whole file. */
class DrainingWriter extends ByteWriter {
  drain(): Uint8Array {
    const bytes = new Uint8Array(this.buffer.slice(0, this.index));
    this.index = 0;
    return bytes;
  }
}

/** Writes a row group at a time. A prop whose values are of several types becomes text. */
export function parquetEncoder(columns: TableColumn[]): Encoder {
  const emptyGroup = () =>
    columns.map(({ heading, type }) => ({
      name: heading,
      type: parquetTypes[type],
      nullable: true,
      data: [] as unknown[],
    }));
  const writer = new DrainingWriter();
  const file = new ParquetWriter({ writer, schema: schemaFromColumnData({ columnData: emptyGroup() }) });
  let group = emptyGroup();
  const flush = (): void => {
    if (group[0].data.length > 0)
      file.write({ columnData: group.map(({ name, data }) => ({ name, data })), rowGroupSize: ROWS_PER_GROUP * 2 });
    group = emptyGroup();
  };
  return {
    begin: () => writer.drain(),
    rows(chunk) {
      for (const row of rowsOf(chunk) as Record<string, unknown>[])
        for (const [i, { type, cell }] of columns.entries()) group[i].data.push(parquetValue(type, cell(row)));
      if (group[0].data.length >= ROWS_PER_GROUP) flush();
      return writer.drain();
    },
    end() {
      flush();
      file.finish();
      return writer.drain();
    },
  };
}

function parquetValue(type: TableColumn["type"], value: unknown): unknown {
  if (value === undefined || value === null) return null;
  if (type === "time") return new Date(value as number | string);
  return type === "text" && typeof value !== "string" ? JSON.stringify(value) : value;
}
