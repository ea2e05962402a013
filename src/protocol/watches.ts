import * as z from "zod";
import { strict } from "./validate.js";
import { duration, id, interpolation, listOf, metres, name } from "./values.js";

export const eventTypes = ["enter", "leave", "cross", "dwell"] as const;
export type EventType = (typeof eventTypes)[number];

export const watchSchema = strict({
  fleet: name,
  layer: name,
  events: listOf(z.enum(eventTypes)).min(1).optional(),
  ids: listOf(id).optional(),
  features: listOf(id).optional(),
  interpolation: interpolation.default("step"),
  maxGap: duration.optional(),
  dwell: duration.optional(),
  margin: metres.default(0),
  replace: z.boolean().optional(),
}).refine(
  (watch) => watch.dwell !== undefined || !watch.events?.includes("dwell"),
  'dwell events need a dwell time; add one, such as dwell: "5m"',
);
export type WatchInput = z.input<typeof watchSchema>;

/** A watch with its defaults filled in and its lists in order, so that equal watches have equal JSON. */
export interface WatchDefinition extends Omit<z.output<typeof watchSchema>, "replace" | "events"> {
  events: EventType[];
}

export type WatchKind = "fences";

export function kindOf(_definition: WatchDefinition): WatchKind {
  return "fences";
}

export function canonicalWatch(watch: z.output<typeof watchSchema>): WatchDefinition {
  const { fleet, layer, interpolation, maxGap, dwell, margin } = watch;
  const wanted = watch.events ?? (dwell === undefined ? ["enter", "leave"] : ["enter", "leave", "dwell"]);
  const events = eventTypes.filter((type) => wanted.includes(type));
  const [ids, features] = [watch.ids, watch.features].map((list) => list && [...new Set(list)].sort());
  return { fleet, layer, events, ids, features, interpolation, maxGap, dwell, margin };
}

/** A stored definition lacks the keys that later releases added, so both are given today's defaults first. */
export function isSameWatch(stored: WatchDefinition, given: WatchDefinition): boolean {
  const [a, b] = [stored, given].map((definition) => JSON.stringify(canonicalWatch(watchSchema.parse(definition))));
  return a === b;
}

export interface WatchEvent {
  /** Opaque. Reading `after` it gives each later event once. */
  cursor: string;
  type: EventType;
  id: string;
  feature: string;
  t: number;
  lon: number;
  lat: number;
  /** On an enter that is no observed movement: a first fix, a new watch or a new fence. */
  initial?: true;
  /** The time of the visit's enter. */
  since?: number;
  /** On a leave that is no observed movement. */
  reason?: "removed" | "expired";
}

export interface EventPage {
  events: WatchEvent[];
  /** Where to read on. */
  cursor: string;
}
