import type { Geometry } from "geojson";
import { E7 } from "../../geometry/plane.js";
import { shared } from "../../indexes/arrays.js";
import { rankOf } from "../../indexes/dictionary.js";
import type { GridSnapshot } from "../../indexes/polygons/grid.js";
import type { Fixes } from "../../indexes/trajectories/columns.js";
import { propTypesOf } from "../../indexes/trajectories/prop-types.js";
import type { ParsedQuery } from "../../protocol/queries.js";
import type { TimeUnit } from "../../protocol/time.js";
import type { ColumnTypes } from "../context.js";
import type { ItemSet, Items } from "./items.js";

export type PairQuery = ParsedQuery<"knn" | "join">;

/** Items as the manager sees them: enough to make rows of. */
export interface Side extends ItemSet {
  /** What gives the columns of its props, if `tables` has only a few of a fleet's. */
  schema?: readonly Fixes[];
  idOf(owner: number): string;
  props(item: number): object;
  geometry(item: number): Geometry;
}

/** A source whose view has been taken. Loading it may wait. */
export interface OpenSource {
  /** What the items are derived from, and by which rule. Equal ones have equal items. */
  origin: { owner: object; key: string };
  /** The ids that items may have, in order. In what `load` gives, an owner is an index into these. */
  ids(): readonly string[];
  load(): Promise<Side>;
  /** Where the items can also be had a slice at a time, so that indexes outlast new fixes. */
  segments?(): { rankOf: Int32Array; parts: Segment[] };
  /** If its items are points at instants: at least their number. */
  mostPoints?: number;
  /** Of a layer: its own grid, if that holds for all time, the number of each owner there, and how many numbers there are. */
  layer?: { grid: GridSnapshot; numbers: Uint32Array; span: number };
  /** Whether an index of it is unlikely to be used again. */
  isFleeting: boolean;
}

export interface Segment {
  origin: OpenSource["origin"];
  /** Here an owner is an index into `rankOf`, which is -1 for an object that has been erased since. */
  load(): Promise<Side>;
}

export interface SourceOptions {
  timeUnit: TimeUnit | undefined;
  /** Whether the query says what to do with several versions of a feature. */
  allowsVersions: boolean;
  needsProps: boolean;
}

type Include = readonly ("props" | "geometry")[];
export type SideName = "left" | "right";

const fieldsOfSide = {
  left: { id: "leftId", start: "leftStart", end: "leftEnd", props: "leftProps", geometry: "leftGeometry" },
  right: { id: "rightId", start: "rightStart", end: "rightEnd", props: "rightProps", geometry: "rightGeometry" },
};

const finite = (ms: number): number | null => (Number.isFinite(ms) ? ms : null);
const endOf = ({ startMs, endMs = startMs }: Items, item: number): number | null => finite(endMs[item]);

export function leftRow(left: Side, i: number): Record<string, unknown> {
  return {
    leftId: left.idOf(left.items.owner[i]),
    leftStart: finite(left.items.startMs[i]),
    leftEnd: endOf(left.items, i),
  };
}

export function pairRow(left: Side, i: number, right: Side, j: number): Record<string, unknown> {
  return {
    leftId: left.idOf(left.items.owner[i]),
    leftStart: finite(left.items.startMs[i]),
    leftEnd: endOf(left.items, i),
    rightId: right.idOf(right.items.owner[j]),
    rightStart: finite(right.items.startMs[j]),
    rightEnd: endOf(right.items, j),
  };
}

/** Adds to a row what `include` asks for of one item. */
export function addIncluded(
  row: Record<string, unknown>,
  include: Include,
  sideName: SideName,
  side: Side,
  item: number,
): void {
  for (const what of include) row[fieldsOfSide[sideName][what]] = side[what](item);
}

export function itemColumns(sideName: SideName): ColumnTypes {
  const { id, start, end } = fieldsOfSide[sideName];
  return { [id]: "text", [start]: "time", [end]: "time" };
}

export function includedColumns(include: Include, sideName: SideName, sides: readonly Side[]): ColumnTypes {
  const { props, geometry } = fieldsOfSide[sideName];
  const derived = sides.flatMap(({ items }) => Object.keys(items.derived).map((field) => [field, "number"] as const));
  const stored = propTypesOf(sides.flatMap(({ schema, tables }) => schema ?? tables));
  const columns = include.includes("props")
    ? [...stored, ...derived].map(([key, type]) => [`${props}.${key}`, type])
    : [];
  return { ...Object.fromEntries(columns), ...(include.includes("geometry") && { [geometry]: "geometry" }) };
}

/** For each of some ordered ids, its index among others, or -1. */
export function matchIds(ids: readonly string[], among: readonly string[]): Int32Array {
  const into = shared(Int32Array, ids.length);
  for (let i = 0; i < ids.length; i++) into[i] = ids === among ? i : rankOf(among, ids[i]);
  return into;
}

/** How a pair shows on a map: a line from one item to the other. */
export function linkBetween(left: Side, i: number, right: Side, j: number): Geometry {
  const place = ({ items }: Side, item: number): number[] => [items.lonE7[item] / E7, items.latE7[item] / E7];
  return { type: "LineString", coordinates: [place(left, i), place(right, j)] };
}
