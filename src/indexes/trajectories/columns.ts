// Fixes by row. Nothing outside this folder knows whether they are packed, so their layout can change here alone.
import { E7 } from "../../geometry/plane.js";
import { propNameOf } from "../../protocol/field-names.js";
import type { Fix, Props, Scalar } from "../../protocol/fixes.js";
import { RUN_BITS, RUN_FIXES } from "./packed/bits.js";
import { type PackedFixes, packedPropBytes, packedPropReader, packedPropsAt } from "./packed/fixes.js";
import { integerAt, readIntegers } from "./packed/integers.js";
import { numberAt } from "./packed/numbers.js";
import { RunPlaces } from "./packed/run-places.js";
import { type PropColumns, propAt, propsAt, rowPropBytes } from "./props.js";

export const NO_SPEED = -1;
export const NO_HEADING = 0xffff;

/** Fixes, a column for each field. An optional column is absent until some fix needs it. */
export interface FixColumns {
  isPacked?: undefined;
  count: number;
  baseMs: number;
  /** Milliseconds after `baseMs`. */
  time: Uint32Array | Float64Array;
  lonE7: Int32Array;
  latE7: Int32Array;
  /** Hundredths of a metre a second, or NO_SPEED. */
  speed: Int32Array | undefined;
  /** Hundredths of a degree, or NO_HEADING. */
  heading: Uint16Array | undefined;
  props: PropColumns | undefined;
}

export type Fixes = FixColumns | PackedFixes;

/** The checked fixes of one write, in the order they came. `baseMs` is 0. */
export interface FixBatch extends FixColumns {
  time: Float64Array;
  ids: string[];
  /** The props that some fixes gave as null, each with those rows. It keeps a fleet from carrying them on. */
  cleared?: { key: string; rows: Uint32Array }[];
  /** Set for a copy of an object's newest fix with other props, which is no sign of life. */
  isCopy?: true;
  /** For each object whose last jumps have changed: the time, x and y of each. They are stored with the fixes. */
  jumps?: [id: string, places: number[]][];
}

const places = new RunPlaces();

export function timeAt(fixes: Fixes, row: number): number {
  return fixes.isPacked ? integerAt(fixes.words, fixes.time, row) : fixes.baseMs + fixes.time[row];
}

/** Puts the times of the rows start..end into `into`, from `at` on. */
export function readTimes(fixes: Fixes, start: number, end: number, into: Float64Array, at: number): void {
  if (fixes.isPacked) readIntegers(fixes.words, fixes.time, start, end, into, at);
  else for (let row = start; row < end; row++) into[at + row - start] = fixes.baseMs + fixes.time[row];
}

export function lonAt(fixes: Fixes, row: number): number {
  return fixes.isPacked ? places.open(fixes, row >> RUN_BITS).x(row & (RUN_FIXES - 1)) : fixes.lonE7[row];
}

export function latAt(fixes: Fixes, row: number): number {
  return fixes.isPacked ? places.open(fixes, row >> RUN_BITS).y(row & (RUN_FIXES - 1)) : fixes.latE7[row];
}

export function speedAt(fixes: Fixes, row: number): number {
  const speed = fixes.isPacked ? fixes.speed && numberAt(fixes, fixes.speed, row) : fixes.speed?.[row];
  return speed === undefined || Number.isNaN(speed) ? NO_SPEED : speed;
}

export function headingAt(fixes: Fixes, row: number): number {
  const heading = fixes.isPacked ? fixes.heading && numberAt(fixes, fixes.heading, row) : fixes.heading?.[row];
  return heading === undefined || Number.isNaN(heading) ? NO_HEADING : heading;
}

export function propsOf(fixes: Fixes, row: number): Props | undefined {
  return fixes.isPacked ? fixes.props && packedPropsAt(fixes, row) : propsAt(fixes.props, row);
}

/** About what `propsOf` takes of the heap. */
export function propBytesOf(fixes: Fixes, row: number): number {
  return fixes.isPacked ? packedPropBytes(fixes, row) : rowPropBytes(fixes.props, row);
}

export function fixAt(fixes: Fixes, row: number, id: string): Fix {
  const fix: Fix = { id, t: timeAt(fixes, row), lon: lonAt(fixes, row) / E7, lat: latAt(fixes, row) / E7 };
  const speed = speedAt(fixes, row);
  const heading = headingAt(fixes, row);
  const props = propsOf(fixes, row);
  if (speed !== NO_SPEED) fix.speed = speed / 100;
  if (heading !== NO_HEADING) fix.heading = heading / 100;
  if (props) fix.props = props;
  return fix;
}

const unlessNone = (hundredths: number, none: number): number | undefined =>
  hundredths === none ? undefined : hundredths / 100;

/** Reads `speed`, `heading` or a prop by row; nothing if no row of `fixes` has that field. */
export function fieldReader(fixes: Fixes, field: string): ((row: number) => Scalar | undefined) | undefined {
  if (field === "speed" && fixes.speed) return (row) => unlessNone(speedAt(fixes, row), NO_SPEED);
  if (field === "heading" && fixes.heading) return (row) => unlessNone(headingAt(fixes, row), NO_HEADING);
  const keys = fixes.props?.keys ?? [];
  // Tables of results spell a prop with its prefix.
  const key = keys.indexOf(keys.includes(field) ? field : propNameOf(field));
  if (key < 0) return undefined;
  return fixes.isPacked ? packedPropReader(fixes, key) : (row) => propAt(fixes.props as PropColumns, row, key);
}

export function fieldsOf(fixes: Fixes): string[] {
  return [...(fixes.speed ? ["speed"] : []), ...(fixes.heading ? ["heading"] : []), ...(fixes.props?.keys ?? [])];
}

export function hasColumn(fixes: Fixes, column: "speed" | "heading"): boolean {
  return fixes[column] !== undefined;
}
