import type { Producer } from "kafkajs";
import { WakelineError } from "../../protocol/errors.js";
import type { Logger } from "../../protocol/logger.js";
import type { EventPage } from "../../protocol/watches.js";
import { createKafka, createProducer, explain } from "./client.js";
import type { KafkaHost, KafkaOptions } from "./options.js";
import { keepTrying } from "./retries.js";
import { inSends } from "./sends.js";
import type { KafkaStatus } from "./status.js";

const EVENTS_PER_READ = 2000;

/** Copies every watch's events to a topic. A cursor is stored only after Kafka has its events, so a crash repeats and never skips. */
export class EventPublisher {
  private readonly options: KafkaOptions;
  private readonly topic: string;
  private readonly host: KafkaHost;
  private readonly status: KafkaStatus;
  private readonly logger: Logger;
  private problem: string | undefined;

  constructor(options: KafkaOptions, topic: string, host: KafkaHost, status: KafkaStatus, logger: Logger) {
    this.options = options;
    this.topic = topic;
    this.host = host;
    this.status = status;
    this.logger = logger;
  }

  run(stop: AbortSignal): Promise<void> {
    return keepTrying(
      stop,
      () => this.publishUntil(stop),
      (error) => {
        const problem = explain(error, this.options);
        if (problem !== this.problem)
          this.logger.error({ problem }, "cannot publish to --kafka-events; the events wait, and will be sent");
        this.problem = problem;
      },
    );
  }

  private async publishUntil(stop: AbortSignal): Promise<void> {
    const producer = createProducer(createKafka(this.options), { maxInFlightRequests: 1 });
    try {
      await producer.connect();
      for (let more: Promise<unknown> | undefined; !stop.aborted; ) {
        // Asked for before reading, so that events which come during a send are not slept through.
        more ??= this.host.nextEvents(stop).catch(() => {});
        let sent = 0;
        for (const watch of this.host.watches()) sent += await this.publishPage(producer, watch);
        this.problem = undefined;
        if (sent === 0) more = await more.then(() => undefined);
      }
    } finally {
      await producer.disconnect();
    }
  }

  private async publishPage(producer: Producer, watch: string): Promise<number> {
    const key = `events ${this.topic} ${watch}`;
    const { events, cursor } = await this.read(watch, key);
    if (events.length === 0) return 0;
    const records = events.map((event) => ({ key: event.id, value: JSON.stringify({ watch, ...event }) }));
    for (const messages of inSends(records, ({ value }) => value.length * 2))
      await producer.send({ topic: this.topic, messages });
    await this.host.saveBookmarks({ [key]: cursor });
    return events.length;
  }

  private async read(watch: string, key: string): Promise<EventPage> {
    try {
      return this.host.events(watch, this.host.bookmark(key) ?? "start", EVENTS_PER_READ);
    } catch (error) {
      if (!(error instanceof WakelineError)) throw error;
      if (error.code === "not_found") return { events: [], cursor: "" };
      this.status.incidents.events_lost++;
      this.logger.warn(
        { watch },
        "a watch was replaced, or its events expired before they were published; going on from its oldest event",
      );
      await this.host.saveBookmarks({ [key]: "start" });
      return this.read(watch, key);
    }
  }
}
