import type { Message } from "kafkajs";
import { allOrFirstError, SerialQueue } from "../retries.js";
import { Channel, TRANSACTION } from "./channel.js";
import type { KafkaClient } from "./client.js";
import { isFault, KafkaFault, protocolFault } from "./faults.js";
import { type Broker, errorOfCode, kafkajs, murmur2, type ProduceAnswer, requestWhole } from "./kafkajs.js";
import { inSends, recordBytes } from "./sends.js";

/** Where a record was stored. */
export interface Stored {
  partition: number;
  offset: number;
}

interface ProducerOptions {
  /** Makes it the sole writer under this id, whose records count only once they are committed. */
  transaction?: { id: string; timeoutMs: number };
  /** Whether a missing topic is asked for, which brokers may be set up to create. */
  mayCreateTopics?: boolean;
}

/** The records of one send that go to one partition. */
interface Batch {
  partition: number;
  messages: Message[];
  /** Set once Kafka has them. */
  baseOffset?: number;
}

/** As long as a broker's failover may take. */
const PATIENCE_MS = 30_000;
/** A new topic takes a moment to show on every broker. */
const TOPIC_PATIENCE_MS = 2000;
const ALL_REPLICAS = -1;
const NO_IDENTITY = { producerId: "-1", producerEpoch: -1 };
const { None, GZIP } = kafkajs.CompressionTypes;

/** Where Java's default partitioner puts a key. */
export function partitionOfKey(key: string | Buffer, partitions: number): number {
  return (murmur2(key) & 0x7fffffff) % partitions;
}

/**
 * The one way that anything is written to Kafka. A send resolves only when each of its partitions has been acknowledged
 * by all replicas. What is tried again is tracked by partition and not by broker, after every request has ended, and
 * under its first sequence number, so a leader that moves neither loses nor repeats a record.
 */
export class Producer {
  /** After a failed `commit`: whether it may have taken effect all the same. */
  mayHaveCommitted = false;
  private readonly channel: Channel;
  private readonly options: ProducerOptions;
  private readonly queue = new SerialQueue();
  private identity: { producerId: string; producerEpoch: number } | undefined;
  /** By topic and partition. */
  private readonly sequences = new Map<string, number>();
  private readonly inTransaction = new Set<string>();

  constructor(client: KafkaClient, options: ProducerOptions = {}) {
    this.channel = new Channel(client, PATIENCE_MS);
    this.options = options;
  }

  /**
   * Makes Kafka finish or abort what the last holder of the transactional id had open, and refuse that one from now on.
   * So what is read after this stays true for as long as commits succeed.
   */
  async takeOver(): Promise<void> {
    const { id: transactionalId, timeoutMs: transactionTimeout } = this.transaction;
    this.identity = await this.toCoordinator((broker) =>
      broker.initProducerId({ transactionalId, transactionTimeout }),
    );
  }

  /** Gives the place of each record. In a transaction, only `close` is of use after a failure. */
  send(topic: string, messages: Message[]): Promise<Stored[]> {
    return this.queue.run(async () => {
      const stored: Stored[] = [];
      for (const some of inSends(messages, recordBytes))
        for (const place of await this.sendAtOnce(topic, some)) stored.push(place);
      return stored;
    });
  }

  async commit(): Promise<void> {
    if (this.inTransaction.size === 0) return;
    const request = { ...this.identity, transactionalId: this.transaction.id, transactionResult: true };
    let unanswered = 0;
    this.mayHaveCommitted = true;
    await this.toCoordinator(async (broker) => {
      unanswered++;
      await broker.endTxn(request).catch((error: { type?: string; retriable?: boolean }) => {
        // Other passing errors can come from a coordinator that has begun to write the commit.
        if (error.type === "CONCURRENT_TRANSACTIONS" || (error.type !== undefined && !error.retriable)) unanswered--;
        throw error;
      });
    }).catch((error) => {
      this.mayHaveCommitted = unanswered > 0;
      throw error;
    });
    this.mayHaveCommitted = false;
    this.inTransaction.clear();
  }

  /** Ends the sends under way at once. */
  close(): void {
    this.channel.close();
  }

  private get transaction(): { id: string; timeoutMs: number } {
    return this.options.transaction as { id: string; timeoutMs: number };
  }

  private toCoordinator<Result>(request: (broker: Broker) => Promise<Result>): Promise<Result> {
    return this.channel.toCoordinator(TRANSACTION, this.transaction.id, request);
  }

