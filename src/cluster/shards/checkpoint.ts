import { crc32 } from "node:zlib";
import { eventRecord } from "../../connectors/kafka/event-sink.js";
import type { Partition } from "../../connectors/kafka/options.js";
import { Producer, type Stored } from "../../connectors/kafka/producer.js";
import type { Reader } from "../../connectors/kafka/reader.js";
import type { Cut } from "../../engine/state/commands.js";
import { type ErrorBody, messageOf } from "../../protocol/errors.js";
import { eventOf } from "../../watches/events.js";
import type { SavedObject } from "../../watches/runner.js";
import type { SavedParty } from "../../watches/waiting-room.js";
import { type Announcement, announce, cursorOf, unpackEvent } from "../announcements.js";
import type { Erasure } from "../catalog.js";
import type { NodeContext } from "../context.js";
import { type Entries, keyOf, pathOf, Table } from "../kafka/table.js";
import { CHECKPOINT_PARTITIONS } from "../kafka/topics.js";
import { unavailable } from "../waiting.js";
import type { History } from "./history.js";
import type { RulePeriod } from "./periods.js";

/** Where a shard's history begins, and the offset before which all events have been published. */
export interface Progress {
  begin: number;
  next: number;
  /** The fleet that the history has fed, unless the topic is the one that fleets share. */
  fleet: string | undefined;
  /** How long the shard has had a caught-up owner. Its objects' clocks go by that. */
  uptimeMs?: number;
}

/** A record that could never fit. `write` and `fixes` are for the node that wrote it, which may have yet to ask. */
export interface RefusedRecord {
  refusal: ErrorBody;
  write: string | undefined;
  fixes: number;
}

/** An erasure as it took effect in one shard: on the records before an offset. */
export type AppliedErasure = Pick<Erasure, "token" | "fleet" | "id"> & { before: number };

/** A dead node's open transaction holds up all events until its shard has a new owner, or for this long. */
const TRANSACTION_TIMEOUT_MS = 20_000;

/** What a shard's owners hand on to each other. It changes only in the transaction that publishes the events. */
export class ShardCheckpoint {
  progress: Progress | undefined;
  /** Absent in a checkpoint of format 1. */
  history: History | undefined;
  /** By the erasure's key in the catalog. */
  readonly appliedErasures = new Map<string, AppliedErasure>();
  /** By offset. A rebuild must pass over them too, though it runs no watch that could tell. */
  readonly refused = new Map<number, RefusedRecord>();
  /** By offset: each `deleteFixes` since its object was last erased, for a node that comes back once Kafka has deleted its record. */
  readonly cuts = new Map<number, Cut & { fleet: string }>();
  /** By fleet. */
  readonly periods = new Map<string, RulePeriod[]>();
  /** The fixes that waited under `reorder` when the checkpoint was opened. */
  readonly waiting: [fleet: string, id: string, party: SavedParty][] = [];
  private readonly node: NodeContext;
  private readonly shard: string;
  private readonly home: Partition;
  private readonly producer: Producer;
  private readonly table = new Table();
  /** The states of objects, as they were when the checkpoint was opened. */
  private readonly objects = new Table();
  private entries: Entries = new Map();
  private objectEntries: Entries = new Map();
  private announcements: Announcement[] = [];

  constructor(node: NodeContext, shard: string) {
    this.node = node;
    this.shard = shard;
    this.home = { topic: node.topics.checkpoints, partition: crc32(shard) % CHECKPOINT_PARTITIONS };
    this.producer = new Producer(node.kafka, {
      transaction: { id: `${node.options.group}-${shard}`, timeoutMs: TRANSACTION_TIMEOUT_MS },
    });
  }

  get hasChanges(): boolean {
    return this.entries.size + this.objectEntries.size + this.announcements.length > 0;
  }

  /** Shuts out the last owner, and reads what it left. */
  async open(brokers: Reader, stop: AbortSignal): Promise<void> {
    await this.producer.takeOver();
    const [prefix, objectPrefix] = [keyOf(this.shard), keyOf(this.shard, "visits")].map((key) => key.slice(0, -1));
    const end = await brokers.offset(this.home, "written");
    for (let next = await brokers.offset(this.home, "earliest"); next < end; ) {
      stop.throwIfAborted();
      const fetched = await brokers.fetch(this.home, next);
      for (const message of fetched.messages) {
        const key = String(message.key);
        if (key.startsWith(prefix)) (key.startsWith(objectPrefix) ? this.objects : this.table).gather([message]);
      }
      next = fetched.next;
    }
    for (const [key, text] of this.table.drain()) {
      if (text === undefined) continue;
      const [, kind, name, id] = pathOf(key);
      if (kind === "progress") this.progress = JSON.parse(text);
      else if (kind === "history") this.history = JSON.parse(text);
      else if (kind === "erasure") this.appliedErasures.set(name, JSON.parse(text));
      else if (kind === "rules") this.periods.set(name, JSON.parse(text));
      else if (kind === "waiting") this.waiting.push([name, id, JSON.parse(text)]);
      else if (kind === "cut") this.cuts.set(Number(name), JSON.parse(text));
      else if (kind === "refused") this.refused.set(Number(name), JSON.parse(text));
    }
  }

