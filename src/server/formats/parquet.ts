import { ParquetStream } from "../../storage/parquet.js";
import type { Encoder, TableColumn } from "./encoder.js";
import { addCells } from "./typed.js";

const ROWS_PER_GROUP = 100_000;
/** Rows with geometry may each be large. */
const SHAPES_PER_GROUP = 10_000;

export function parquetEncoder(columns: TableColumn[]): Encoder {
  const file = new ParquetStream(columns.map(({ heading, type }) => ({ name: heading, type })));
  const mostRows = columns.some(({ type }) => type === "geometry") ? SHAPES_PER_GROUP : ROWS_PER_GROUP;
  let lists: unknown[][] = columns.map(() => []);
  const flush = (): Uint8Array => {
    const bytes = file.group(lists);
    lists = columns.map(() => []);
    return bytes;
  };
  return {
    begin: flush,
    rows(chunk) {
      addCells(lists, columns, chunk);
      return lists[0].length >= mostRows ? flush() : "";
    },
    end: () => Buffer.concat([flush(), file.end()]),
  };
}
