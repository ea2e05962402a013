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

/** A record of the topic of events: some events of a watch, or word that an object's events so far are erased. */
export type Announcement = { watch: string; token: string; events: PackedEvent[] } | { fleet: string; erased: string };

export function announce(announcement: Announcement): Message {
  return { value: JSON.stringify(announcement), partition: 0 };
}

export function unpackEvent([id, feature, flags, timeMs, x, y, sinceMs]: PackedEvent): [id: string, event: NewEvent] {
  return [id, { feature, flags, timeMs, x, y, sinceMs }];
}

/** The place after the first `count` events of a record. It means the same on every node. */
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

  constructor(token: string, follower: Follower) {
    super({ eras: [], end: 0 });
    this.token = token;
    this.follower = follower;
  }

  add(offset: number, events: PackedEvent[], loggedMs: number): void {
    this.offsets.push(offset);
    this.firsts.push(this.end);
    for (const event of events) this.append(...unpackEvent(event), loggedMs);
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
    if (token !== this.token || offset > this.follower.position || (count > 0 && first + count > next))
      throw expired(cursor, "is from another database or an earlier watch of this name");
    if (offset < Math.max(this.floor, this.follower.first) || first + count < this.start)
      throw expired(cursor, "is older than the events that are kept");
    return first + count;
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
      if ("erased" in one) for (const { log } of state.watchesOf(one.fleet)) log.erase(one.erased);
      else if (this.logOf(one.watch)?.token === one.token)
        this.logOf(one.watch)?.add(Number(messages[i].offset), one.events, Number(messages[i].timestamp));
    });
    feeds.notify();
  }
}
