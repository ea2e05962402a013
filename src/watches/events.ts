import { E7 } from "../geometry/plane.js";
import type { EventType, WatchEvent } from "../protocol/watches.js";

/** An event before it has an object's id and a cursor. All types have these fields, and `details` holds the rest. */
export interface NewEvent {
  type: EventType;
  feature: string;
  timeMs: number;
  x: number;
  y: number;
  /** NaN for a type that has none. */
  sinceMs: number;
  /** A JSON object of the fields that depend on the type, or "" if there are none. */
  details: string;
}

export function eventOf(cursor: string, id: string, event: NewEvent): WatchEvent {
  const { type, feature, timeMs, x, y, sinceMs, details } = event;
  const whole: WatchEvent = { cursor, type, id, feature, t: timeMs, lon: x / E7, lat: y / E7 };
  if (!Number.isNaN(sinceMs)) whole.since = sinceMs;
  return details === "" ? whole : Object.assign(whole, JSON.parse(details));
}
