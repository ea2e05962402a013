import type { Admin, KafkaMessage } from "kafkajs";
import type { Logger } from "../../protocol/logger.js";
import type { KafkaHost, KafkaOptions } from "./options.js";
import type { KafkaStatus } from "./status.js";

/** How far one partition has been read. */
interface Position {
  next: number;
  /** The timestamp of the record before `next`. A topic made anew under the same name would have another. */
  lastTimestamp?: string;
}

/** Tells kafkajs to seek to a partition's first record. */
const EARLIEST = -2;

const keyOf = (topic: string, partition: number | "begun"): string => `kafka ${topic} ${partition}`;

/** Where each partition is read from. The database's log is the authority, never the group's offsets. */
export class Positions {
  private readonly host: KafkaHost;
  private readonly status: KafkaStatus;
  private readonly logger: Logger;
  /** Partitions whose last record is gone, so that there is nothing to check. */
  private readonly unverifiable = new Set<string>();

  constructor(host: KafkaHost, status: KafkaStatus, logger: Logger) {
    this.host = host;
    this.status = status;
    this.logger = logger;
  }

  get(topic: string, partition: number): Position {
    const stored = this.host.bookmark(keyOf(topic, partition));
    return stored === undefined ? { next: EARLIEST } : JSON.parse(stored);
  }

  /** The bookmark to store with the fixes of the records up to `last`. */
  after(topic: string, partition: number, last: KafkaMessage): Record<string, string> {
    this.unverifiable.delete(keyOf(topic, partition));
    return {
      [keyOf(topic, partition)]: JSON.stringify({
        next: Number(last.offset) + 1,
        lastTimestamp: last.timestamp,
      } satisfies Position),
    };
  }

  /** One record early, where there is one by which to recognise the topic. */
  seekOffset(topic: string, partition: number): string {
    const { next, lastTimestamp } = this.get(topic, partition);
    return String(lastTimestamp === undefined || this.unverifiable.has(keyOf(topic, partition)) ? next : next - 1);
  }

  /** The records of a batch that have not been read before; nothing if the batch shows the topic to be a new one. */
  async unread(topic: string, partition: number, messages: KafkaMessage[]): Promise<KafkaMessage[] | undefined> {
    const { next, lastTimestamp } = this.get(topic, partition);
    const first = messages.findIndex(({ offset }) => Number(offset) >= next);
    const last = messages[(first < 0 ? messages.length : first) - 1];
    if (last && Number(last.offset) === next - 1 && lastTimestamp !== undefined && last.timestamp !== lastTimestamp) {
      await this.startOver(topic, partition);
      return undefined;
    }
    return first < 0 ? [] : messages.slice(first);
  }

  /** Notes that a topic did not exist when first looked for, so that all it will ever hold is new. */
  async noteMissing(topic: string): Promise<void> {
    if (this.host.bookmark(keyOf(topic, "begun")) === undefined)
      await this.host.saveBookmarks({ [keyOf(topic, "begun")]: "" });
  }

  /** Gives a topic its first positions, or holds the stored ones against what the broker has now. */
  async reconcile(admin: Admin, topic: string, from: KafkaOptions["from"]): Promise<void> {
    const ends = await admin.fetchTopicOffsets(topic);
    if (this.host.bookmark(keyOf(topic, "begun")) === undefined) {
      const starts =
        from === "earliest" ? [] : from === "latest" ? ends : await admin.fetchTopicOffsetsByTimestamp(topic, from);
      const bookmarks = starts.map(({ partition, offset }) => [
        keyOf(topic, partition),
        JSON.stringify({ next: Number(offset) }),
      ]);
      await this.host.saveBookmarks({ ...Object.fromEntries(bookmarks), [keyOf(topic, "begun")]: "" });
      return;
    }
    for (const { partition, low, high } of ends) {
      const { next } = this.get(topic, partition);
      if (next === Number(low)) this.unverifiable.add(keyOf(topic, partition));
      else if (next > Number(high)) await this.startOver(topic, partition);
      else if (next !== EARLIEST && next < Number(low)) {
        this.status.incidents.offset_out_of_range++;
        const missed = { topic, partition, offset: next, earliest: Number(low), missed: Number(low) - next };
        this.logger.error(
          missed,
          "offset out of range: Kafka deleted records before they were read; going on from the earliest it has",
        );
        await this.moveTo(topic, partition, Number(low));
      }
    }
  }

  private async startOver(topic: string, partition: number): Promise<void> {
    this.status.incidents.topic_recreated++;
    const where = { topic, partition, offset: this.get(topic, partition).next };
    this.logger.error(
      where,
      "the topic was recreated or truncated, so the stored offset is out of range or means another record; reading it from the start",
    );
    await this.moveTo(topic, partition, EARLIEST);
  }

  private async moveTo(topic: string, partition: number, next: number): Promise<void> {
    await this.host.saveBookmarks({ [keyOf(topic, partition)]: JSON.stringify({ next }) });
  }
}
