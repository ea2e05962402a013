import type { KafkaMessage } from "kafkajs";
import type { ConsumerContext } from "./consumer-context.js";
import type { Partition } from "./options.js";
import type { Reader } from "./reader.js";

/** How far one partition has been read. */
interface Position {
  next: number;
  /** The timestamp of the record before `next`. A topic made anew under the same name would have another. */
  lastTimestamp?: string;
}

/** Stands for a partition's first record, wherever that is. */
const EARLIEST = -2;

const keyOf = (topic: string, partition: number | "begun"): string => `kafka ${topic} ${partition}`;

/** Where each partition is read from. The database's log is the authority, never the group's offsets. */
export class Positions {
  private readonly context: ConsumerContext;

  constructor(context: ConsumerContext) {
    this.context = context;
  }

  /** The bookmark to store with the fixes of the records up to `last`. */
  after({ topic, partition }: Partition, last: KafkaMessage): Record<string, string> {
    const position: Position = { next: Number(last.offset) + 1, lastTimestamp: last.timestamp };
    return { [keyOf(topic, partition)]: JSON.stringify(position) };
  }

  /** Gives a topic its first positions. One that does not exist yet has no partitions, so all that it will hold is new. */
  async begin(reader: Reader, topic: string, partitions: number): Promise<void> {
    const { engine, options } = this.context;
    if (engine.state.bookmarks.has(keyOf(topic, "begun"))) return;
    const bookmarks = { [keyOf(topic, "begun")]: "" };
    for (let partition = 0; options.from !== "earliest" && partition < partitions; partition++) {
      const next = await reader.offset({ topic, partition }, options.from === "latest" ? "stable" : options.from);
      bookmarks[keyOf(topic, partition)] = JSON.stringify({ next });
    }
    await engine.commit({ kind: "bookmark", bookmarks });
  }

  /**
   * Holds the stored position against what the broker has now, and gives the offset to fetch from. That is one record
   * early where there is one by which to recognise the topic.
   */
  async resume(reader: Reader, place: Partition): Promise<number> {
    const [earliest, end] = [await reader.offset(place, "earliest"), await reader.offset(place, "written")];
    const { next, lastTimestamp } = this.get(place);
    if (next > end) await this.startOver(place);
    else if (next > earliest) return lastTimestamp === undefined ? next : next - 1;
    else if (next !== EARLIEST && next < earliest) {
      this.context.status.incidents.offset_out_of_range++;
      this.context.logger.error(
        { ...place, offset: next, earliest, missed: earliest - next },
        "offset out of range: Kafka deleted records before they were read; going on from the earliest it has",
      );
      await this.moveTo(place, earliest);
    }
    return earliest;
  }

  /** The records of a batch that have not been read before; nothing if the batch shows the topic to be a new one. */
  async unread(place: Partition, messages: KafkaMessage[]): Promise<KafkaMessage[] | undefined> {
    const { next, lastTimestamp } = this.get(place);
    const first = messages.findIndex(({ offset }) => Number(offset) >= next);
    const last = messages[(first < 0 ? messages.length : first) - 1];
    if (last && Number(last.offset) === next - 1 && lastTimestamp !== undefined && last.timestamp !== lastTimestamp) {
      await this.startOver(place);
      return undefined;
    }
    return first < 0 ? [] : messages.slice(first);
  }

  private get({ topic, partition }: Partition): Position {
    const stored = this.context.engine.state.bookmarks.get(keyOf(topic, partition));
    return stored === undefined ? { next: EARLIEST } : JSON.parse(stored);
  }

  private async startOver(place: Partition): Promise<void> {
    this.context.status.incidents.topic_recreated++;
    this.context.logger.error(
      { ...place, offset: this.get(place).next },
      "the topic was recreated or truncated, so the stored offset is out of range or means another record; reading it from the start",
    );
    await this.moveTo(place, EARLIEST);
  }

  private async moveTo({ topic, partition }: Partition, next: number): Promise<void> {
    await this.context.engine.commit({
      kind: "bookmark",
      bookmarks: { [keyOf(topic, partition)]: JSON.stringify({ next }) },
    });
  }
}
