import type { Chunk, ColumnType } from "../../joins/context.js";
import type { QueryStats } from "../../protocol/rows.js";

export type Row = Record<string, unknown>;

/** Writes a result a chunk at a time. */
export interface Encoder {
  begin(): string | Uint8Array;
  rows(chunk: Chunk, isFirst: boolean): string | Uint8Array;
  end(stats: QueryStats): string | Uint8Array;
}

/** A column of a table: its heading, and its cell in a row. */
export interface TableColumn {
  heading: string;
  type: ColumnType;
  cell(row: Row): unknown;
}
