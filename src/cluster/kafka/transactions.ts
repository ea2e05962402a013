import type { Message, Producer, Sender } from "kafkajs";
import { type Connection, createKafka, createProducer } from "../../ingest/kafka/client.js";
import { inSends, recordBytes } from "../../ingest/kafka/sends.js";

/** The broker refuses a transaction for the few milliseconds that it takes to finish the one before. */
const retry = { retries: 12, initialRetryTime: 4, maxRetryTime: 500, multiplier: 1.5 };

/** Sends records to one partition, and gives their offsets. */
export async function append(sender: Sender, topic: string, records: Message[]): Promise<number[]> {
  const offsets: number[] = [];
  for (const messages of inSends(records, recordBytes)) {
    const [{ baseOffset }] = await sender.send({ topic, messages });
    for (let i = 0; i < messages.length; i++) offsets.push(Number(baseOffset) + i);
  }
  return offsets;
}

/**
 * The sole right to write under a transactional id. Taking it makes Kafka finish or abort what the last holder had
 * open, and refuse that one from then on. So what is read after `take` stays true for as long as `run` succeeds.
 */
export class Transactions {
  /** Whether the last `run` got as far as asking for its commit. */
  mayHaveCommitted = false;
  private readonly producer: Producer;

  constructor(connection: Connection, transactionalId: string, transactionTimeout: number) {
    this.producer = createProducer(createKafka(connection, undefined, retry), {
      transactionalId,
      transactionTimeout,
      idempotent: true,
      maxInFlightRequests: 1,
    });
  }

  async take(): Promise<void> {
    await this.producer.connect();
    await (await this.producer.transaction()).abort();
  }

  /** After a failure, only `close` is of use. */
  async run<Result>(write: (sender: Sender) => Promise<Result>): Promise<Result> {
    this.mayHaveCommitted = false;
    const transaction = await this.producer.transaction();
    const result = await write(transaction);
    this.mayHaveCommitted = true;
    await transaction.commit();
    return result;
  }

  close(): void {
    this.producer.disconnect().catch(() => {});
  }
}
