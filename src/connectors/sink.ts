import type { Engine } from "../engine/engine.js";
import { WakelineError } from "../protocol/errors.js";
import type { Logger } from "../protocol/logger.js";
import type { EventPage, WatchEvent } from "../protocol/watches.js";
import { Problems } from "./problems.js";
import { keepTrying } from "./retries.js";

/** Somewhere that events go. Cursors and retries are not its business. */
export interface Sink {
  /** Resolves once the other end has all the events. After a failure, they are sent again. */
  send(watch: string, events: WatchEvent[]): Promise<void>;
}

export interface DeliveryOptions {
  /** Leads the keys of its cursors among the database's bookmarks. It has a space in it, which no shard's name has. */
  key: string;
  /** Names the sink in the log. */
  label: string;
  mostEvents: number;
  /** Hears that events were gone before they could be sent. */
  onGap(watch: string): void;
}

/** Sends the events of all watches to a sink. A cursor is stored only after its events, so a crash repeats and never skips. */
export class Delivery {
  private readonly engine: Engine;
  private readonly sink: Sink;
  private readonly options: DeliveryOptions;
  private readonly logger: Logger;
  private readonly problems: Problems;
  /** The watches that may have events to send, next in turn first. */
  private readonly pending: Set<string>;
  /** By watch: the last cursor that was found to have expired, so that each gap is reported once. */
  private readonly gaps = new Map<string, string>();
  private wake: (() => void) | undefined;

  constructor(engine: Engine, sink: Sink, options: DeliveryOptions, logger: Logger) {
    this.engine = engine;
    this.sink = sink;
    this.options = options;
    this.logger = logger;
    this.problems = new Problems(logger, `cannot publish to ${options.label}; the events wait, and will be sent`);
    this.pending = new Set(engine.state.watches.byName.keys());
  }

  get problem(): string | undefined {
    return this.problems.first;
  }

  async run(stop: AbortSignal): Promise<void> {
    const onWatch = (watch: string): void => {
      this.pending.add(watch);
      this.wake?.();
    };
    this.engine.on("watch", onWatch);
    stop.addEventListener("abort", () => this.wake?.());
    await keepTrying(
      stop,
      () => this.sendUntil(stop),
      (error) => this.problems.note("send", error),
    );
    this.engine.off("watch", onWatch);
  }

  private async sendUntil(stop: AbortSignal): Promise<void> {
    while (!stop.aborted) {
      const [watch] = this.pending;
      if (watch !== undefined) await this.sendPage(watch);
      else
        await new Promise<void>((resolve) => {
          this.wake = resolve;
        });
    }
  }

  private async sendPage(watch: string): Promise<void> {
    const key = `${this.options.key} ${watch}`;
    const { events, cursor } = this.read(watch, this.engine.state.bookmarks.get(key) ?? "start");
    this.pending.delete(watch);
    if (events.length === 0) return;
    // It goes to the back, and is looked at again whether or not this send succeeds.
    this.pending.add(watch);
    await this.sink.send(watch, events);
    await this.engine.commit({ kind: "bookmark", bookmarks: { [key]: cursor } });
    this.problems.clear("send");
  }

  private read(watch: string, after: string): EventPage {
    const log = this.engine.state.watches.byName.get(watch)?.log;
    if (!log) return { events: [], cursor: after };
    try {
      return log.read(log.positionOf(after), this.options.mostEvents);
    } catch (error) {
      if (!(error instanceof WakelineError) || error.code !== "cursor_expired") throw error;
      if (this.gaps.get(watch) !== after) {
        this.options.onGap(watch);
        this.logger.warn(
          { watch },
          "a watch was replaced, or its events expired before they were published; going on from its oldest event",
        );
      }
      this.gaps.set(watch, after);
      return this.read(watch, "start");
    }
  }
}
