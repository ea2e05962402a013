import type { Geometry } from "geojson";
import type { Fix, Scalar } from "./fixes.js";
import type { PeriodUnit } from "./group-keys.js";
import type { Frozen } from "./inputs.js";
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

/** What `groupBy` gives a row. `period` is its first instant. */
type GroupFields<Key> = Record<Extract<Key, "id" | "feature">, string> &
  ([Extract<Key, PeriodUnit>] extends [never] ? unknown : { period: number }) &
  ([Extract<Key, `featureProps.${string}`>] extends [never] ? unknown : { featureProps: Record<string, unknown> });

interface GroupSums {
  trips: { trips: number; duration: number; distance: number };
  stays: { stays: number; duration: number };
}

/** What `include` gives the rows of the four visit queries. */
type Included<Q> = Q extends { type: "visits" | "enters" | "leaves" | "crosses"; include: readonly (infer What)[] }
  ? Pick<
      { distance: number; featureProps: Record<string, unknown>; geometry: Geometry },
      What & ("distance" | "featureProps" | "geometry")
    >
  : unknown;

export interface TripRow {
  id: string;
  start: number;
  end: number;
  fixes: number;
  /** Metres. */
  distance: number;
}

export interface StayRow {
  id: string;
  start: number;
  end: number;
  lon: number;
  lat: number;
}

/** An open end of a feature's lifespan is null. */
export interface LeftItem {
  leftId: string;
  leftStart: number | null;
  leftEnd: number | null;
  leftProps?: Record<string, unknown>;
  leftGeometry?: Geometry;
}

export interface RightItem {
  rightId: string;
  rightStart: number | null;
  rightEnd: number | null;
  rightProps?: Record<string, unknown>;
  rightGeometry?: Geometry;
}

export interface NeighbourRow extends LeftItem, RightItem {
  rank: number;
  distance: number;
  /** With `both`: the side whose neighbours the row lists. */
  direction?: "left" | "right";
}

export interface ApproachRow {
  leftId: string;
  rightId: string;
  rank: number;
  distance: number;
  t: number;
  /** With `top`. */
  score?: number;
}

export interface PairRow extends LeftItem, RightItem {
  /** With `space: {near}`. */
  distance?: number;
}

/** With `keepUnmatched`, a left item without a match has nulls on the right. */
export type OuterPairRow = LeftItem & { [Field in keyof Omit<PairRow, keyof LeftItem>]: PairRow[Field] | null };

/** Beside `count`, each summary is a field named `fn_field`, which is null where there was no value. */
export type SummaryRow<Summary> = LeftItem & {
  [Each in Summary as Each extends { fn: infer Fn extends string; field: infer Field extends string }
    ? `${Fn}_${Field}`
    : "count"]: Each extends { fn: "count" } ? number : Each extends { fn: "any" } ? Scalar | null : number | null;
};

interface RowsByType {
  trips: TripRow;
  stays: StayRow;
  knn: NeighbourRow;
  closestApproach: ApproachRow;
  join: PairRow;
  enters: VisitRow;
  leaves: VisitRow;
  crosses: VisitRow;
  visits: VisitRow;
  fixes: Fix;
  objects: { id: string };
  positions: Fix;
}

/** The rows that a query gives. */
export type RowOf<Q extends Frozen<Query>> = Q extends { groupBy: readonly (infer Key)[] }
  ? GroupFields<Key> & (Q["type"] extends keyof GroupSums ? GroupSums[Q["type"]] : VisitGroupRow<never> & Included<Q>)
  : Q extends { summarize: readonly (infer Summary)[] }
    ? SummaryRow<Summary>
    : Q extends { keepUnmatched: true }
      ? OuterPairRow
      : Q extends { type: "positions"; near: readonly number[] }
        ? Fix & { distance: number }
        : RowsByType[Q["type"]] & Included<Q>;

export interface QueryStats {
  rows: number;
  ms: number;
  /** With `limit`: whether it cut rows off. */
  truncated?: boolean;
  /** What the answer may lack or have wrong; absent when nothing. */
  warnings?: string[];
  /** With `explain`: how the query ran. Its contents may change between releases. */
  plan?: Record<string, unknown>;
}

export interface QueryResult<Row> {
  rows: Row[];
  stats: QueryStats;
}
