import type { KafkaMessage, Producer } from "kafkajs";
import { type Logger, rarely } from "../../protocol/logger.js";
import { createKafka, createProducer, explain } from "./client.js";
import { kafkajs } from "./kafkajs.js";
import type { KafkaOptions } from "./options.js";
import type { KafkaStatus } from "./status.js";

const LOGGED_PER_PERIOD = 10;
/** Well under a broker's default limit of a megabyte. */
export const MOST_SEND_BYTES = 512 * 1024;

/** Cuts a list into parts whose sizes come to at most `MOST_SEND_BYTES`, or that are one item. */
export function* inSends<Item>(items: readonly Item[], bytesOf: (item: Item) => number): Generator<Item[]> {
  for (let start = 0, end = 1; start < items.length; start = end++) {
    for (let bytes = bytesOf(items[start]); end < items.length && bytes + bytesOf(items[end]) <= MOST_SEND_BYTES; )
      bytes += bytesOf(items[end++]);
    yield items.slice(start, end);
  }
}

/** What becomes of records that cannot be used. Nothing here throws, so none of them can stall its partition. */
export class DeadLetters {
  private readonly options: KafkaOptions;
  private readonly status: KafkaStatus;
  private readonly producer: Producer | undefined;
  private readonly logBad: Logger["warn"];
  private readonly logLost: Logger["error"];

  constructor(options: KafkaOptions, status: KafkaStatus, logger: Logger) {
    this.options = options;
    this.status = status;
    this.producer =
      options.deadLettersTopic === undefined
        ? undefined
        : createProducer(createKafka(options), { retry: { retries: 5, initialRetryTime: 100 } });
    this.logBad = rarely((fields, message) => logger.warn(fields, message), LOGGED_PER_PERIOD);
    this.logLost = rarely((fields, message) => logger.error(fields, message));
  }

  async report(topic: string, partition: number, bad: Map<KafkaMessage, string>): Promise<void> {
    for (const [{ offset }, reason] of bad)
      this.logBad({ topic, partition, offset, reason, soFar: ++this.status.records.bad }, "a Kafka record is unusable");
    if (!this.producer || bad.size === 0) return;
    const letters = Array.from(bad, ([{ key, value, headers, offset }, reason]) => {
      const origin = {
        "wakeline-reason": reason,
        "wakeline-topic": topic,
        "wakeline-partition": String(partition),
        "wakeline-offset": offset,
      };
      return { key, value, headers: { ...headers, ...origin } };
    });
    let left = letters.length;
    try {
      await this.producer.connect();
      for (const messages of inSends(letters, ({ key, value }) => (key?.length ?? 0) + (value?.length ?? 0) + 600)) {
        await this.producer.send({
          topic: this.options.deadLettersTopic as string,
          messages,
          compression: kafkajs.CompressionTypes.GZIP,
        });
        left -= messages.length;
      }
    } catch (error) {
      this.status.incidents.dead_letter_lost += left;
      this.logLost({ records: left, cause: explain(error, this.options) }, "could not send to --kafka-dead-letters");
    }
  }

  async close(): Promise<void> {
    await this.producer?.disconnect();
  }
}
