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
const speedLimitOf = (watch: WatchInfo | undefined): number | undefined =>
  (watch?.where?.speed as { gt?: number } | undefined)?.gt;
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
  const { speed: _, ...others } = before?.where ?? {};
  const isSameLimit = fields.speed === fieldsOf(before).speed;
  const where = isSameLimit
    ? { ...before?.where }
    : { ...others, ...(fields.speed && { speed: { gt: Number(fields.speed) / 3.6 } }) };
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
