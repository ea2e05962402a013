import { badRequest, show } from "./errors.js";
import { type ParsedQuery, sourcesOf } from "./queries.js";
import { isoTime, LATEST_MS, type Time, type TimeUnit, toDurationMs, toEpochMs, type Zone } from "./time.js";
import { zoneNamed } from "./zones.js";

/** Nothing unless the text begins with "now". */
export function relativeMs(text: string, nowMs: number): number | undefined {
  const [isRelative, sign, rest] = /^now\s*(?:([+-])\s*(.*))?$/.exec(text.trim()) ?? [];
  if (!isRelative) return undefined;
  const timeMs = sign ? nowMs + Number(`${sign}1`) * toDurationMs(rest) : nowMs;
  if (Math.abs(timeMs) <= LATEST_MS) return timeMs;
  throw badRequest(`${show(text)} is not a time; write now, or it and a duration, as in now-1h30m`);
}

/** A feature, a list or a collection, with each `validFrom` and `validTo` that names no zone read in this one. */
export function withLifespansIn<Given>(zone: Zone, given: Given, unit: TimeUnit | undefined): Given {
  if (Array.isArray(given)) return given.map((member) => withLifespansIn(zone, member, unit)) as Given;
  const { features, properties } = (given ?? {}) as { features?: unknown; properties?: Record<string, unknown> };
  if (Array.isArray(features)) return { ...given, features: withLifespansIn(zone, features, unit) };
  const zoned = ["validFrom", "validTo"].flatMap((key) => {
    const timeMs = toEpochMs(properties?.[key], unit, zone);
    return Number.isNaN(timeMs) || timeMs === toEpochMs(properties?.[key], unit) ? [] : [[key, isoTime(timeMs)]];
  });
  return zoned.length === 0 ? given : { ...given, properties: { ...properties, ...Object.fromEntries(zoned) } };
}

/** Spells out, in place, the times that depend on the clock or on `timezone`. They then mean the same on every node. */
export function settleTimes(query: ParsedQuery, nowMs: number): void {
  const zone = query.timezone === undefined ? undefined : zoneNamed(query.timezone);
  for (const source of sourcesOf(query))
    if (zone && "geojson" in source) source.geojson = withLifespansIn(zone, source.geojson, query.timeUnit);
  for (const holder of new Set([query, ...sourcesOf(query)]) as Set<Partial<Record<"from" | "to" | "at", Time>>>) {
    for (const key of ["from", "to", "at"] as const) {
      const given = holder[key];
      if (typeof given !== "string") continue;
      const timeMs = relativeMs(given, nowMs) ?? (zone && toEpochMs(given, query.timeUnit, zone));
      if (timeMs !== undefined && !Number.isNaN(timeMs)) holder[key] = isoTime(timeMs);
    }
  }
}
