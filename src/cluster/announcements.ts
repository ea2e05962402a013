// The records of a cluster's topic of events. They are part of the storage format.
import type { KafkaMessage, Message } from "kafkajs";
import type { NewEvent } from "../watches/events.js";
import { type Format1Event, migrateEvent } from "../watches/format-1.js";

export type PackedEvent = [
  id: string,
  type: NewEvent["type"],
  feature: string,
  timeMs: number,
  x: number,
  y: number,
  sinceMs: number | null,
  details: string,
];

/** The place after the first `count` events of the record at an offset. It means the same on every node. */
export type Place = [offset: number, count: number];

export type Announcement =
  | { watch: string; token: string; records: PackedEvent[] }
  /** The watch had no event between a place and the offset `until`. */
  | { watch: string; token: string; quietFrom: Place; until: number }
  /** An object's events so far are erased. */
  | { fleet: string; erased: string };

type Format1Events = { watch: string; token: string; events: [id: string, ...Format1Event][] };

export function announce(announcement: Announcement): Message {
  return { value: JSON.stringify(announcement), partition: 0 };
}

export function readAnnouncement({ value }: KafkaMessage): Announcement {
  const read: Announcement | Format1Events = JSON.parse(String(value));
  if (!("events" in read)) return read;
  const records = read.events.map(([id, ...event]) => packEvent(id, migrateEvent(event)));
  return { watch: read.watch, token: read.token, records };
}

export function packEvent(id: string, { type, feature, timeMs, x, y, sinceMs, details }: NewEvent): PackedEvent {
  return [id, type, feature, timeMs, x, y, Number.isNaN(sinceMs) ? null : sinceMs, details];
}

export function unpackEvent([id, type, feature, timeMs, x, y, sinceMs, details]: PackedEvent): [string, NewEvent] {
  return [id, { type, feature, timeMs, x, y, sinceMs: sinceMs ?? Number.NaN, details }];
}

/** An escape is six bytes. */
export function mostJsonBytes([id, , feature, , , , , details]: PackedEvent): number {
  return 6 * (id.length + feature.length + details.length) + 100;
}

export function cursorOf(token: string, offset: number, count: number): string {
  return `${token}-${offset}-${count}`;
}
