import { setImmediate as nextTurn } from "node:timers/promises";
import type { SinkProgress } from "../engine/state/sinks.js";
import type { Watches } from "../engine/state/watches.js";
import { WakelineError } from "../protocol/errors.js";
import type { Logger } from "../protocol/logger.js";
import { LONGEST_TIMER_MS } from "../protocol/time.js";
import type { EventPage, WatchEvent } from "../protocol/watches.js";
import type { EventLog } from "../watches/event-log.js";
import { Problems } from "./problems.js";
import { pause } from "./retries.js";

export interface Batch {
  watch: string;
  events: WatchEvent[];
  /** Events before these were gone before they could be sent. */
  gap?: true;
}

/** Somewhere that events go. Cursors and retries are not its business. */
export interface Sink {
  /** Resolves once the other end has all the events. After a failure, they are sent again. */
  send(batch: Batch, stop: AbortSignal): Promise<void>;
  close?(): void;
}

/** A failure after which the other end asks to be left alone for a while. */
export class RetryLater extends Error {
  readonly afterMs: number;

  constructor(message: string, afterMs: number) {
    super(message);
    this.afterMs = afterMs;
  }
}

export interface DeliveryOptions {
  /** Names the sink in the log. */
  label: string;
  mostEvents: number;
  longestPauseMs: number;
  storedCursor(watch: string): string;
  store(watch: string, progress: SinkProgress): Promise<unknown>;
  /** Hears at once of what `store` gets a moment later. */
  onProgress?(progress: SinkProgress): void;
  onOutcome(outcome: "delivered" | "failed" | "gap", events: number): void;
}

/** How far one watch has been sent. */
interface Reading extends SinkProgress {
  /** The log that the cursor is of, once it has been read and until its watch goes. */
  log?: EventLog;
  /** Whether all events of a watch that has gone were sent. */
  isBetweenLogs?: boolean;
  hasGap: boolean;
  /** The size of the batch that failed, so that its retry has the same events. */
  retried?: number;
}

const FIRST_PAUSE_MS = 200;
/** Storing a cursor costs a sync, which must delay neither the next batch nor many writes. */
const STORE_AFTER_MS = 200;

/**
 * Sends the events of some watches to a sink. It keeps only cursors, and reads each batch from its watch at each try.
 * A cursor is stored only after its events, so a crash repeats and never skips.
 */
export class Delivery {
  private readonly watches: Watches;
  private readonly sink: Sink;
  private readonly options: DeliveryOptions;
  private readonly logger: Logger;
  private readonly problems: Problems;
  private readonly readings = new Map<string, Reading>();
  /** The watches that may have events to send, next in turn first. */
  private readonly pending = new Set<string>();
  private readonly unstored = new Set<string>();
  private storing: Promise<void> | undefined;
  private wake: (() => void) | undefined;

  constructor(watches: Watches, sink: Sink, options: DeliveryOptions, logger: Logger) {
    this.watches = watches;
    this.sink = sink;
    this.options = options;
    this.logger = logger;
    this.problems = new Problems(logger, `cannot deliver to ${options.label}; the events wait, and will be sent`);
  }

  get problem(): string | undefined {
    return this.problems.first;
  }

  /** Call for each watch to be sent, at first and whenever it has changed. */
  notify(watch: string): void {
    this.pending.add(watch);
    this.wake?.();
  }

  /** Resolves after `stop`, once its cursors are stored. */
  async run(stop: AbortSignal): Promise<void> {
    stop.addEventListener("abort", () => this.wake?.());
    for (let failures = 0; !stop.aborted; ) {
      const [watch] = this.pending;
      if (watch === undefined) {
        await new Promise<void>((resolve) => {
          this.wake = resolve;
        });
        continue;
      }
      try {
        await this.sendBatch(watch, stop);
        failures = 0;
      } catch (error) {
        if (stop.aborted) break;
        this.options.onOutcome("failed", 0);
        this.note(watch, { lastError: this.problems.note("send", error) }, stop);
        const backOffMs = Math.min(this.options.longestPauseMs, FIRST_PAUSE_MS * 2 ** failures++);
        const askedMs = error instanceof RetryLater ? Math.min(LONGEST_TIMER_MS / 2, error.afterMs) : 0;
        await pause(Math.max(askedMs, backOffMs / 2) + (Math.random() * backOffMs) / 2, stop);
      }
    }
    this.sink.close?.();
    await this.storing;
  }

