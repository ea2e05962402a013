import { NO_REPLICA, WakelineError } from "../../protocol/errors.js";
import type { EventLog } from "../../watches/event-log.js";
import type { State } from "../state/state.js";

interface Waiter {
  sequence: number;
  sinceMs: number;
  resolve(): void;
  reject(error: unknown): void;
}

interface GateParts {
  state: State;
  /** How many replicas must have a record. */
  needed: number;
  waitMs: number;
  storeBookmarks(bookmarks: Record<string, string>): Promise<unknown>;
  onReleased(watch: string): void;
}

const LOOK_EVERY_MS = 250;
const CLOSE_WITHIN_MS = 2000;
/** The keys have a space in them, which no shard's name has. */
const GATED_BOOKMARK = "events gated";
const releasedKey = (watch: string): string => `released ${watch}`;

function takeWhile<Item>(list: Item[], test: (item: Item) => boolean): Item[] {
  const end = list.findIndex((item) => !test(item));
  return list.splice(0, end < 0 ? list.length : end);
}

/** Under --sync-replicas: holds back answers and events until enough replicas have their records on disk. */
export class Gate {
  private readonly parts: GateParts;
  /** For each durable replica that is following: how many records it has. */
  private readonly replicas = new Map<object, number>();
  private copied = 0;
  private readonly entering: Waiter[] = [];
  private readonly leaving: Waiter[] = [];
  private readonly holds: { sequence: number; name: string; log: EventLog; end: number }[] = [];
  /** How far events were let out is logged now and then, so that a restart holds back only the last few again. */
  private unstored: Record<string, string> = {};
  private readonly timer = setInterval(() => this.look(), LOOK_EVERY_MS).unref();

  /** `wasReadable` says that all events so far have been let out, as those of a replica have. */
  constructor(parts: GateParts, wasReadable: boolean) {
    const { bookmarks, watches } = parts.state;
    this.parts = parts;
    this.unstored[GATED_BOOKMARK] = "yes";
    for (const { name, log } of watches.byName.values()) {
      const [token, position] = bookmarks.get(releasedKey(name))?.split("-") ?? [];
      const stored = token?.startsWith(log.mark) ? Number(position) : 0;
      log.heldFrom = wasReadable || !bookmarks.has(GATED_BOOKMARK) ? log.end : Math.max(log.start, stored);
      this.unstored[releasedKey(name)] = log.cursorAt(log.heldFrom);
      this.hold(name);
    }
  }

  /** Whether a write would go through without waiting for a replica to come. */
  get isOpen(): boolean {
    return this.replicas.size >= this.parts.needed;
  }

  /** Calls are committed in their order. Without a replica nothing is, so that such a failure leaves no trace. */
  async pass<Outcome>(commit: () => Promise<Outcome>): Promise<Outcome> {
    if (!this.isOpen) await this.wait(this.entering);
    const outcome = await commit();
    if (this.copied < this.parts.state.lineage.sequence) await this.wait(this.leaving);
    return outcome;
  }

  /** Call when a watch is new or has new events. */
  hold(name: string): void {
    const { watches, lineage } = this.parts.state;
    const log = watches.byName.get(name)?.log;
    if (!log) return;
    log.heldFrom ??= 0;
    if (log.heldFrom < log.end) this.holds.push({ sequence: lineage.sequence, name, log, end: log.end });
  }

  acknowledge(replica: object, sequence: number): void {
    this.replicas.set(replica, sequence);
    if (!this.isOpen) return;
    for (const { resolve } of this.entering.splice(0)) resolve();
    this.copied = Math.max(this.copied, [...this.replicas.values()].sort((a, b) => b - a)[this.parts.needed - 1]);
    const isCopied = (item: { sequence: number }): boolean => item.sequence <= this.copied;
    for (const { name, log, end } of takeWhile(this.holds, isCopied)) {
      log.heldFrom = end;
      this.unstored[releasedKey(name)] = log.cursorAt(end);
      this.parts.onReleased(name);
    }
    for (const { resolve } of takeWhile(this.leaving, isCopied)) resolve();
  }

  lose(replica: object): void {
    this.replicas.delete(replica);
  }

  /** Gives the writes that are stored a moment to be copied, and fails the rest. */
  async close(error: WakelineError): Promise<void> {
    clearInterval(this.timer);
    for (const { reject } of this.entering.splice(0)) reject(error);
    for (let left = CLOSE_WITHIN_MS; left > 0 && this.leaving.length > 0 && this.isOpen; left -= 10)
      await new Promise((resolve) => setTimeout(resolve, 10));
    for (const { reject } of this.leaving.splice(0)) reject(error);
  }

  storeReleased(): void {
    const bookmarks = this.unstored;
    if (Object.keys(bookmarks).length === 0) return;
    this.unstored = {};
    this.parts.storeBookmarks(bookmarks).catch(() => {
      this.unstored = { ...bookmarks, ...this.unstored };
    });
  }

  private wait(queue: Waiter[]): Promise<void> {
    const { sequence } = this.parts.state.lineage;
    return new Promise((resolve, reject) => queue.push({ sequence, sinceMs: performance.now(), resolve, reject }));
  }

  private look(): void {
    const { waitMs, needed } = this.parts;
    const fail = (queue: Waiter[], fate: string): void => {
      const message = `--sync-replicas is ${needed}, and too few replicas with a data directory answered within ${waitMs / 1000} s; ${fate}. Start a replica, or restart without the flag`;
      for (const { reject } of takeWhile(queue, ({ sinceMs }) => performance.now() - sinceMs > waitMs))
        reject(new WakelineError("unavailable", message, true, { reason: NO_REPLICA }));
    };
    fail(this.entering, "nothing was written");
    fail(this.leaving, "the write is on this server alone");
    this.storeReleased();
  }
}
