import type { Geometry } from "geojson";
import type { JsonObject } from "../leaves.js";

export interface TableRow {
  /** Absent in a table that has no column of geometry. */
  geometry?: Geometry | null;
  properties: JsonObject;
}

/** A binary table, whose cells have types. It may hold fixes or fences. */
export interface RecordTable {
  /** As `reprojectionFrom` takes it. */
  crs?: unknown;
  groups: AsyncIterable<TableRow[]> | Iterable<TableRow[]>;
}
