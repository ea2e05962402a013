import * as z from "zod";
import { badRequest } from "./errors.js";
import type { Props } from "./fixes.js";
import { fenceConditions } from "./relations.js";
import { strict, validate } from "./validate.js";
import { duration, id, interpolation, listOf, metres, name } from "./values.js";

/** Each kind of watch: the types of event that it has, and the keys that are its own. */
const kinds = {
  fences: {
    events: ["enter", "leave", "cross", "dwell"],
    keys: ["layer", "features", "where", "on", "buffer", "maxGap", "dwell", "dwellBy", "margin"],
  },
  silence: { events: ["silent", "resume"], keys: ["silence"] },
  near: { events: ["near", "apart"], keys: ["near", "on", "margin"] },
} as const;
export type WatchKind = keyof typeof kinds;

export const eventTypes = [...kinds.fences.events, ...kinds.silence.events, ...kinds.near.events] as const;
export type EventType = (typeof eventTypes)[number];
export const weekdays = ["sun", "mon", "tue", "wed", "thu", "fri", "sat"] as const;

function isTimezone(timeZone: string): boolean {
  try {
    return Boolean(new Intl.DateTimeFormat("en-US", { timeZone }));
  } catch {
    return false;
  }
}

const timeOfDay = z.string().regex(/^(([01]\d|2[0-3]):[0-5]\d|24:00)$/, 'use hours and minutes, such as "06:00"');

const shape = {
  fleet: name,
  layer: z
    .string()
    .refine((text) => text === "" || name.safeParse(text).success, "use the name of a layer")
    .optional(),
  events: listOf(z.enum(eventTypes)).min(1).optional(),
  ids: listOf(id).optional(),
  features: listOf(id).optional(),
  interpolation: interpolation.default("step"),
  maxGap: duration.optional(),
  dwell: duration.optional(),
  margin: metres.default(0),
  replace: z.boolean().optional(),
  ...fenceConditions,
  dwellBy: z.enum(["fix", "clock"]).optional(),
  silence: duration.optional(),
  near: strict({ distance: metres, fleet: name.optional(), maxAge: duration.prefault("5m") }).optional(),
  include: z
    .array(z.enum(["props", "featureProps"]))
    .max(2)
    .optional(),
  schedule: strict({
    timezone: z.string().max(64).refine(isTimezone, "use the name of a time zone, such as Europe/Berlin"),
    from: timeOfDay,
    to: timeOfDay,
    days: z.array(z.enum(weekdays)).min(1).max(7).optional(),
  }).optional(),
};
type ParsedWatch = z.output<z.ZodObject<typeof shape>>;

export function kindOf({ silence, near }: Pick<ParsedWatch, "silence" | "near">): WatchKind {
  return silence !== undefined ? "silence" : near ? "near" : "fences";
}

function problemOf(watch: ParsedWatch): string | undefined {
  const kind = kindOf(watch);
  const { events, keys }: { events: readonly string[]; keys: readonly string[] } = kinds[kind];
  const isGiven = (key: keyof ParsedWatch): boolean =>
    watch[key] !== undefined && (watch[key] || (key !== "layer" && key !== "margin")) !== false;
  const stray = Object.values(kinds)
    .flatMap((other): (keyof ParsedWatch)[] => [...other.keys])
    .find((key) => isGiven(key) && !keys.includes(key));
  if (stray) return `a watch of ${kind} has no ${stray}; drop it`;
  if (watch.events?.some((type) => !events.includes(type)))
    return `a watch of ${kind} has only the events ${events.join(", ")}`;
  if (watch.dwell === undefined && watch.events?.includes("dwell"))
    return 'dwell events need a dwell time; add one, such as dwell: "5m"';
  if (kind !== "fences")
    return watch.interpolation === "linear" ? `a watch of ${kind} has no interpolation; drop it` : undefined;
  if (watch.layer || watch.where) return fenceProblemOf(watch);
  return "layer is missing; add it, or else where, silence or near";
}

/** What is wrong with the keys that watches of fences share with the visit queries, if anything. */
export function fenceProblemOf({
  layer,
  on,
  buffer,
  interpolation: rule,
}: Pick<ParsedWatch, "layer" | "on" | "buffer" | "interpolation">): string | undefined {
  if (!layer && (on || buffer !== undefined)) return "on and buffer need a layer; add it";
  return buffer !== undefined && rule === "linear" ? "buffer cannot go with linear interpolation; drop one" : undefined;
}