  private async sendBatch(watch: string, stop: AbortSignal): Promise<void> {
    const log = this.watches.byName.get(watch)?.log;
    this.pending.delete(watch);
    if (!log && !this.readings.has(watch)) return;
    const reading = this.readings.get(watch) ?? { cursor: this.options.storedCursor(watch), hasGap: false };
    this.readings.set(watch, reading);
    if (reading.log && reading.log !== log)
      reading.isBetweenLogs = reading.cursor === reading.log.cursorAt(reading.log.end);
    reading.log = log;
    // After a restart, the old log's cursor would pass for a gap in the next.
    if (!log && reading.isBetweenLogs) this.note(watch, { cursor: "start" }, stop);
    if (!log) return;
    if (reading.isBetweenLogs || reading.cursor === "start")
      this.note(watch, { cursor: log.cursorAt(reading.isBetweenLogs ? 0 : log.start), isBetweenLogs: false }, stop);
    const { events, cursor } = this.read(watch, log, reading);
    if (events.length === 0) {
      // What was left has expired, or been erased.
      if (reading.hasGap) {
        this.problems.clear("send");
        this.note(watch, { lastError: undefined, retried: undefined }, stop);
      } else if (cursor !== reading.cursor || reading.retried) this.noteSent(watch, cursor, stop);
      return;
    }
    // It goes to the back, and is looked at again whether or not this send succeeds.
    this.pending.add(watch);
    reading.retried = events.length;
    await this.sink.send({ watch, events, ...(reading.hasGap && { gap: true }) }, stop);
    this.options.onOutcome("delivered", events.length);
    this.noteSent(watch, cursor, stop);
    // A sink that answers at once would keep the event loop from everything else.
    await nextTurn();
  }

  private read(watch: string, log: EventLog, reading: Reading): EventPage {
    const most = reading.retried ?? this.options.mostEvents;
    try {
      return log.read(log.positionOf(reading.cursor), most);
    } catch (error) {
      if (!(error instanceof WakelineError) || error.code !== "cursor_expired") throw error;
      if (!reading.hasGap) {
        this.options.onOutcome("gap", 0);
        const message =
          "events expired, or their watch was replaced, before they were delivered; going on from the oldest";
        this.logger.warn({ watch, to: this.options.label }, message);
      }
      reading.hasGap = true;
      return log.read(log.start, most);
    }
  }

  private noteSent(watch: string, cursor: string, stop: AbortSignal): void {
    this.problems.clear("send");
    this.note(watch, { cursor, lastError: undefined, hasGap: false, retried: undefined }, stop);
  }

  private note(watch: string, change: Partial<Reading>, stop: AbortSignal): void {
    const reading = this.readings.get(watch) as Reading;
    const isNews = change.cursor !== undefined || change.lastError !== reading.lastError;
    const { cursor, lastError } = Object.assign(reading, change);
    if (!isNews) return;
    this.options.onProgress?.({ cursor, lastError });
    this.unstored.add(watch);
    this.storing ??= this.storeAll(stop);
  }

  /** A cursor that cannot be stored only makes for more repeats after a crash, so sending goes on. */
  private async storeAll(stop: AbortSignal): Promise<void> {
    for (let isLast = false; this.unstored.size > 0 && !isLast; ) {
      await pause(STORE_AFTER_MS, stop);
      isLast = stop.aborted;
      const stores = [...this.unstored].map((watch) => {
        const { cursor, lastError } = this.readings.get(watch) as Reading;
        this.unstored.delete(watch);
        return this.options.store(watch, { cursor, lastError }).catch(() => this.unstored.add(watch));
      });
      await Promise.all(stores);
    }
    this.storing = undefined;
  }
}
