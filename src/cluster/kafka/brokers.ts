import type { Broker, Cluster, KafkaMessage } from "kafkajs";
import { type Connection, createKafka } from "../../ingest/kafka/client.js";
import { createCluster, FetchedBatch } from "../../ingest/kafka/kafkajs.js";
import { unavailable } from "../waiting.js";

export interface Partition {
  topic: string;
  partition: number;
}

export interface Fetched {
  /** Committed records only. */
  messages: KafkaMessage[];
  /** The offset to go on from, past transaction markers too. */
  next: number;
  /** The offset up to which every transaction has ended. */
  stable: number;
}

/** `stable` stops at the first open transaction and `written` does not. A number is a time. */
type Place = "earliest" | "stable" | "written" | number;

const [READ_UNCOMMITTED, READ_COMMITTED] = [0, 1];
const timestamps = { earliest: -2, stable: -1, written: -1 };
/** A reader with nothing to read looks up from its partition this often. */
const FETCH_WAIT_MS = 500;
const FETCH_BYTES = 2 ** 20;

interface ListsOffsets {
  listOffsets(request: object): Promise<{ responses: { partitions: { offset: string }[] }[] }>;
}

/** Requests to the brokers outside any consumer group. A waiting fetch holds up others, so each reader has its own. */
export class Brokers {
  private readonly cluster: Cluster;
  private isStale = true;
  private isClosed = false;

  constructor(connection: Connection) {
    this.cluster = createCluster(createKafka(connection));
  }

  fetch({ topic, partition }: Partition, offset: number): Promise<Fetched> {
    return this.atLeader({ topic, partition }, async (leader) => {
      const fetchOffset = String(offset);
      const { responses } = await leader.fetch({
        isolationLevel: READ_COMMITTED,
        maxWaitTime: FETCH_WAIT_MS,
        topics: [{ topic, partitions: [{ partition, fetchOffset, maxBytes: FETCH_BYTES }] }],
      });
      const answer = responses[0]?.partitions[0] ?? { messages: [], lastStableOffset: offset };
      const { messages, messagesWithinOffset: all } = new FetchedBatch(topic, fetchOffset, answer);
      const next = all.length > 0 ? Number(all[all.length - 1].offset) + 1 : offset;
      return { messages, next, stable: Number(answer.lastStableOffset) };
    });
  }

  async offset({ topic, partition }: Partition, place: Place): Promise<number> {
    const { responses } = await this.atLeader({ topic, partition }, (leader) =>
      (leader as Broker & ListsOffsets).listOffsets({
        isolationLevel: place === "stable" ? READ_COMMITTED : READ_UNCOMMITTED,
        topics: [
          { topic, partitions: [{ partition, timestamp: typeof place === "number" ? place : timestamps[place] }] },
        ],
      }),
    );
    const offset = Number(responses[0].partitions[0].offset);
    return offset < 0 && typeof place === "number" ? this.offset({ topic, partition }, "stable") : offset;
  }

  /** 0 for a topic that does not exist. */
  async partitionCount(topic: string): Promise<number> {
    this.isStale = true;
    return this.connected(async () => {
      await this.cluster.addTargetTopic(topic);
      return this.cluster.findTopicPartitionMetadata(topic).length;
    }).catch((error) => (error.type === "UNKNOWN_TOPIC_OR_PARTITION" ? 0 : Promise.reject(error)));
  }

  coordinator(groupId: string): Promise<Broker> {
    return this.connected(() => this.cluster.findGroupCoordinator({ groupId }));
  }

  /** Does not wait for requests that are under way. */
  close(): void {
    this.isClosed = true;
    this.cluster.disconnect().catch(() => {});
  }

  private atLeader<Result>({ topic, partition }: Partition, ask: (leader: Broker) => Promise<Result>): Promise<Result> {
    return this.connected(async () => {
      await this.cluster.addTargetTopic(topic);
      const [nodeId] = Object.keys(this.cluster.findLeaderForPartitions(topic, [partition]));
      if (nodeId === undefined) throw unavailable(`Kafka has no partition ${partition} of ${topic}`);
      return ask(await this.cluster.findBroker({ nodeId }));
    });
  }

  private async connected<Result>(work: () => Promise<Result>): Promise<Result> {
    if (this.isClosed) throw unavailable("the node is stopping");
    try {
      if (this.isStale) {
        await this.cluster.connect();
        await this.cluster.refreshMetadata();
        this.isStale = false;
      }
      return await work();
    } catch (error) {
      this.isStale = true;
      throw error;
    } finally {
      if (this.isClosed) this.close();
    }
  }
}
