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

/** A feature with a `validFrom` or `validTo` that names no zone read in this one. It has not been checked yet. */
export function withLifespanIn<Given>(zone: Zone, given: Given, unit: TimeUnit | undefined): Given {
  const { properties } = (given ?? {}) as { properties?: Record<string, unknown> };
  const zoned = ["validFrom", "validTo"].flatMap((key) => {
    const timeMs = toEpochMs(properties?.[key], unit, zone);
    return Number.isNaN(timeMs) || timeMs === toEpochMs(properties?.[key], unit) ? [] : [[key, isoTime(timeMs)]];
  });
  return zoned.length === 0 ? given : { ...given, properties: { ...properties, ...Object.fromEntries(zoned) } };
}

function mapFeatures<Given>(given: Given, change: (feature: unknown) => unknown): Given {
  if (Array.isArray(given)) return given.map(change) as Given;
  const { features } = (given ?? {}) as { features?: unknown };
  return (Array.isArray(features) ? { ...given, features: features.map(change) } : change(given)) as Given;
}

/** Spells out, in place, the times that depend on the clock or on `timezone`. They then mean the same on every node. */
export function settleTimes(query: ParsedQuery, nowMs: number): void {
  const zone = query.timezone === undefined ? undefined : zoneNamed(query.timezone);
  for (const source of sourcesOf(query))
    if (zone && "geojson" in source)
      source.geojson = mapFeatures(source.geojson, (feature) => withLifespanIn(zone, feature, query.timeUnit));
  for (const holder of new Set([query, ...sourcesOf(query)]) as Set<Partial<Record<"from" | "to" | "at", Time>>>) {
    for (const key of ["from", "to", "at"] as const) {
      const given = holder[key];
      if (typeof given !== "string") continue;
      const timeMs = relativeMs(given, nowMs) ?? (zone && toEpochMs(given, query.timeUnit, zone));
      if (timeMs !== undefined && !Number.isNaN(timeMs)) holder[key] = isoTime(timeMs);
    }
  }
}
