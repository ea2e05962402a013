import { Problems } from "../problems.js";
import { allOrFirstError, keepTrying, pause } from "../retries.js";
import type { ConsumerContext } from "./consumer-context.js";
import { isFault, KafkaFault } from "./faults.js";
import { type GroupRole, Membership } from "./membership.js";
import type { Partition } from "./options.js";
import { Positions } from "./positions.js";
import { type Fetched, Reader } from "./reader.js";
import { RecordStore } from "./record-store.js";
import { type KafkaStatus, LAG_KNOWN_FOR_MS } from "./status.js";

const SURVEY_EVERY_MS = 1000;
const AFTER_FAILURE_MS = 250;

/** A partition that is being read. */
interface Source {
  place: Partition;
  /** The address of its leader, as last heard. */
  leader: string | undefined;
  /** Set while a lane has it. */
  isTaken: boolean;
  /** The offset to fetch from. Absent after a failure, when the stored position must first be held against the broker. */
  offset: number | undefined;
  /** The offset before which all has been dealt with, transaction markers included. */
  reached: number | undefined;
  end: number;
  heardMs: number;
}

/**
 * Reads a single server's topics, exactly once in effect, for as long as it is open and whatever the brokers do. Each
 * leader has a lane of its own, so one that fails or hangs holds up no other's partitions.
 */
export class FixConsumer {
  private readonly context: ConsumerContext;
  private readonly problems: Problems;
  private readonly positions: Positions;
  private readonly records: RecordStore;
  private readonly membership: Membership;
  /** For short requests. */
  private readonly reader: Reader;
  private readonly sources = new Map<string, Source[]>();
  private readonly lanes = new Map<string, Promise<void>>();
  private hasBegun = false;

  constructor(context: ConsumerContext) {
    this.context = context;
    this.problems = new Problems(context.logger, "not reading all of Kafka; trying again by itself");
    this.positions = new Positions(context);
    this.records = new RecordStore(context, this.positions);
    this.membership = new Membership(context.client, context.options.group, this.groupRole());
    this.reader = new Reader(context.client, 0);
  }

  get progress(): Pick<KafkaStatus, "state" | "problem" | "lag"> {
    const { refusal } = this.records;
    const isHeard = ({ heardMs, reached }: Source): boolean =>
      reached !== undefined && performance.now() - heardMs < LAG_KNOWN_FOR_MS;
    const all = [...this.sources.values()].flat();
    const isReading = all.length > 0 && all.every((source) => isHeard(source) && source.offset !== undefined);
    const known = [...this.sources].filter(([, sources]) => sources.length > 0 && sources.every(isHeard));
    const lagOf = (sources: Source[]): number =>
      sources.reduce((sum, { end, reached = 0 }) => sum + Math.max(0, end - reached), 0);
    return {
      state: !isReading ? "connecting" : refusal ? "paused" : "consuming",
      problem: refusal?.message ?? this.problems.first,
      lag: Object.fromEntries(known.map(([topic, sources]) => [topic, lagOf(sources)])),
    };
  }

  async run(): Promise<void> {
    const { stop } = this.context;
    // The survey reports an outage. The group serves only lag tools, so reading goes on whatever becomes of it.
    const onGroupError = (error: unknown): unknown =>
      isFault(error, "INCONSISTENT_GROUP_PROTOCOL", "GROUP_AUTHORIZATION_FAILED") && this.problems.note("group", error);
    const survey = async (): Promise<void> => {
      for (; !stop.aborted; await pause(SURVEY_EVERY_MS, stop)) await this.survey();
    };
    await Promise.all([
      this.membership.run(stop, onGroupError),
      keepTrying(stop, survey, (error) => this.fail("survey", error)),
    ]);
    await Promise.all(this.lanes.values());
  }

  close(): void {
    for (const part of [this.membership, this.reader, this.records]) part.close();
  }

  private fail(part: string, error: unknown): void {
    this.context.status.incidents.reconnect++;
    this.problems.note(part, error);
  }

  /** Finds new topics, partitions and leaders, and notes how far each partition goes. */
  private async survey(): Promise<void> {
    const { client, options } = this.context;
    const topics = [...options.topics.keys()];
    const counts = await Promise.all(topics.map((topic) => client.partitionCount(topic)));
    this.problems.clear("survey");
    for (const [i, topic] of topics.entries()) {
      await this.positions.begin(this.reader, topic, counts[i]);
      this.setPartitions(topic, counts[i]);
    }
    for (const source of [...this.sources.values()].flat()) {
      const { place } = source;
      const part = `${place.topic}/${place.partition}`;
      source.leader = await client.leaderOf(place).catch((error) => void this.problems.note(part, error));
      if (source.leader === undefined) continue;
      this.problems.clear(part);
      if (!this.lanes.has(source.leader)) this.openLane(source.leader);
      // A lane that is busy, or waits for room, fetches nothing, and the lag must still be known.
      if (performance.now() - source.heardMs > SURVEY_EVERY_MS)
        void this.reader.offset(place, "stable").then(
          (end) => this.hear(source, end),
          () => {},
        );
    }
  }