  private async sendAtOnce(topic: string, messages: Message[]): Promise<Stored[]> {
    const count = await this.partitionCount(topic);
    const spare = Math.floor(Math.random() * count);
    const batches = new Map<number, Batch>();
    const places = messages.map((message) => {
      const partition = message.partition ?? (message.key ? partitionOfKey(message.key, count) : spare);
      const batch = batches.get(partition) ?? { partition, messages: [] };
      batches.set(partition, batch);
      return { batch, index: batch.messages.push(message) - 1 };
    });
    if (this.options.transaction) await this.enlist(topic, [...batches.keys()]);
    try {
      await this.channel.persist(() => this.sendRemaining(topic, [...batches.values()]));
    } catch (error) {
      // Kafka may or may not have a batch, so its sequence number cannot serve for another.
      if (!this.options.transaction) this.identity = undefined;
      throw error;
    }
    return places.map(({ batch, index }) => ({
      partition: batch.partition,
      offset: (batch.baseOffset as number) + index,
    }));
  }

  private partitionCount(topic: string): Promise<number> {
    const { client } = this.channel;
    const deadlineMs = performance.now() + TOPIC_PATIENCE_MS;
    return this.channel.persist(async () => {
      try {
        return (await client.partitionsOf(topic)).length;
      } catch (error) {
        if (!isFault(error, "UNKNOWN_TOPIC_OR_PARTITION")) throw error;
        if (performance.now() > deadlineMs)
          throw new KafkaFault(`Kafka has no topic ${topic}; create it`, false, error.type);
        if (this.options.mayCreateTopics) await client.askFor(topic);
        throw error;
      }
    });
  }

  private async enlist(topic: string, all: number[]): Promise<void> {
    const partitions = all.filter((partition) => !this.inTransaction.has(`${topic}/${partition}`));
    if (partitions.length === 0) return;
    const request = { ...this.identity, transactionalId: this.transaction.id, topics: [{ topic, partitions }] };
    await this.toCoordinator((broker) => broker.addPartitionsToTxn(request));
    for (const partition of partitions) this.inTransaction.add(`${topic}/${partition}`);
  }

  private async sendRemaining(topic: string, batches: Batch[]): Promise<void> {
    const { client } = this.channel;
    if (!this.identity) await this.identify();
    const byLeader = new Map<string, Batch[]>();
    for (const batch of batches.filter(({ baseOffset }) => baseOffset === undefined)) {
      const leader = await client.leaderOf({ topic, partition: batch.partition });
      byLeader.set(leader, [...(byLeader.get(leader) ?? []), batch]);
    }
    await allOrFirstError(Array.from(byLeader, ([leader, own]) => this.produce(leader, topic, own, None)));
  }

  /** Without the right to an id of its own, a producer still loses nothing, but may repeat. */
  private async identify(): Promise<void> {
    this.sequences.clear();
    this.identity = await this.channel.client
      .askAny((broker) => broker.initProducerId({ transactionTimeout: PATIENCE_MS }))
      .catch((error) =>
        isFault(error, "CLUSTER_AUTHORIZATION_FAILED", "UNSUPPORTED_VERSION") ? NO_IDENTITY : Promise.reject(error),
      );
  }

  private async produce(leader: string, topic: string, batches: Batch[], compression: number): Promise<void> {
    const keyOf = (partition: number): string => `${topic}/${partition}`;
    const partitions = batches.map(({ partition, messages }) => ({
      partition,
      messages,
      firstSequence: this.identity === NO_IDENTITY ? -1 : (this.sequences.get(keyOf(partition)) ?? 0),
    }));
    const { producerId, producerEpoch } = this.identity ?? NO_IDENTITY;
    const request = {
      producerId,
      producerEpoch,
      transactionalId: this.options.transaction?.id,
      acks: ALL_REPLICAS,
      timeout: PATIENCE_MS,
      compression,
      topicData: [{ topic, partitions }],
    };
    const { topics } = await this.channel.send(leader, (broker) =>
      requestWhole<ProduceAnswer>(broker, "Produce", request),
    );
    const faults: KafkaFault[] = [];
    for (const [i, batch] of batches.entries()) {
      const answer = topics[0]?.partitions.find(({ partition }) => partition === batch.partition);
      if (answer?.errorCode !== 0) {
        faults.push(
          answer
            ? protocolFault(errorOfCode(answer.errorCode))
            : new KafkaFault("Kafka left a partition unanswered", true),
        );
        continue;
      }
      batch.baseOffset = Number(answer.baseOffset);
      this.sequences.set(keyOf(batch.partition), (partitions[i].firstSequence + batch.messages.length) % 2 ** 31);
    }
    const fault = faults.find(({ isPassing }) => !isPassing) ?? faults[0];
    // A record that came compressed may fit no other way. Some hosted services take no compression, so it is a last resort.
    if (fault?.type === "MESSAGE_TOO_LARGE" && compression === None)
      return this.produce(
        leader,
        topic,
        batches.filter(({ baseOffset }) => baseOffset === undefined),
        GZIP,
      );
    // Kafka forgets a producer that has been quiet for long, and has then stored nothing of this.
    if (!this.options.transaction && isFault(fault, "UNKNOWN_PRODUCER_ID", "OUT_OF_ORDER_SEQUENCE_NUMBER")) {
      this.identity = undefined;
      throw new KafkaFault(fault.message, true, fault.type);
    }
    if (fault) throw fault;
  }
}
