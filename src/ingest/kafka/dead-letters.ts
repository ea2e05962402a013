import type { KafkaMessage, Producer } from "kafkajs";
import { type Logger, rarely } from "../../protocol/logger.js";
import { createKafka, createProducer, explain } from "./client.js";
import { kafkajs } from "./kafkajs.js";
import type { KafkaOptions } from "./options.js";
import { inSends } from "./sends.js";
import type { KafkaStatus } from "./status.js";

const LOGGED_PER_PERIOD = 10;
/** Room for the headers that say where a letter came from, and why. */
const HEADER_BYTES = 600;

function letterBytes({ key, value }: Pick<KafkaMessage, "key" | "value">): number {
  return (key?.length ?? 0) + (value?.length ?? 0) + HEADER_BYTES;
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
      for (const messages of inSends(letters, letterBytes)) {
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
