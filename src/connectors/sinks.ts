import { EventEmitter } from "node:events";
import type { Engine } from "../engine/engine.js";
import type { StoredSink } from "../engine/state/sinks.js";
import { isMqttUrl } from "../protocol/sinks.js";
import { Delivery } from "./delivery.js";
import type { Duties } from "./duties.js";
import { mqttSink } from "./mqtt/sink.js";
import { pause, untilDone } from "./retries.js";
import { webhookSink } from "./webhook/sink.js";

interface Running {
  sink: StoredSink;
  delivery: Delivery;
  stop: AbortController;
  done: Promise<void>;
}

const LONGEST_PAUSE_MS = 30_000;
/** How soon a node notices that a sink has become its duty, or another's. */
const REVIEW_EVERY_MS = 200;
/** A broker that is down must not hold up a shutdown. */
const CLOSE_WITHIN_MS = 2000;

/** Runs a delivery for each sink that is this server's duty. They share nothing, so none holds up another. */
export class Sinks extends EventEmitter<{
  outcome: [sink: string, outcome: "delivered" | "failed" | "gap", events: number];
}> {
  private readonly engine: Engine;
  private readonly duties: Duties;
  private readonly running = new Map<string, Running>();
  private byWatch = new Map<string, Delivery[]>();
  private readonly timer: NodeJS.Timeout;
  private isClosed = false;

  constructor(engine: Engine, duties: Duties) {
    super();
    this.engine = engine;
    this.duties = duties;
    this.timer = setInterval(() => this.review(), REVIEW_EVERY_MS).unref();
    engine.on("sinks", () => this.review());
    engine.on("watch", (watch) => {
      for (const delivery of this.byWatch.get(watch) ?? []) delivery.notify(watch);
    });
    this.review();
  }

  /** Whether this server is the one that delivers a sink. */
  has(name: string): boolean {
    return this.running.get(name)?.stop.signal.aborted === false;
  }

  /** Breaks off the sends under way, and stores the cursors. */
  async close(): Promise<void> {
    const closed = new AbortController();
    this.isClosed = true;
    clearInterval(this.timer);
    this.review();
    const all = Promise.all(Array.from(this.running.values(), ({ done }) => done));
    await Promise.race([all, pause(CLOSE_WITHIN_MS, closed.signal)]);
    closed.abort();
  }

  private review(): void {
    const { sinks } = this.engine.state;
    const isDuty = (name: string): boolean => !this.isClosed && this.duties.has(`sink ${name}`);
    for (const [name, { sink, stop }] of this.running) {
      const now = sinks.get(name);
      if (!isDuty(name) || now?.token !== sink.token || now.definition !== sink.definition) stop.abort();
    }
    // A delivery begins only once the last of its name has stored its cursor.
    const starting = [...sinks].filter(([name]) => !this.running.has(name) && isDuty(name));
    for (const [name, sink] of starting) this.start(name, sink);
    if (starting.length > 0) this.route();
  }

  private route(): void {
    this.byWatch = new Map();
    for (const { sink, delivery } of this.running.values())
      if (!this.byWatch.get(sink.definition.watch)?.push(delivery)) this.byWatch.set(sink.definition.watch, [delivery]);
  }

  private start(name: string, sink: StoredSink): void {
    const [{ state, settings, sinkProgress }, { definition, token }] = [this.engine, sink];
    const { sinkAllow, logger } = settings;
    const target = isMqttUrl(definition.url)
      ? mqttSink(definition, sinkAllow)
      : webhookSink(name, definition, sinkAllow);
    const delivery = new Delivery(
      state.watches,
      target,
      {
        label: `the sink ${name}`,
        mostEvents: definition.maxEvents,
        longestPauseMs: LONGEST_PAUSE_MS,
        storedCursor: () => (state.sinks.get(name) ?? sink).cursor,
        store: (_watch, progress) => this.duties.storeProgress(name, token, progress),
        onProgress: (progress) => sinkProgress.set(token, progress),
        onOutcome: (outcome, events) => this.emit("outcome", name, outcome, events),
      },
      logger,
    );
    const stop = new AbortController();
    const run = async (): Promise<void> => {
      // What keeps a node from catching up is reported by the node.
      await untilDone(
        stop.signal,
        () => this.duties.catchUp(),
        () => {},
      );
      delivery.notify(definition.watch);
      await delivery.run(stop.signal);
      sinkProgress.delete(token);
      this.running.delete(name);
      this.route();
      this.review();
    };
    this.running.set(name, { sink, delivery, stop, done: run() });
  }
}
