import type { Fix } from "./fixes.js";
import type { Query } from "./queries.js";

export interface VisitRow {
  id: string;
  feature: string;
  start: number;
  end: number;
  /** Whether the object was seen outside before the visit. */
  entered: boolean;
  /** Whether the object was seen outside after it. */
  left: boolean;
}

export type VisitGroupRow<Key extends "id" | "feature" = "id" | "feature"> = Record<Key, string> & {
  visits: number;
  /** Distinct objects. */
  objects: number;
  /** Milliseconds, over all visits. */
  duration: number;
};

interface RowsByType {
  enters: VisitRow;
  leaves: VisitRow;
  crosses: VisitRow;
  visits: VisitRow;
  fixes: Fix;
  objects: { id: string };
  positions: Fix;
}

/** The rows that a query gives. */
export type RowOf<Q extends Query> = Q extends { groupBy: readonly (infer Key extends "id" | "feature")[] }
  ? VisitGroupRow<Key>
  : RowsByType[Q["type"]];

export interface QueryStats {
  rows: number;
  ms: number;
  /** With `limit`: whether it cut rows off. */
  truncated?: boolean;
  /** With `explain`: how the query ran. Its contents may change between releases. */
  plan?: Record<string, unknown>;
}

export interface QueryResult<Row> {
  rows: Row[];
  stats: QueryStats;
}
