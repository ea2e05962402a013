import type { KafkaMessage, Message } from "kafkajs";
import { messageOf } from "../../protocol/errors.js";
import { type Logger, rarely } from "../../protocol/logger.js";
import type { KafkaClient } from "./client.js";
import { isFault } from "./faults.js";
import type { Partition } from "./options.js";
import { Producer } from "./producer.js";
import { inSends, recordBytes } from "./sends.js";
import type { KafkaStatus } from "./status.js";

const LOGGED_PER_PERIOD = 10;

/** What becomes of records that cannot be used. */
export class DeadLetters {
  private readonly topic: string | undefined;
  private readonly status: KafkaStatus;
  private readonly producer: Producer;
  private readonly logBad: Logger["warn"];
  private readonly logLost: Logger["error"];

  constructor(client: KafkaClient, topic: string | undefined, status: KafkaStatus, logger: Logger) {
    this.topic = topic;
    this.status = status;
    this.producer = new Producer(client, { mayCreateTopics: true });
    this.logBad = rarely((fields, message) => logger.warn(fields, message), LOGGED_PER_PERIOD);
    this.logLost = rarely((fields, message) => logger.error(fields, message));
  }

  /**
   * Throws during an outage, so that the records are read again after it. A letter that Kafka refuses for good is
   * counted as lost, and so cannot stall its partition.
   */
  async report({ topic, partition }: Partition, bad: Map<KafkaMessage, string>): Promise<void> {
    const letters = Array.from(bad, ([{ key, value, headers, offset }, reason]): Message => {
      const origin = {
        "wakeline-reason": reason,
        "wakeline-topic": topic,
        "wakeline-partition": String(partition),
        "wakeline-offset": offset,
      };
      return { key, value, headers: { ...headers, ...origin } };
    });
    if (this.topic !== undefined) for (const some of inSends(letters, recordBytes)) await this.send(this.topic, some);
    for (const [{ offset }, reason] of bad)
      this.logBad({ topic, partition, offset, reason, soFar: ++this.status.records.bad }, "a Kafka record is unusable");
  }

  close(): void {
    this.producer.close();
  }

  private async send(topic: string, letters: Message[]): Promise<void> {
    try {
      await this.producer.send(topic, letters);
    } catch (error) {
      if (!isFault(error) || error.isPassing || error.type === undefined) throw error;
      this.status.incidents.dead_letter_lost += letters.length;
      this.logLost({ records: letters.length, cause: messageOf(error) }, "could not send to --kafka-dead-letters");
    }
  }
}
