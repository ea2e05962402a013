import type { KafkaMessage } from "kafkajs";
import { Channel } from "./channel.js";
import type { KafkaClient } from "./client.js";
import { FetchedBatch } from "./kafkajs.js";
import type { Partition } from "./options.js";

export interface Fetched {
  /** Committed records only. */
  messages: KafkaMessage[];
  /** The offset to go on from, past transaction markers too. */
  next: number;
  /** The offset up to which every transaction has ended. */
  stable: number;
}

/** `stable` stops at the first open transaction and `written` does not. A number is a time. */
export type Place = "earliest" | "stable" | "written" | number;

const [READ_UNCOMMITTED, READ_COMMITTED] = [0, 1];
const timestamps = { earliest: -2, stable: -1, written: -1 };
/** A reader with nothing to read looks up from its partitions this often. */
const FETCH_WAIT_MS = 500;
const [PARTITION_BYTES, FETCH_BYTES] = [2 ** 20, 4 * 2 ** 20];

/** Reads partitions outside any consumer group. A waiting fetch holds up the next, so each loop has its own reader. */
export class Reader {
  private readonly channel: Channel;

  constructor(client: KafkaClient, patienceMs: number) {
    this.channel = new Channel(client, patienceMs);
  }

  fetch({ topic, partition }: Partition, offset: number): Promise<Fetched> {
    return this.channel.persist(async () => {
      const leader = await this.channel.client.leaderOf({ topic, partition });
      return (await this.fetchFrom(leader, [{ topic, partition, offset }]))[0];
    });
  }

  /** One try, for partitions that all have the same leader. */
  async fetchFrom(leader: string, places: (Partition & { offset: number })[]): Promise<Fetched[]> {
    const topics = places.map(({ topic, partition, offset }) => ({
      topic,
      partitions: [{ partition, fetchOffset: String(offset), maxBytes: PARTITION_BYTES }],
    }));
    const request = { isolationLevel: READ_COMMITTED, maxWaitTime: FETCH_WAIT_MS, maxBytes: FETCH_BYTES, topics };
    const { responses } = await this.channel.send(leader, (broker) => broker.fetch(request), FETCH_WAIT_MS);
    const answers = new Map(
      responses.flatMap(({ topicName, partitions }) => partitions.map((one) => [`${topicName}/${one.partition}`, one])),
    );
    return places.map(({ topic, partition, offset }) => {
      const answer = answers.get(`${topic}/${partition}`) ?? { messages: [], lastStableOffset: offset };
      const { messages, messagesWithinOffset: all } = new FetchedBatch(topic, String(offset), answer);
      const next = all.length > 0 ? Number(all[all.length - 1].offset) + 1 : offset;
      return { messages, next, stable: Number(answer.lastStableOffset) };
    });
  }

  async offset({ topic, partition }: Partition, place: Place): Promise<number> {
    const { channel } = this;
    const request = {
      isolationLevel: place === "stable" ? READ_COMMITTED : READ_UNCOMMITTED,
      topics: [
        { topic, partitions: [{ partition, timestamp: typeof place === "number" ? place : timestamps[place] }] },
      ],
    };
    const { responses } = await channel.persist(async () =>
      channel.send(await channel.client.leaderOf({ topic, partition }), (broker) => broker.listOffsets(request)),
    );
    const offset = Number(responses[0].partitions[0].offset);
    return offset < 0 && typeof place === "number" ? this.offset({ topic, partition }, "stable") : offset;
  }

  /** Ends the requests under way at once. */
  close(): void {
    this.channel.close();
  }
}
