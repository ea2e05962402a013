import type { EventPage } from "../../protocol/watches.js";
import type { ParsedWrite, TimeRules } from "../collector.js";

export const saslMechanisms = ["plain", "scram-sha-256", "scram-sha-512"] as const;

export interface KafkaOptions {
  brokers: string[];
  /** The fleet of each topic. */
  topics: Map<string, string>;
  group: string;
  /** Where a topic that this server has never read begins: one of its ends, or a time. */
  from: "earliest" | "latest" | number;
  columns?: string;
  eventsTopic?: string;
  deadLettersTopic?: string;
  schemaRegistry?: string;
  tls?: { ca?: Buffer; cert?: Buffer; key?: Buffer };
  sasl?: { mechanism: (typeof saslMechanisms)[number]; username: string; password: string };
}

/** What the link to Kafka needs of the database. Bookmarks are stored in its log, so they never run ahead of its data. */
export interface KafkaHost {
  timeRules(): TimeRules;
  bookmark(key: string): string | undefined;
  saveBookmarks(bookmarks: Record<string, string>): Promise<unknown>;
  /** Stores fixes and bookmarks together, or neither. */
  write(fleet: string, write: ParsedWrite, bookmarks: Record<string, string>): Promise<unknown>;
  watches(): string[];
  events(watch: string, after: string, limit: number): EventPage;
  /** Resolves when there may be new events. */
  nextEvents(signal: AbortSignal): Promise<unknown>;
}