  private setPartitions(topic: string, count: number): void {
    const known = this.sources.get(topic) ?? [];
    if (count === 0)
      this.problems.note(
        topic,
        new KafkaFault(`Kafka has no topic ${topic}; waiting for it to be created, or check --kafka-topic`, true),
      );
    else this.problems.clear(topic);
    if (count === known.length) return;
    const fresh = (partition: number): Source => ({
      place: { topic, partition },
      leader: undefined,
      isTaken: false,
      offset: undefined,
      reached: undefined,
      end: 0,
      heardMs: 0,
    });
    this.sources.set(
      topic,
      Array.from({ length: count }, (_, partition) => known[partition] ?? fresh(partition)),
    );
    if (this.hasBegun) this.membership.rejoin();
  }

  private hear(source: Source, end: number): void {
    source.end = end;
    source.heardMs = performance.now();
  }

  private openLane(leader: string): void {
    const { client, stop } = this.context;
    const reader = new Reader(client, 0);
    const close = (): void => reader.close();
    const read = async (): Promise<void> => {
      for (let own = this.ledBy(leader); own.length > 0 && !stop.aborted; own = this.ledBy(leader)) {
        try {
          await this.readOnce(reader, leader, own);
          this.problems.clear(leader);
        } catch (error) {
          for (const source of own) source.offset = undefined;
          // A leader that has moved on is no problem to report.
          if (!stop.aborted && !isFault(error, "NOT_LEADER_FOR_PARTITION", "OFFSET_OUT_OF_RANGE"))
            this.fail(leader, error);
          await pause(AFTER_FAILURE_MS, stop);
        }
      }
    };
    stop.addEventListener("abort", close);
    const lane = Promise.resolve()
      .then(read)
      .finally(() => {
        stop.removeEventListener("abort", close);
        close();
        this.problems.clear(leader);
        this.lanes.delete(leader);
      });
    this.lanes.set(leader, lane);
  }

  private ledBy(leader: string): Source[] {
    return [...this.sources.values()].flat().filter((source) => source.leader === leader && !source.isTaken);
  }

  private async readOnce(reader: Reader, leader: string, own: Source[]): Promise<void> {
    for (const source of own) source.isTaken = true;
    try {
      const places = await allOrFirstError(
        own.map(async (source) => {
          source.offset ??= await this.positions.resume(reader, source.place);
          return { ...source.place, offset: source.offset };
        }),
      );
      const fetched = await reader.fetchFrom(leader, places);
      if (!this.hasBegun) this.context.logger.info({ topics: [...this.sources.keys()] }, "reading from Kafka");
      this.hasBegun = true;
      await allOrFirstError(own.map((source, i) => this.take(source, places[i].offset, fetched[i])));
    } finally {
      for (const source of own) source.isTaken = false;
    }
  }

  private async take(source: Source, from: number, { messages, next, stable }: Fetched): Promise<void> {
    const unread = await this.positions.unread(source.place, messages);
    this.hear(source, stable);
    source.reached = unread?.length ? Number(unread[0].offset) : from;
    if (unread?.length) await this.records.store(source.place, unread);
    source.offset = unread && next;
    source.reached = unread && next;
  }

  /** A server needs all of the data, so each member is given every partition, and one that joins by mistake takes none away. */
  private groupRole(): GroupRole {
    const { client, options, status, logger } = this.context;
    const partitionsOf = async (topic: string): Promise<[string, number[]]> => [
      topic,
      [...Array(await client.partitionCount(topic)).keys()],
    ];
    return {
      protocol: "wakeline-single",
      offer: async () => ({ topics: [...options.topics.keys()], data: "" }),
      assign: (members) =>
        Promise.all(
          members.map(async ({ topics }) => ({
            partitions: Object.fromEntries(await Promise.all(topics.map(partitionsOf))),
            data: "",
          })),
        ),
      onGeneration: ({ memberCount }) => {
        this.problems.clear("group");
        if (memberCount === 1) return;
        status.incidents.shared_group++;
        logger.error(
          { group: options.group },
          "another server is in the same consumer group. Each reads every partition, and the group's offsets mix them; give each its own --kafka-group, or start all with --cluster to share the data",
        );
      },
      onHeartbeat() {},
      offsets: () =>
        [...this.sources.values()]
          .flat()
          .flatMap(({ place, reached }) => (reached === undefined ? [] : { ...place, offset: reached })),
    };
  }
}
