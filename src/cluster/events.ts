import type { KafkaMessage, Message } from "kafkajs";
import { lowerBound } from "../indexes/arrays.js";
import { EventLog, expired } from "../watches/event-log.js";
import { announce, cursorOf, type Place, readAnnouncement, unpackEvent } from "./announcements.js";
import type { Catalog } from "./catalog.js";
import type { NodeContext } from "./context.js";
import { Follower } from "./kafka/follower.js";
import { unavailable } from "./waiting.js";

const REMINDERS_PER_RETENTION = 4;
/** Two numbers in lists that may have just grown. */
const RECORD_HEAP_BYTES = 24;

/** A watch's events as this node has read them. Positions are its own, so cursors name places in the topic. */
class PublishedLog extends EventLog {
  readonly token: string;
  private readonly follower: Follower;
  /** For each record: its offset, and the position of its first event. */
  private readonly offsets: number[] = [];
  private readonly firsts: number[] = [];
  /** Events of records before this offset have been dropped. */
  private floor = 0;
  /** From here up to the first record that this node has read, the watch is known to have had no event. */
  private quietFrom: Place | undefined;
  /** When the topic last said as much of the watch as this node knows. */
  heardMs = 0;

  constructor(token: string, follower: Follower) {
    super({ eras: [], end: 0 });
    this.token = token;
    this.follower = follower;
  }

  override get bytes(): number {
    return super.bytes + this.offsets.length * RECORD_HEAP_BYTES;
  }

  override get heapBytes(): number {
    return super.heapBytes + this.offsets.length * RECORD_HEAP_BYTES;
  }

  /** Call before the record's events are added. */
  noteRecord(offset: number, loggedMs: number): void {
    this.heardMs = loggedMs;
    this.offsets.push(offset);
    this.firsts.push(this.end);
  }

  noteQuiet(from: Place, until: number, loggedMs: number): void {
    const { first } = this.follower;
    if (from[0] < (this.quietFrom?.[0] ?? first) && until >= first) this.quietFrom = from;
    if (from[0] <= this.lastPlace[0]) this.heardMs = loggedMs;
  }

  /** The earliest place from which this node knows that no event has followed. */
  get lastPlace(): Place {
    const record = this.offsets.length - 1;
    return record < 0
      ? (this.quietFrom ?? [this.follower.first, 0])
      : [this.offsets[record], this.end - this.firsts[record]];
  }

  override cursorAt(position: number): string {
    const record = Math.max(0, lowerBound(this.firsts, position) - 1);
    return cursorOf(this.token, this.offsets[record] ?? this.follower.position, position - (this.firsts[record] ?? 0));
  }

  override positionOf(cursor: string): number {
    if (cursor === "start") return this.start;
    const [, token, ...numbers] = /^([0-9a-f]{16})-(\d{1,16})-(\d{1,9})$/.exec(cursor) ?? [];
    const [offset, count] = numbers.map(Number);
    const record = lowerBound(this.offsets, offset);
    const [first = this.end, next = this.end] = this.firsts.slice(record, record + 2);
    const wasRead = offset >= this.follower.first;
    if (token !== this.token || offset > this.follower.position || (wasRead && first + count > next))
      throw expired(cursor, "is from another database or an earlier watch of this name");
    const [quietOffset, quietCount] = this.quietFrom ?? [Infinity, 0];
    const isKnown = wasRead || offset > quietOffset || (offset === quietOffset && count >= quietCount);
    const position = wasRead ? first + count : 0;
    if (!isKnown || offset < this.floor || position < this.start)
      throw expired(cursor, "is older than the events that are kept");
    return position;
  }

  override dropBefore(position: number): void {
    super.dropBefore(position);
    // The record that holds the last dropped event stays, since its end is still a place to read from.
    const gone = lowerBound(this.firsts, this.start) - 1;
    if (gone <= 0) return;
    this.offsets.splice(0, gone);
    this.firsts.splice(0, gone);
    this.floor = this.offsets[0];
  }
}

/** Keeps the engine's watches filled with what all owners have published, so that any node serves any subscriber. */
export class PublishedEvents {
  readonly follower: Follower;
  private readonly node: NodeContext;
  private readonly catalog: Catalog;

  constructor(node: NodeContext, catalog: Catalog) {
    const { state, feeds } = node.engine;
    this.node = node;
    this.catalog = catalog;
    // An acknowledged write's events may lie behind another shard's open transaction, so the stable end is too early.
    this.follower = new Follower(node, {
      topic: node.topics.events,
      end: "written",
      isAtomic: false,
      apply: (messages) => this.apply(messages),
      onGap: () => {
        for (const name of state.watches.byName.keys()) state.apply({ kind: "dropWatch", name });
        this.matchCatalog();
      },
      onError: (problem) => feeds.interrupt(unavailable(problem)),
    });
    catalog.onChange = () => this.matchCatalog();
  }

  /**
   * Kafka will delete the last event of a watch that stays quiet, and a node that starts after that could not tell
   * that the event's cursor leaves no gap. These records tell it.
   */
  remindersOfQuiet(): Message[] {
    const { state, settings } = this.node.engine;
    const dueMs = Date.now() - settings.retainEvents / REMINDERS_PER_RETENTION;
    return [...state.watches.byName.keys()].flatMap((watch) => {
      const { token, heardMs, lastPlace } = this.logOf(watch) as PublishedLog;
      return heardMs < dueMs ? announce({ watch, token, quietFrom: lastPlace, until: this.follower.position }) : [];
    });
  }

  private logOf(watch: string, token?: string): PublishedLog | undefined {
    const log = this.node.engine.state.watches.byName.get(watch)?.log;
    return log instanceof PublishedLog && log.token === (token ?? log.token) ? log : undefined;
  }

  private matchCatalog(): void {
    const { state } = this.node.engine;
    for (const name of state.watches.byName.keys())
      if (!this.catalog.watches.has(name)) state.apply({ kind: "dropWatch", name });
    for (const [name, { definition, token }] of this.catalog.watches) {
      if (!this.logOf(name, token))
        state.apply({ kind: "restoreWatch", watch: { name, definition, log: new PublishedLog(token, this.follower) } });
      else if (state.watches.get(name).definition !== definition)
        state.apply({ kind: "redefineWatch", name, definition });
    }
  }

  private async apply(messages: KafkaMessage[]): Promise<void> {
    const { state } = this.node.engine;
    const announcements = messages.map(readAnnouncement);
    // A watch that is still unknown after this is one that has been dropped.
    if (announcements.some((one) => "watch" in one && !this.logOf(one.watch, one.token)))
      await this.catalog.follower.catchUp();
    announcements.forEach((one, i) => {
      const [offset, loggedMs] = [Number(messages[i].offset), Number(messages[i].timestamp)];
      const log = "watch" in one ? this.logOf(one.watch, one.token) : undefined;
      if ("erased" in one) state.apply({ kind: "eraseEvents", fleet: one.fleet, id: one.erased });
      else if ("quietFrom" in one) log?.noteQuiet(one.quietFrom, one.until, loggedMs);
      else if (log) {
        log.noteRecord(offset, loggedMs);
        state.apply({ kind: "addEvents", name: one.watch, events: one.records.map(unpackEvent), loggedMs });
      }
    });
  }
}
