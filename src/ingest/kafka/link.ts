import type { Logger } from "../../protocol/logger.js";
import { FixConsumer } from "./consumer.js";
import type { KafkaHost, KafkaOptions } from "./options.js";
import { EventPublisher } from "./publisher.js";
import { pause } from "./retries.js";
import { type KafkaStatus, newStatus } from "./status.js";

/** A broker that is down must not hold up a shutdown. Nothing is lost by leaving without a goodbye. */
const CLOSE_WITHIN_MS = 4000;

/** All that one server does with Kafka: fixes in, events out. */
export class KafkaLink {
  readonly status: KafkaStatus = newStatus();
  private readonly stop = new AbortController();
  private readonly running: Promise<unknown>;

  constructor(options: KafkaOptions, host: KafkaHost, logger: Logger) {
    const { status, stop } = this;
    const { topics, eventsTopic } = options;
    this.running = Promise.all([
      topics.size > 0 && new FixConsumer(options, host, status, logger).run(stop.signal),
      eventsTopic && new EventPublisher(options, eventsTopic, host, status, logger).run(stop.signal),
    ]);
  }

  async close(): Promise<void> {
    const done = new AbortController();
    this.stop.abort();
    await Promise.race([this.running, pause(CLOSE_WITHIN_MS, done.signal)]);
    done.abort();
  }
}