  /** Whoever takes them keeps them from then on. */
  *takeObjects(): Generator<[token: string, id: string, saved: SavedObject]> {
    for (const [key, text] of this.objects.drain()) {
      if (text === undefined) continue;
      const [, , token, id] = pathOf(key);
      const { open: state, last } = JSON.parse(text);
      yield [token, id, { state, last }];
    }
  }

  setObject(token: string, id: string, saved: SavedObject | undefined): void {
    const text = saved && JSON.stringify({ open: saved.state, last: saved.last });
    this.objectEntries.set(keyOf(this.shard, "visits", token, id), text);
  }

  setWaiting(fleet: string, id: string, party: SavedParty | undefined): void {
    this.entries.set(keyOf(this.shard, "waiting", fleet, id), party && JSON.stringify(party));
  }

  /** Without a `record`, forgets one that Kafka has deleted. */
  setRefused(offset: number, record: RefusedRecord | undefined): void {
    if (record) this.refused.set(offset, record);
    else this.refused.delete(offset);
    this.entries.set(keyOf(this.shard, "refused", String(offset)), record && JSON.stringify(record));
  }

  setCut(offset: number, cut: (Cut & { fleet: string }) | undefined): void {
    if (cut) this.cuts.set(offset, cut);
    else this.cuts.delete(offset);
    this.entries.set(keyOf(this.shard, "cut", String(offset)), cut && JSON.stringify(cut));
  }

  setPeriods(fleet: string, periods: RulePeriod[]): void {
    this.periods.set(fleet, periods);
    this.entries.set(keyOf(this.shard, "rules", fleet), JSON.stringify(periods));
  }

  setHistory(history: History): void {
    if (history !== this.history) this.entries.set(keyOf(this.shard, "history"), JSON.stringify(history));
    this.history = history;
  }

  markApplied(key: string, erasure: AppliedErasure): void {
    this.appliedErasures.set(key, erasure);
    this.entries.set(keyOf(this.shard, "erasure", key), JSON.stringify(erasure));
    for (const [offset, { fleet, id }] of this.cuts)
      if (fleet === erasure.fleet && id === (erasure.id ?? id)) this.setCut(offset, undefined);
  }

  /** The catalog's erasures that have yet to take effect here, as they would with the shard at `position`. */
  unappliedErasures(erasures: Map<string, Erasure>, shard: Partition, position: number): Map<string, AppliedErasure> {
    const fresh = new Map<string, AppliedErasure>();
    for (const [key, { token, topic, fleet, id, ends }] of erasures) {
      if (topic !== shard.topic || this.appliedErasures.get(key)?.token === token) continue;
      // It also takes what has been read since it was asked for.
      fresh.set(key, { token, fleet, id, before: Math.max(position, ends[shard.partition] ?? 0) });
    }
    return fresh;
  }

  announce(announcement: Announcement): void {
    this.announcements.push(announcement);
  }

  /** Publishes all that has been noted, together with a change to the progress. Gives the number of events. */
  async commit(change: Partial<Progress>): Promise<number> {
    const { entries, objectEntries, announcements, home } = this;
    const progress = { ...this.progress, ...change } as Progress;
    [this.entries, this.objectEntries, this.announcements] = [new Map(), new Map(), []];
    entries.set(keyOf(this.shard, "progress"), JSON.stringify(progress));
    const records = [
      ...this.objects.encode(objectEntries, home.partition),
      ...this.table.encode(entries, home.partition),
    ];
    await this.producer.send(home.topic, records);
    await this.copyForUsers(
      announcements,
      await this.producer.send(this.node.topics.events, announcements.map(announce)),
    );
    await this.producer.commit();
    this.progress = progress;
    return announcements.reduce((sum, one) => sum + ("records" in one ? one.records.length : 0), 0);
  }

  close(): void {
    this.producer.close();
  }

  private async copyForUsers(announcements: Announcement[], stored: Stored[]): Promise<void> {
    const topic = this.node.options.eventsTopic;
    if (topic === undefined) return;
    const records = announcements.flatMap((one, record) =>
      "records" in one
        ? one.records.map((packed, i) =>
            eventRecord(one.watch, eventOf(cursorOf(one.token, stored[record].offset, i + 1), ...unpackEvent(packed))),
          )
        : [],
    );
    await this.producer.send(topic, records).catch((error) => {
      throw unavailable(`cannot publish to --kafka-events ${topic}: ${messageOf(error)}`);
    });
  }
}
