import type { KafkaMessage } from "kafkajs";
import type { Partition } from "../../connectors/kafka/options.js";
import { Reader } from "../../connectors/kafka/reader.js";
import { keepTrying, sharingNextRun } from "../../connectors/retries.js";
import type { NodeContext } from "../context.js";
import { Conditions } from "../waiting.js";

interface Reading {
  topic: string;
  /** What `catchUp` must reach. */
  end: "stable" | "written";
  /** Whether records are held back until all that is committed has been read, so that no transaction shows in part. */
  isAtomic: boolean;
  apply(messages: KafkaMessage[]): void | Promise<void>;
  /** Kafka has deleted records before they were read. */
  onGap?(): void;
  onError?(problem: string): void;
}

/** A leader that moves is followed without a word. Anything longer is reported. */
const PATIENCE_MS = 3000;

/** Reads the one partition of a topic that every node needs whole. */
export class Follower {
  /** The offset from which nothing has been missed. */
  first = 0;
  /** The offset before which everything has been applied; -1 until reading begins. */
  position = -1;
  private readonly node: NodeContext;
  private readonly reading: Reading;
  private readonly partition: Partition;
  private readonly conditions: Conditions;
  private readonly fetchEnd = sharingNextRun(() => this.node.brokers.offset(this.partition, this.reading.end));

  constructor(node: NodeContext, reading: Reading) {
    this.node = node;
    this.reading = reading;
    this.partition = { topic: reading.topic, partition: 0 };
    this.conditions = new Conditions(node.stop);
  }

  run(): Promise<void> {
    const { node, reading } = this;
    return keepTrying(
      node.stop,
      () => this.follow(),
      (error) => {
        const problem = node.problems.note(reading.topic, error);
        reading.onError?.(problem);
      },
    );
  }

  /** Waits for all that was in the topic at the time of the call. Callers share a request that has yet to be sent. */
  async catchUp(): Promise<void> {
    await this.reach(await this.fetchEnd());
  }

  reach(offset: number): Promise<void> {
    return this.conditions.until(() =>
      this.position >= offset ? undefined : `this node is still reading the topic ${this.reading.topic}`,
    );
  }

  private async follow(): Promise<void> {
    const { node, reading, partition } = this;
    const brokers = new Reader(node.kafka, PATIENCE_MS);
    try {
      const earliest = await brokers.offset(partition, "earliest");
      if (this.position < earliest) {
        if (this.position >= 0) reading.onGap?.();
        this.first = this.position = earliest;
      }
      for (let next = this.position, held: KafkaMessage[][] = []; !node.stop.aborted; ) {
        this.conditions.review();
        const fetched = await brokers.fetch(partition, next);
        node.problems.clear(reading.topic);
        next = fetched.next;
        held.push(fetched.messages);
        if (reading.isAtomic && next < fetched.stable) continue;
        if (held.some((messages) => messages.length > 0)) await reading.apply(held.flat());
        held = [];
        this.position = next;
      }
    } finally {
      brokers.close();
    }
  }
}