export const watchSchema = strict(shape).superRefine((watch, context) => {
  const message = problemOf(watch);
  if (message) context.addIssue({ code: "custom", message });
});
export type WatchInput = z.input<typeof watchSchema>;
/** The keys to change. A null removes one. */
export type WatchPatch = { [Key in keyof Omit<WatchInput, "replace">]?: WatchInput[Key] | null };

/** A watch with its defaults filled in and its lists in order, so that equal watches have equal JSON. */
export interface WatchDefinition extends Omit<ParsedWatch, "replace" | "events" | "layer"> {
  /** "" where there is none. */
  layer: string;
  events: EventType[];
}

function defaultEvents(watch: ParsedWatch): readonly EventType[] {
  const { events } = kinds[kindOf(watch)];
  return events.filter((type) => type !== "cross" && (type !== "dwell" || watch.dwell !== undefined));
}

/** It also takes a stored definition, which lacks the keys that later releases added. So their defaults are filled in here. */
export function canonicalWatch(watch: ParsedWatch): WatchDefinition {
  const { fleet, layer = "", interpolation, maxGap, dwell, margin, where, on, buffer, silence, near, schedule } = watch;
  const events = eventTypes.filter((type) => (watch.events ?? defaultEvents(watch)).includes(type));
  const sorted = <Item>(list: Item[] | undefined): Item[] | undefined => list && [...new Set(list)].sort();
  const added = {
    where: where && Object.fromEntries(Object.entries(where).sort(([a], [b]) => (a < b ? -1 : 1))),
    on,
    buffer,
    dwellBy: watch.dwellBy === "clock" ? watch.dwellBy : undefined,
    silence,
    near: near && {
      distance: near.distance,
      ...(near.fleet && near.fleet !== fleet && { fleet: near.fleet }),
      maxAge: near.maxAge,
    },
    include: sorted(watch.include),
    schedule: schedule && { ...schedule, days: sorted(schedule.days) },
  };
  const given = Object.fromEntries(Object.entries(added).filter(([, value]) => value !== undefined));
  return {
    fleet,
    layer,
    events,
    ids: sorted(watch.ids),
    features: sorted(watch.features),
    interpolation,
    maxGap,
    dwell,
    margin,
    ...given,
  };
}

export function isSameWatch(stored: WatchDefinition, given: WatchDefinition): boolean {
  return JSON.stringify(canonicalWatch(stored)) === JSON.stringify(given);
}

export function patchedWatch(stored: WatchDefinition, patch: Record<string, unknown>): WatchDefinition {
  // Events that are the default stay so, and follow a dwell time that comes or goes.
  const events = stored.events.join() === defaultEvents(stored).join() ? undefined : stored.events;
  const given = Object.entries(patch).filter(([, value]) => value !== undefined);
  const merged = Object.entries({ ...stored, events, ...Object.fromEntries(given) }).filter(
    ([, value]) => value !== null,
  );
  const definition = canonicalWatch(validate(watchSchema, Object.fromEntries(merged), "watch"));
  const identityOf = (one: WatchDefinition): string => [one.fleet, one.near?.fleet, one.layer, kindOf(one)].join();
  if (identityOf(definition) !== identityOf(stored))
    throw badRequest("a watch's fleet, layer and kind cannot change; put it again with replace: true");
  return definition;
}

export interface WatchEvent {
  /** Opaque. Reading `after` it gives each later event once. */
  cursor: string;
  type: EventType;
  id: string;
  /** "" in a watch of silence or nearness. */
  feature: string;
  t: number;
  lon: number;
  lat: number;
  /** On an enter that is no observed movement: a first fix, a new watch or a new fence. */
  initial?: true;
  /** When the visit, the silence or the nearness began. */
  since?: number;
  /** On a leave or an apart that is no observed movement. */
  reason?: "removed" | "expired" | "stale";
  /** On near and apart: the other object, and the metres to it. */
  other?: string;
  distance?: number;
  /** With `include`. */
  props?: Props;
  speed?: number;
  heading?: number;
  featureProps?: Record<string, unknown>;
}

/** Whether all objects of an event are among some. */
export function isAbout({ id, other }: Pick<WatchEvent, "id" | "other">, ids: { has(id: string): boolean }): boolean {
  return ids.has(id) && (other === undefined || ids.has(other));
}

export interface EventPage {
  events: WatchEvent[];
  /** Where to read on. */
  cursor: string;
}
