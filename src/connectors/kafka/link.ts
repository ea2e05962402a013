import { setMaxListeners } from "node:events";
import type { Engine } from "../../engine/engine.js";
import type { Logger } from "../../protocol/logger.js";
import { Delivery } from "../delivery.js";
import { pause } from "../retries.js";
import { KafkaClient } from "./client.js";
import { FixConsumer } from "./consumer.js";
import { kafkaSink } from "./event-sink.js";
import type { KafkaOptions } from "./options.js";
import { Producer } from "./producer.js";
import { type KafkaStatus, newStatus } from "./status.js";

/** A broker that is down must not hold up a shutdown. Nothing is lost by leaving without a goodbye. */
const CLOSE_WITHIN_MS = 4000;
const EVENTS_PER_SEND = 2000;
const LONGEST_PAUSE_MS = 2000;

/** All that a single server does with Kafka: fixes in, events out. */
export class KafkaLink {
  private readonly counts = newStatus();
  private readonly stop = new AbortController();
  private readonly client: KafkaClient;
  private readonly producer: Producer;
  private readonly consumer: FixConsumer | undefined;
  private readonly delivery: Delivery | undefined;
  private readonly running: Promise<unknown>;

  constructor(options: KafkaOptions, engine: Engine, logger: Logger) {
    const { counts, stop } = this;
    const { topics, eventsTopic } = options;
    setMaxListeners(0, stop.signal);
    this.client = new KafkaClient(options);
    this.producer = new Producer(this.client, { mayCreateTopics: true });
    if (topics.size > 0)
      this.consumer = new FixConsumer({
        client: this.client,
        options,
        engine,
        status: counts,
        logger,
        stop: stop.signal,
      });
    engine.ticks.streams.push(() => {
      const { state, lag } = this.status;
      return topics.size > 0 && (state !== "consuming" || [...topics.keys()].some((topic) => lag[topic] !== 0));
    });
    if (eventsTopic !== undefined) {
      // The key has a space in it, which no shard's name has.
      const keyOf = (watch: string): string => `events ${eventsTopic} ${watch}`;
      const delivery = new Delivery(
        engine.state.watches,
        kafkaSink(this.producer, eventsTopic),
        {
          label: "--kafka-events",
          mostEvents: EVENTS_PER_SEND,
          longestPauseMs: LONGEST_PAUSE_MS,
          storedCursor: (watch) => engine.state.bookmarks.get(keyOf(watch)) ?? "start",
          store: (watch, { cursor }) => engine.commit({ kind: "bookmark", bookmarks: { [keyOf(watch)]: cursor } }),
          onOutcome: (outcome) => outcome === "gap" && counts.incidents.events_lost++,
        },
        logger,
      );
      for (const watch of engine.state.watches.byName.keys()) delivery.notify(watch);
      engine.on("watch", (watch) => delivery.notify(watch));
      this.delivery = delivery;
    }
    this.running = Promise.all([this.consumer?.run(), this.delivery?.run(stop.signal)]);
  }

  get status(): KafkaStatus {
    const sending = this.delivery?.problem;
    const { state = sending ? "connecting" : "consuming", problem, lag = {} } = this.consumer?.progress ?? {};
    return { ...this.counts, state, problem: problem ?? sending, lag };
  }

  async close(): Promise<void> {
    const done = new AbortController();
    this.stop.abort();
    await Promise.race([this.running, pause(CLOSE_WITHIN_MS, done.signal)]);
    done.abort();
    this.consumer?.close();
    this.producer.close();
    this.client.close();
  }
}
