import type { KafkaMessage, Message } from "kafkajs";
import { EventLog, expired, type NewEvent } from "../engine/state/events.js";
import { Watch } from "../engine/state/watch.js";
import { lowerBound } from "../indexes/arrays.js";
import type { Catalog } from "./catalog.js";
import type { NodeContext } from "./context.js";
import { Follower } from "./kafka/follower.js";
import { unavailable } from "./waiting.js";

export type PackedEvent = [
  id: string,
  feature: string,
  flags: number,
  timeMs: number,
  x: number,
  y: number,
  sinceMs: number,
];

/** The place after the first `count` events of the record at an offset. It means the same on every node. */
type Place = [offset: number, count: number];

/** A record of the topic of events. */
export type Announcement =
  | { watch: string; token: string; events: PackedEvent[] }
  /** The watch had no event between a place and the offset `until`. */
  | { watch: string; token: string; quietFrom: Place; until: number }
  /** An object's events so far are erased. */
  | { fleet: string; erased: string };

const REMINDERS_PER_RETENTION = 4;

export function announce(announcement: Announcement): Message {
  return { value: JSON.stringify(announcement), partition: 0 };
}

export function unpackEvent([id, feature, flags, timeMs, x, y, sinceMs]: PackedEvent): [id: string, event: NewEvent] {
  return [id, { feature, flags, timeMs, x, y, sinceMs }];
}

export function cursorOf(token: string, offset: number, count: number): string {
  return `${token}-${offset}-${count}`;
}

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

  add(offset: number, events: PackedEvent[], loggedMs: number): void {
    this.heardMs = loggedMs;
    this.offsets.push(offset);
    this.firsts.push(this.end);
    for (const event of events) this.append(...unpackEvent(event), loggedMs);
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

  override dropBefore(cursor: string): void {
    super.dropBefore(cursor);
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
        state.watches.clear();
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
    return [...state.watches.keys()].flatMap((watch) => {
      const { token, heardMs, lastPlace } = this.logOf(watch) as PublishedLog;
      return heardMs < dueMs ? announce({ watch, token, quietFrom: lastPlace, until: this.follower.position }) : [];
    });
  }

  private logOf(watch: string): PublishedLog | undefined {
    return this.node.engine.state.watches.get(watch)?.log as PublishedLog | undefined;
  }

  private matchCatalog(): void {
    const { state, feeds } = this.node.engine;
    for (const name of state.watches.keys()) if (!this.catalog.watches.has(name)) state.watches.delete(name);
    for (const [name, { definition, token }] of this.catalog.watches) {
      if (this.logOf(name)?.token !== token)
        state.watches.set(name, new Watch(definition, new PublishedLog(token, this.follower)));
    }
    feeds.notify();
  }

  private async apply(messages: KafkaMessage[]): Promise<void> {
    const { state, feeds } = this.node.engine;
    const announcements: Announcement[] = messages.map(({ value }) => JSON.parse(String(value)));
    // A watch that is still unknown after this is one that has been dropped.
    if (announcements.some((one) => "watch" in one && this.logOf(one.watch)?.token !== one.token))
      await this.catalog.follower.catchUp();
    announcements.forEach((one, i) => {
      const [offset, loggedMs] = [Number(messages[i].offset), Number(messages[i].timestamp)];
      const log = "watch" in one && this.logOf(one.watch)?.token === one.token ? this.logOf(one.watch) : undefined;
      if ("erased" in one) for (const watch of state.watchesOf(one.fleet)) watch.log.erase(one.erased);
      else if ("events" in one) log?.add(offset, one.events, loggedMs);
      else log?.noteQuiet(one.quietFrom, one.until, loggedMs);
    });
    feeds.notify();
  }
}
