import type { Geometry } from "geojson";
import type { Box } from "../geometry/plane.js";
import type { Roster } from "../indexes/dictionary.js";
import type { GridSnapshot } from "../indexes/polygons/grid.js";
import type { Fixes } from "../indexes/trajectories/columns.js";
import type { Latest } from "../indexes/trajectories/latest.js";
import type { FleetView, TrajectoryStore } from "../indexes/trajectories/store.js";
import type { Items } from "./sources/items.js";
import type { Task } from "./task.js";

/** One version of a feature. Immutable. Its lifespan includes both ends, and an open end is infinite. */
export interface FeatureVersion {
  fromMs: number;
  toMs: number;
  json: string;
  box: Box;
}

/** A layer as it stood at one moment. */
export interface LayerView {
  grid: GridSnapshot;
  /** Where in the main grid its fences' parts are. */
  parts: Uint32Array;
  roster: Roster;
  /** The rank of each feature number. */
  ranks: Uint32Array;
  /** The versions of each feature, by rank, oldest first. */
  versions: readonly (readonly FeatureVersion[])[];
}

/** What tests may impose on the planner. */
export interface JoinTuning {
  forced?: "broadcast left" | "broadcast right" | "regular grid" | "quadtree";
  /** The most that the index of a broadcast side may take. */
  broadcastBytes: number;
  /** The grid of this many shapes outgrows the processor's cache, so points are sorted by place to meet it. */
  sortedFromShapes: number;
  /** With this many points on the left, points on the right are put into a grid. */
  gridFromPoints: number;
  /** Fences' outlines are drawn if they are this few, or if there are so many fixes for each. */
  fewOutlines: number;
  fixesPerOutline: number;
}

/** Left items as they travel between nodes. A probe is one item, or for closest approach one object's fixes. */
export interface Probes {
  items: Items;
  ids: string[];
  /** A row for each item, with only the properties that the join compares. */
  table: Fixes;
  /** For each probe: beyond this, no neighbour can matter. */
  boundsMm: Float64Array | undefined;
}

/** What a query may use. It takes its views before its first `await`, so that they are of one moment. */
export interface QueryContext {
  fleet(name: string): FleetView;
  /** A copy of the newest fixes, for workers. */
  latest(fleet: string): Latest;
  /** The fleet itself, for the main thread. It is of one moment only until the next `await`. */
  store(fleet: string): TrajectoryStore;
  layer(name: string): LayerView;
  /** Aborted when the query ends, however it does. */
  signal(): AbortSignal;
  readonly workers: number;
  readonly nowMs: number;
  readonly joinTuning: JoinTuning;
  /** Runs a task for each input, a few ahead of the reader, and yields the outputs in order. */
  map<Job, Input, Output>(task: Task<Job, Input, Output>, job: Job, inputs: Iterable<Input>): AsyncGenerator<Output>;
  run<Job, Output>(task: Task<Job, null, Output>, job: Job): Promise<Output>;
  /** Claims memory until the query ends, or fails it. */
  reserve(bytes: number): void;
  /** How much more it could claim. */
  spareBytes(): number;
  /**
   * An index or other derived data, kept for later queries while memory allows. `owner` is the immutable
   * data that it comes from, and it goes when that does. Never a query's answer.
   */
  kept<Value>(owner: object, key: string, build: () => Promise<Value>): Promise<Value>;
  /** What `explain` shows. */
  readonly plan: Record<string, unknown>;
  /** Closest approaches also get `microns`, by which the answers for several windows can be merged. */
  readonly showsMicrons?: boolean;
  /** Set on a cluster node or in a task on Spark, whose items are only some of a fleet's, and may all lack a field that others have. */
  readonly isPartial?: boolean;
  /** On a cluster node: items from any node, which take the place of a join's left side. */
  readonly probes?: Probes;
}

/** Some rows of a result, still as columns. */
export interface Chunk {
  count: number;
  row(index: number): object;
  /** About what a row takes of the heap beyond the usual, where that can be a lot. */
  extraBytes?(index: number): number;
  /** Where a row is on a map, when its fields do not say. */
  geometry?(index: number): Geometry | null;
}

export type ColumnType = "text" | "number" | "integer" | "boolean" | "time" | "geometry";
/** The fields of a row, in order, for tables. Props are named `props.status` and so on. */
export type ColumnTypes = Record<string, ColumnType>;

export function typeOfValue(value: unknown): ColumnType {
  if (typeof value === "number") return Number.isSafeInteger(value) ? "integer" : "number";
  return typeof value === "boolean" ? "boolean" : "text";
}

/** The type of a column with values of two. Unless both are numbers, that is text. */
export function unitedType(a: ColumnType | undefined, b: ColumnType): ColumnType {
  if (a === undefined || a === b) return b;
  return [a, b].every((type) => type === "number" || type === "integer") ? "number" : "text";
}

/** For a name such as `props.status`: the field of a row that holds it, and its key there. */
export function nestedName(column: string): [group: string, key: string] | undefined {
  const [, group, key] = /^(props|leftProps|rightProps|featureProps)\.(.*)$/s.exec(column) ?? [];
  return group ? [group, key] : undefined;
}

export interface Answer {
  columns(): ColumnTypes;
  chunks: AsyncIterable<Chunk>;
  /** Known once the first chunk, or the end, has been read. */
  warnings?(): string[];
}

export type Planner<Query> = (query: Query, context: QueryContext) => Answer;
