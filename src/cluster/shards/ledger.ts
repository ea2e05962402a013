import { crc32 } from "node:zlib";
import type { KafkaMessage, Message, Sender } from "kafkajs";
import { eventOf } from "../../engine/state/events.js";
import type { OpenVisit } from "../../engine/state/step-events.js";
import { explain } from "../../ingest/kafka/client.js";
import { inSends, recordBytes } from "../../ingest/kafka/sends.js";
import type { Erasure } from "../catalog.js";
import type { NodeContext } from "../context.js";
import { type Announcement, announce, cursorOf, unpackEvent } from "../events.js";
import type { Brokers, Partition } from "../kafka/brokers.js";
import { type Entries, keyOf, pathOf, Table } from "../kafka/table.js";
import { LEDGER_PARTITIONS } from "../kafka/topics.js";
import { append, Transactions } from "../kafka/transactions.js";
import { unavailable } from "../waiting.js";

/** Where a shard's history begins, and the offset before which all events have been published. */
export interface Progress {
  begin: number;
  next: number;
  /** The fleet that the history has fed, unless the topic is the one that fleets share. */
  fleet: string | undefined;
}

/** An object's open visits under one watch, and its last fix when they changed. */
export interface Visits {
  open: readonly OpenVisit[];
  last: [timeMs: number, x: number, y: number];
}

/** An erasure as it took effect in one shard: on the records before an offset. */
export type Honoured = Pick<Erasure, "token" | "fleet" | "id"> & { before: number };

/** A dead node's open transaction holds up all events until its shard has a new owner, or for this long. */
const TRANSACTION_TIMEOUT_MS = 20_000;

/** What a shard's owners hand on to each other. It changes only in the transaction that publishes the events. */
export class Ledger {
  progress: Progress | undefined;
  /** By the erasure's key in the catalog. */
  readonly honoured = new Map<string, Honoured>();
  /** As they were when the ledger was opened. Whoever takes them keeps them from then on. */
  readonly visits: [token: string, id: string, visits: Visits][] = [];
  private readonly node: NodeContext;
  private readonly shard: string;
  private readonly home: Partition;
  private readonly transactions: Transactions;
  private readonly table = new Table();
  private entries: Entries = new Map();
  private announcements: Announcement[] = [];

  constructor(node: NodeContext, shard: string) {
    this.node = node;
    this.shard = shard;
    this.home = { topic: node.topics.ledgers, partition: crc32(shard) % LEDGER_PARTITIONS };
    this.transactions = new Transactions(node.options, `${node.options.group}-${shard}`, TRANSACTION_TIMEOUT_MS);
  }

  get hasChanges(): boolean {
    return this.entries.size + this.announcements.length > 0;
  }

  /** Shuts out the last owner, and reads what it left. */
  async open(brokers: Brokers, stop: AbortSignal): Promise<void> {
    await this.transactions.take();
    const prefix = keyOf(this.shard).slice(0, -1);
    const own: KafkaMessage[][] = [];
    const end = await brokers.offset(this.home, "written");
    for (let next = await brokers.offset(this.home, "earliest"); next < end; ) {
      stop.throwIfAborted();
      const fetched = await brokers.fetch(this.home, next);
      own.push(fetched.messages.filter(({ key }) => String(key).startsWith(prefix)));
      next = fetched.next;
    }
    for (const [key, text] of this.table.decode(own.flat())) {
      if (text === undefined) continue;
      const [, kind, name, id] = pathOf(key);
      if (kind === "progress") this.progress = JSON.parse(text);
      else if (kind === "erasure") this.honoured.set(name, JSON.parse(text));
      else if (kind === "visits") this.visits.push([name, id, JSON.parse(text)]);
    }
  }

  setVisits(token: string, id: string, visits: Visits | undefined): void {
    this.entries.set(keyOf(this.shard, "visits", token, id), visits && JSON.stringify(visits));
  }

  honour(key: string, erasure: Honoured): void {
    this.honoured.set(key, erasure);
    this.entries.set(keyOf(this.shard, "erasure", key), JSON.stringify(erasure));
  }

  /** The catalog's erasures that have yet to take effect here, as they would with the shard at `position`. */
  unhonoured(erasures: Map<string, Erasure>, shard: Partition, position: number): Map<string, Honoured> {
    const fresh = new Map<string, Honoured>();
    for (const [key, { token, topic, fleet, id, ends }] of erasures) {
      if (topic !== shard.topic || this.honoured.get(key)?.token === token) continue;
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
    const { entries, announcements, home } = this;
    const progress = { ...this.progress, ...change } as Progress;
    [this.entries, this.announcements] = [new Map(), []];
    entries.set(keyOf(this.shard, "progress"), JSON.stringify(progress));
    await this.transactions.run(async (sender) => {
      await append(sender, home.topic, this.table.encode(entries, home.partition));
      const offsets = await append(sender, this.node.topics.events, announcements.map(announce));
      await this.copyForUsers(sender, announcements, offsets);
    });
    this.progress = progress;
    return announcements.reduce((sum, one) => sum + ("events" in one ? one.events.length : 0), 0);
  }

  close(): void {
    this.transactions.close();
  }

  private async copyForUsers(sender: Sender, announcements: Announcement[], offsets: number[]): Promise<void> {
    const topic = this.node.options.eventsTopic;
    if (topic === undefined) return;
    const records = announcements.flatMap((one, record): Message[] => {
      if (!("events" in one)) return [];
      return one.events.map((packed, i) => {
        const event = eventOf(cursorOf(one.token, offsets[record], i + 1), ...unpackEvent(packed));
        return { key: event.id, value: JSON.stringify({ watch: one.watch, ...event }) };
      });
    });
    try {
      for (const messages of inSends(records, recordBytes)) await sender.send({ topic, messages });
    } catch (error) {
      throw unavailable(`cannot publish to --kafka-events ${topic}: ${explain(error, this.node.options)}`);
    }
  }
}
