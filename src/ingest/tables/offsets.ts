// A column with the UTC offset of each row's local time.

import { plainName } from "../../protocol/field-names.js";
import type { Zone } from "../../protocol/time.js";
import { zoneNamed } from "../../protocol/zones.js";

/** With these names a bare number is an offset too. Under the others it may be anything, or have JavaScript's sign. */
const SURE_NAME = /^(utc|gmt)(offset|ofst|diff)|^offset(from)?utc/;
const OTHER_NAME = /^(tz|timezone|zone|time)?(offset|ofst)|^(tz|timezone|timeoffset)$/;
const SIGNED = /^(?:UTC|GMT) ?([+-])(\d\d?)(?::?(\d\d))?$|^([+-])(\d\d?):(\d\d)(?::00)?$|^([+-])([01]\d)([0134][05])$/i;

function offsetMsOf(value: unknown, name: string): number | undefined {
  const text = String(value ?? "").trim();
  const [sign, hours, minutes = 0] = SIGNED.exec(text)?.slice(1).filter(Boolean) ?? [];
  if (sign && +hours <= 14) return (sign === "-" ? -60_000 : 60_000) * (60 * +hours + +minutes);
  if (/^(Z|UTC|GMT)$/i.test(text)) return 0;
  const number = /^[+-]?\d+(\.\d+)?$/.test(text) && SURE_NAME.test(plainName(name)) ? Number(text) : Number.NaN;
  // Hours, minutes, seconds or milliseconds: a zone is at most 14 hours off, and at least a quarter of one.
  const unitMs = [3_600_000, 60_000, 1000, 1].find((ms) => Math.abs(number) * ms <= 14 * 3_600_000);
  return unitMs !== undefined && (number * unitMs) % 900_000 === 0 ? number * unitMs : undefined;
}

/** The index of the column, or -1. A time whose own name says UTC is not local. */
export function findOffsetColumn(
  names: readonly string[],
  valuesOf: (at: number) => unknown[],
  time: number[],
): number {
  if (time.some((at) => /utc|gmt|zulu/i.test(names[at] ?? ""))) return -1;
  return names.findIndex(
    (name, at) =>
      (SURE_NAME.test(plainName(name)) || OTHER_NAME.test(plainName(name))) &&
      valuesOf(at).some((value) => offsetMsOf(value, name) !== undefined),
  );
}

const MOST_KEPT_ZONES = 1000;
const zones = new Map<string, Zone | undefined>();

/** A column that has "UTC" in one row may have "Europe/Berlin" in the next. */
function zoneOfName(text: string): Zone | undefined {
  if (!/^[\w/+-]{1,40}$/.test(text) || !text.includes("/")) return undefined;
  if (zones.size > MOST_KEPT_ZONES) zones.clear();
  try {
    if (!zones.has(text)) zones.set(text, zoneNamed(text));
  } catch {
    zones.set(text, undefined);
  }
  return zones.get(text);
}

/** Nothing for an empty cell. One that is unreadable makes a local time so. */
export function zoneInCell(value: unknown, name: string): Zone | undefined {
  if (value === undefined || value === null || value === "") return undefined;
  const offsetMs = offsetMsOf(value, name);
  const named = offsetMs === undefined ? zoneOfName(String(value).trim()) : undefined;
  return named ?? ((wallClockMs) => wallClockMs - (offsetMs ?? Number.NaN));
}
