import type { SpeedUnit } from "./speeds.js";
import type { Time, TimeUnit } from "./time.js";

export type Scalar = string | number | boolean;
export type Props = Record<string, Scalar>;
/** Props to merge in. A null takes one away. */
export type PropsPatch = Record<string, Scalar | null>;

/** One object at one instant, as queries return it. */
export interface Fix {
  id: string;
  /** Epoch milliseconds. */
  t: number;
  lon: number;
  lat: number;
  /** Metres a second. */
  speed?: number;
  /** Degrees from north. */
  heading?: number;
  props?: Props;
}

/** A fix to write. Without `t` it is stamped with the present time. */
export interface FixInput extends Omit<Fix, "id" | "t" | "speed" | "heading" | "props"> {
  id: string | number;
  t?: Time;
  /** Null, as a browser gives it, is unknown. */
  speed?: number | null;
  heading?: number | null;
  /** A null keeps the fleet from carrying that prop on. */
  props?: PropsPatch;
}

export interface IngestOptions {
  /** The unit of epoch numbers, where their size would mislead. */
  timeUnit?: TimeUnit;
  /** Which key fills which field, as in "id:MMSI,lat:position.latitude". */
  columns?: string;
  /** The unit of speeds whose key or text states none; m/s by default. */
  speedUnit?: SpeedUnit;
  /** The list in each record that holds its fixes, such as "data.points". */
  records?: string;
}

export const rejectionCodes = [
  "bad_record",
  "bad_id",
  "bad_position",
  "zero_position",
  "bad_time",
  "future_time",
  "expired_time",
  "bad_props",
  "dropped",
  "jump",
] as const;
export type RejectionCode = (typeof rejectionCodes)[number];

export interface FixError {
  /** Position in the batch, from 0. */
  index?: number;
  /** Line of a text file, from 1. */
  line?: number;
  code: string;
  message: string;
}

export interface IngestResult {
  /** Includes the late ones. */
  accepted: number;
  duplicates: number;
  late: number;
  rejected: number;
  /** The first 100 rejections. */
  errors: FixError[];
  /** How many fixes had no time and were given one; absent when none. */
  stamped?: number;
  /** For a table or a file: the column that filled each field. */
  columns?: Record<string, string>;
  /** For a file: what had to be assumed in reading it; absent when nothing. */
  warnings?: string[];
}

/** Adds the answer to one part of a write into the answer to the whole. */
export function addResult(total: IngestResult, part: IngestResult, maxErrors: number): void {
  total.accepted += part.accepted;
  total.duplicates += part.duplicates;
  total.late += part.late;
  total.rejected += part.rejected;
  total.errors.push(...part.errors.slice(0, maxErrors - total.errors.length));
  if (part.stamped) total.stamped = (total.stamped ?? 0) + part.stamped;
  if (part.columns) total.columns ??= part.columns;
  if (part.warnings) total.warnings = [...new Set([...(total.warnings ?? []), ...part.warnings])];
}

export function emptyResult(): IngestResult {
  return { accepted: 0, duplicates: 0, late: 0, rejected: 0, errors: [] };
}

/** The decimal text of a number, never in exponent form. */
export function idText(value: string | number): string {
  if (typeof value === "string") return value;
  return Number.isInteger(value) && Math.abs(value) >= 1e21 ? BigInt(value).toString() : String(value);
}
