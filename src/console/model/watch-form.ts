// A watch as its form has it. Keys that the form lacks stay as they are.
import type { WatchInfo, WatchInput, WatchPatch } from "../../client/index.js";
import { distance, duration, speed } from "../format.js";

export type Kind = "fences" | "silence" | "near";
export type Fields = Record<
  "name" | "kind" | "layer" | "dwell" | "speed" | "silence" | "distance" | "other" | "url" | "secret",
  string
>;

export const kindOf = ({ silence, near }: WatchInfo): Kind =>
  silence !== undefined ? "silence" : near ? "near" : "fences";
/** The watch's tests of the speed. The form has only the lower limit. */
function speedTestsOf(watch: WatchInfo | undefined): { gt?: unknown; gte?: unknown } {
  const tests = watch?.where?.speed;
  return typeof tests === "object" ? tests : {};
}

function speedLimitOf(watch: WatchInfo | undefined): number | undefined {
  const { gt, gte } = speedTestsOf(watch);
  return [gt, gte].find((limit) => typeof limit === "number");
}

function whereWith(limitKmh: string, before: WatchInfo | undefined): NonNullable<WatchInfo["where"]> {
  const { speed: _speed, ...others } = before?.where ?? {};
  const { gt: _gt, gte, ...kept } = speedTestsOf(before);
  const tests = { ...kept, ...(limitKmh && { [gte === undefined ? "gt" : "gte"]: Number(limitKmh) / 3.6 }) };
  return Object.keys(tests).length > 0 ? { ...others, speed: tests } : others;
}

const minutes = (ms: number | undefined): string => (ms === undefined ? "" : String(ms / 60_000));

export function fieldsOf(watch: WatchInfo | undefined): Partial<Fields> {
  const limit = speedLimitOf(watch);
  return {
    name: watch?.name,
    layer: watch?.layer,
    dwell: minutes(watch?.dwell),
    speed: limit === undefined ? "" : String(Math.round(limit * 3600) / 1000),
    silence: minutes(watch?.silence ?? 600_000),
    distance: String(watch?.near?.distance ?? 100),
    other: watch?.near?.fleet,
  };
}

export function patchOf(kind: Kind, fields: Fields, before: WatchInfo | undefined): WatchPatch {
  if (kind === "silence") return { silence: Math.round(Number(fields.silence) * 60_000) };
  if (kind === "near")
    return { near: { ...(before?.near ?? { fleet: fields.other }), distance: Number(fields.distance) } };
  const where = fields.speed === fieldsOf(before).speed ? { ...before?.where } : whereWith(fields.speed, before);
  return {
    dwell: fields.dwell ? Math.round(Number(fields.dwell) * 60_000) : null,
    where: Object.keys(where).length > 0 ? where : null,
  };
}

export function newWatchOf(fleet: string, kind: Kind, fields: Fields): WatchInput {
  const given = Object.entries(patchOf(kind, fields, undefined)).filter(([, value]) => value !== null);
  return { fleet, ...(kind === "fences" && fields.layer && { layer: fields.layer }), ...Object.fromEntries(given) };
}

export function summaryOf(watch: WatchInfo): string {
  const [{ fleet, layer, silence, near, dwell }, limit] = [watch, speedLimitOf(watch)];
  if (silence !== undefined) return `${fleet} silent for ${duration(silence)}`;
  if (near) return `${fleet} within ${distance(near.distance)} of ${near.fleet ?? "each other"}`;
  return [
    `${fleet} ${layer ? `in ${layer}` : "anywhere"}`,
    limit !== undefined && `over ${speed(limit)}`,
    dwell && `dwelling ${duration(dwell)}`,
  ]
    .filter(Boolean)
    .join(", ");
}
