import { badRequest, show } from "./errors.js";

export const timeUnits = ["s", "ms", "us", "µs", "ns"] as const;
export type TimeUnit = (typeof timeUnits)[number];
export type Time = string | number | Date;
export type Duration = string | number;

export interface Window {
  fromMs: number;
  toMsExclusive: number;
}

export const EARLIEST_MS = -62_135_596_800_000; // the year 1
export const LATEST_MS = 253_402_300_799_999; // the year 9999
export const DAY_MS = 86_400_000;

const EXTENDED_ISO =
  /^(\d{4})-(\d\d)-(\d\d)(?:[Tt ]+(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?(Z|z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?$/;
const BASIC_ISO = /^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)?(?:[.,](\d+))?(Z|[+-]\d\d(?:\d\d)?)?$/;
const DECIMAL = /^[+-]?\d+(\.\d+)?([eE][+-]?\d+)?$/;

/** Turns a reading of a wall clock, given as if it were UTC, into the instant that it names. */
export type Zone = (wallClockMs: number) => number;

/** Epoch milliseconds, or NaN when `value` is no time. Text without an offset is in `zone`, or else UTC. */
export function toEpochMs(value: unknown, unit?: TimeUnit, zone?: Zone): number {
  let ms = Number.NaN;
  if (typeof value === "number") ms = scaleEpoch(value, unit);
  else if (typeof value === "string") ms = parseTimeText(value.trim(), unit, zone);
  else if (value instanceof Date) ms = value.getTime();
  return ms >= EARLIEST_MS && ms <= LATEST_MS ? ms + 0 : Number.NaN;
}

function scaleEpoch(value: number, unit: TimeUnit | undefined): number {
  const size = Math.abs(value);
  switch (unit ?? (size < 1e11 ? "s" : size < 1e14 ? "ms" : size < 1e17 ? "us" : "ns")) {
    case "s":
      return Math.round(value * 1000);
    case "ms":
      return Math.round(value);
    case "ns":
      // A double cannot hold every nanosecond, so a whole millisecond may arrive a hair short.
      return Math.floor(Math.round(value / 1000) / 1000);
    default:
      return Math.floor(value / 1000);
  }
}

const COMMON_ISO = /^\d{4}-\d\d-\d\d[T ]([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.\d{3})?Z?$/;

/** Most files write all their times in one of these forms, which can be read by position. */
function parseCommonIso(text: string, zone: Zone | undefined): number {
  const pair = (at: number): number => 10 * text.charCodeAt(at) + text.charCodeAt(at + 1) - 11 * 48;
  const millis = text.length > 20 ? 10 * pair(20) + text.charCodeAt(22) - 48 : 0;
  const dayMs = midnightMs(100 * pair(0) + pair(2), pair(5), pair(8));
  const wallClockMs = dayMs + ((pair(11) * 60 + pair(14)) * 60 + pair(17)) * 1000 + millis;
  return zone && !text.endsWith("Z") && !Number.isNaN(wallClockMs) ? zone(wallClockMs) : wallClockMs;
}

function parseTimeText(text: string, unit: TimeUnit | undefined, zone: Zone | undefined): number {
  if (COMMON_ISO.test(text)) return parseCommonIso(text, zone);
  const match = EXTENDED_ISO.exec(text) ?? BASIC_ISO.exec(text);
  if (!match) return DECIMAL.test(text) ? scaleEpoch(Number(text), unit) : Number.NaN;
  const [, year, month, day, hour = "0", minute = "0", second = "0", fraction, offset] = match;
  const isMidnight = +hour === 24 && +minute === 0 && +second === 0;
  if ((+hour > 23 && !isMidnight) || +minute > 59 || +second > 60) return Number.NaN;
  const millis = fraction ? Number(fraction.slice(0, 3).padEnd(3, "0")) : 0;
  const wallClockMs = midnightMs(+year, +month, +day) + ((+hour * 60 + +minute) * 60 + +second) * 1000 + millis;
  if (offset) return wallClockMs - offsetMs(offset);
  return zone && !Number.isNaN(wallClockMs) ? zone(wallClockMs) : wallClockMs;
}

function midnightMs(year: number, month: number, day: number): number {
  if (month < 1 || month > 12 || day < 1) return Number.NaN;
  // Date.UTC reads years under 100 as 19xx; the calendar repeats every 400 years.
  const ms = Date.UTC(year + 400, month - 1, day);
  return day > 28 && ms >= Date.UTC(year + 400, month, 1) ? Number.NaN : ms - 146_097 * DAY_MS;
}

function offsetMs(offset: string): number {
  if (offset[0] !== "+" && offset[0] !== "-") return 0;
  const hours = Number(offset.slice(1, 3));
  const minutes = offset.length > 3 ? Number(offset.slice(-2)) : 0;
  if (hours > 23 || minutes > 59) return Number.NaN;
  return (offset[0] === "-" ? -60_000 : 60_000) * (hours * 60 + minutes);
}

export function unreadableTime(field: string, value: unknown): string {
  return `${field} ${show(value)} is not a time; use ISO 8601 (2026-01-31T12:00:00Z) or an epoch number`;
}

export function parseTime(field: string, value: unknown, unit?: TimeUnit): number {
  const ms = toEpochMs(value, unit);
  if (Number.isNaN(ms)) throw badRequest(unreadableTime(field, value));
  return ms;
}

export function parseWindow(range: { from?: Time; to?: Time }, unit?: TimeUnit): Window {
  const fromMs = range.from === undefined ? -Infinity : parseTime("from", range.from, unit);
  const toMsExclusive = range.to === undefined ? Infinity : parseTime("to", range.to, unit);
  if (fromMs > toMsExclusive) throw badRequest(`from ${show(range.from)} is after to ${show(range.to)}; swap them`);
  return { fromMs, toMsExclusive };
}

const unitMs: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: DAY_MS, w: 7 * DAY_MS };

/** Whole milliseconds, or NaN when `value` is no duration. */
export function toDurationMs(value: unknown): number {
  let ms = Number.NaN;
  if (typeof value === "number") ms = value;
  else if (typeof value === "string" && /^\d+$/.test(value)) ms = Number(value);
  else if (typeof value === "string" && value.length <= 64 && /^(\d+(\.\d+)?(ms|[smhdw]) ?)+$/.test(value)) {
    ms = 0;
    for (const [, amount, unit] of value.matchAll(/([\d.]+)(ms|[smhdw])/g)) ms += Number(amount) * unitMs[unit];
  }
  return ms >= 0 && ms <= Number.MAX_SAFE_INTEGER ? Math.round(ms) : Number.NaN;
}

export function isoTime(ms: number): string {
  return new Date(ms).toISOString();
}

/** A timer that is set for longer fires at once. */
export const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** In its two largest units, as in "1h 12m". */
export function readableDuration(ms: number): string {
  if (ms < 1000) return ms === 0 ? "0s" : `${Math.round(ms)}ms`;
  const seconds = Math.floor(ms / 1000);
  const parts = [
    Math.floor(seconds / 86_400),
    Math.floor(seconds / 3600) % 24,
    Math.floor(seconds / 60) % 60,
    seconds % 60,
  ];
  const first = parts.findIndex((part) => part > 0);
  return parts.flatMap((part, at) => (part > 0 && at <= first + 1 ? `${part}${"dhms"[at]}` : [])).join(" ");
}
