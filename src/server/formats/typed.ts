// What the formats with typed columns share.
import type { Geometry } from "geojson";
import type { Chunk } from "../../joins/context.js";
import type { Row, TableColumn } from "./encoder.js";

export const GEOMETRY: TableColumn = { heading: "geometry", type: "geometry", cell: (row) => row.geometry };

/** Where a row is on a map. */
export function placeOf(row: Row, ownGeometry: Geometry | null | undefined): Geometry | null {
  const point: Geometry | null =
    typeof row.lon === "number" ? { type: "Point", coordinates: [row.lon, row.lat as number] } : null;
  return (row.geometry as Geometry | undefined) ?? ownGeometry ?? point;
}

/** With one more for each row's place, unless it has that. A prop of that name gets its prefix back. */
export function withGeometry(columns: TableColumn[]): TableColumn[] {
  const others = columns.filter(({ heading, type }) => heading !== "geometry" || type !== "geometry");
  return [
    ...others.map((column) => (column.heading === "geometry" ? { ...column, heading: "props.geometry" } : column)),
    GEOMETRY,
  ];
}

/** A time is epoch milliseconds. A value of another type in a column of text is JSON. */
export function typedValue({ type }: TableColumn, value: unknown): unknown {
  if (value === undefined || value === null) return null;
  if (type === "time") return typeof value === "number" ? value : Date.parse(value as string);
  return type === "text" && typeof value !== "string" ? JSON.stringify(value) : value;
}

/** Adds the rows of a chunk to a list of values for each column. */
export function addCells(lists: unknown[][], columns: TableColumn[], chunk: Chunk): void {
  for (let i = 0; i < chunk.count; i++) {
    const row = chunk.row(i) as Row;
    for (let at = 0; at < columns.length; at++) {
      const column = columns[at];
      lists[at].push(column === GEOMETRY ? placeOf(row, chunk.geometry?.(i)) : typedValue(column, column.cell(row)));
    }
  }
}
