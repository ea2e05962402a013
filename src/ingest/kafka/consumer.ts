import type { Admin, Consumer, EachBatchPayload, KafkaMessage } from "kafkajs";
import { isTooCostly } from "../../indexes/staging.js";
import { WakelineError } from "../../protocol/errors.js";
import type { Logger } from "../../protocol/logger.js";
import { assignEverything } from "./assigner.js";
import { createKafka, explain, groupTiming } from "./client.js";
import { DeadLetters } from "./dead-letters.js";
import type { KafkaHost, KafkaOptions } from "./options.js";
import { Positions } from "./positions.js";
import { type DecodedBatch, RecordDecoder } from "./records.js";
import { keepTrying, pause } from "./retries.js";
import type { KafkaStatus } from "./status.js";

const UPKEEP_EVERY_MS = 2000;
const PAUSE_MS = 250;

type Source = { topic: string; partition: number };

/** One stay in the consumer group. Aborting `end` with an error reports it; either way another session follows. */
interface Session {
  admin: Admin;
  consumer: Consumer;
  end: AbortController;
  topics: string[];
  /** By topic and partition: the offset after all that has been dealt with, transaction markers included. */
  reached: Map<string, Map<number, number>>;
  committed: string;
}

/** Reads fixes from topics, exactly once in effect, for as long as it is open and whatever the broker does. */
export class FixConsumer {
  private readonly options: KafkaOptions;
  private readonly host: KafkaHost;
  private readonly status: KafkaStatus;
  private readonly logger: Logger;
  private readonly positions: Positions;
  private readonly decoder: RecordDecoder;
  private readonly deadLetters: DeadLetters;

  constructor(options: KafkaOptions, host: KafkaHost, status: KafkaStatus, logger: Logger) {
    this.options = options;
    this.host = host;
    this.status = status;
    this.logger = logger;
    this.positions = new Positions(host, status, logger);
    this.decoder = new RecordDecoder(options);
    this.deadLetters = new DeadLetters(options, status, logger);
  }

  async run(stop: AbortSignal): Promise<void> {
    await keepTrying(
      stop,
      () => this.runSession(stop),
      (error) => {
        this.status.incidents.reconnect++;
        this.report("connecting", explain(error, this.options));
      },
    );
    await this.deadLetters.close();
  }

  /** Logs a problem once, however often it recurs. */
  private report(state: KafkaStatus["state"], problem?: string): void {
    if (problem !== undefined && problem !== this.status.problem)
      this.logger.error({ problem }, "not reading all of Kafka; trying again by itself");
    if (state === "consuming" && this.status.state !== state)
      this.logger.info({ topics: [...this.options.topics.keys()] }, "reading from Kafka");
    Object.assign(this.status, { state, problem });
  }

  private async runSession(stop: AbortSignal): Promise<void> {
    const end = new AbortController();
    // kafkajs would jump to another offset and only log it. A new session finds out what happened, and says so.
    const kafka = createKafka(this.options, ({ message }) => message.startsWith("Offset out of range") && end.abort());
    const consumer = kafka.consumer({
      ...groupTiming,
      groupId: this.options.group,
      allowAutoTopicCreation: false,
      partitionAssigners: [assignEverything],
    });
    const session: Session = { admin: kafka.admin(), consumer, end, topics: [], reached: new Map(), committed: "" };
    const onStop = (): void => end.abort();
    stop.addEventListener("abort", onStop);
    try {
      await this.join(session);
      while (!end.signal.aborted) {
        await pause(UPKEEP_EVERY_MS, end.signal);
        // A failure here is the consumer's to notice; lag tools can wait for the next round.
        await this.commitOffsets(session).catch(() => {});
        if (!end.signal.aborted) await this.checkTopics(session);
      }
      if (end.signal.reason.name !== "AbortError") throw end.signal.reason;
    } finally {
      stop.removeEventListener("abort", onStop);
      end.abort();
      await Promise.allSettled([consumer.disconnect(), session.admin.disconnect()]);
    }
  }

  private async join(session: Session): Promise<void> {
    const { admin, consumer, end } = session;
    await admin.connect();
    const existing = await admin.listTopics();
    for (const topic of this.options.topics.keys()) {
      if (existing.includes(topic)) session.topics.push(topic);
      await (existing.includes(topic)
        ? this.positions.reconcile(admin, topic, this.options.from)
        : this.positions.noteMissing(topic));
    }
    if (session.topics.length === 0) throw new WakelineError("not_found", this.missingTopics(session) as string);

    consumer.on(consumer.events.CRASH, ({ payload }) => end.abort(payload.error));
    consumer.on(consumer.events.GROUP_JOIN, ({ payload }) => this.onJoin(session, payload.memberAssignment));
    consumer.on(consumer.events.END_BATCH_PROCESS, ({ payload: { topic, partition, lastOffset } }) => {
      if (!end.signal.aborted) session.reached.get(topic)?.set(partition, Number(lastOffset) + 1);
    });
    await consumer.connect();
    await consumer.subscribe({ topics: session.topics, fromBeginning: true });
    await consumer.run({
      autoCommit: false,
      eachBatchAutoResolve: false,
      eachBatch: (payload) => this.onBatch(session, payload).catch((error) => end.abort(error)),
    });
  }

  private missingTopics({ topics }: Session): string | undefined {
    const missing = [...this.options.topics.keys()].filter((topic) => !topics.includes(topic));
    return missing.length > 0
      ? `Kafka has no topic ${missing.join(", ")}; waiting for it to be created, or check --kafka-topic`
      : undefined;
  }

  private async onJoin(session: Session, assignment: Record<string, number[]>): Promise<void> {
    for (const [topic, partitions] of Object.entries(assignment)) {
      for (const partition of partitions)
        session.consumer.seek({ topic, partition, offset: this.positions.seekOffset(topic, partition) });
      session.reached.set(
        topic,
        new Map(partitions.map((partition) => [partition, this.positions.get(topic, partition).next])),
      );
    }
    this.report("consuming", this.missingTopics(session));
    const { groups } = await session.admin.describeGroups([this.options.group]);
    if (groups[0].members.length <= 1) return;
    this.status.incidents.shared_group++;
    this.logger.error(
      { group: this.options.group, members: groups[0].members.map(({ clientHost }) => clientHost) },
      "another server is in the same consumer group. Each reads every partition, and the group's offsets mix them; give each its own --kafka-group, or start all with --cluster to share the data",
    );
  }

  private async onBatch(session: Session, { batch, resolveOffset, heartbeat }: EachBatchPayload): Promise<void> {
    const { end } = session;
    const { topic, partition } = batch;
    const messages = end.signal.aborted ? undefined : await this.positions.unread(topic, partition, batch.messages);
    if (!messages) return end.abort();
    if (messages.length > 0 && !(await this.store({ topic, partition }, messages, end.signal, heartbeat))) return;
    if (this.status.state === "paused") this.report("consuming", this.missingTopics(session));
    resolveOffset(batch.lastOffset());
  }

  /** Halves records that cost too much together, and passes over one that does alone. Says whether it got to the end. */
  private async store(
    source: Source,
    messages: KafkaMessage[],
    stop: AbortSignal,
    heartbeat: () => Promise<void>,
    isReported: boolean = false,
  ): Promise<boolean> {
    const { topic, partition } = source;
    const bookmark = this.positions.after(topic, partition, messages[messages.length - 1]);
    const decode = (some: KafkaMessage[]) => this.decoder.decode(some, this.host.timeRules(), `${topic} ${partition}`);
    const persist = async ({ write, tombstones }: DecodedBatch): Promise<boolean> => {
      while (
        !(await this.tryToWrite(() => this.host.write(this.options.topics.get(topic) as string, write, bookmark)))
      ) {
        await pause(PAUSE_MS, stop);
        if (stop.aborted) return false;
        await heartbeat();
      }
      this.status.records.read += messages.length;
      this.status.records.tombstone += tombstones;
      return true;
    };
    let hasReported = isReported;
    try {
      const decoded = await decode(messages);
      if (!hasReported) await this.deadLetters.report(topic, partition, decoded.bad);
      hasReported = true;
      return await persist(decoded);
    } catch (error) {
      if (!isTooCostly(error)) throw error;
      await heartbeat();
      if (messages.length === 1) {
        await this.deadLetters.report(topic, partition, new Map([[messages[0], error.message]]));
        return persist(await decode([]));
      }
      const half = Math.ceil(messages.length / 2);
      return (
        (await this.store(source, messages.slice(0, half), stop, heartbeat, hasReported)) &&
        this.store(source, messages.slice(half), stop, heartbeat, hasReported)
      );
    }
  }

  /** While memory or the disk is full, records wait in Kafka. */
  private async tryToWrite(write: () => Promise<unknown>): Promise<boolean> {
    try {
      await write();
      return true;
    } catch (error) {
      if (!(error instanceof WakelineError) || isTooCostly(error)) throw error;
      this.report("paused", error.message);
      return false;
    }
  }

  /** For lag tools only: reading goes on from `positions`. */
  private async commitOffsets(session: Session): Promise<void> {
    const offsets = [...session.reached].flatMap(([topic, reached]) =>
      [...reached].flatMap(([partition, offset]) => (offset >= 0 ? { topic, partition, offset: String(offset) } : [])),
    );
    if (JSON.stringify(offsets) === session.committed) return;
    await session.consumer.commitOffsets(offsets);
    session.committed = JSON.stringify(offsets);
  }

  /** Notes the lag, and ends the session when there is a partition or a topic that it does not read. */
  private async checkTopics(session: Session): Promise<void> {
    for (const topic of session.topics) {
      const ends = await session.admin.fetchTopicOffsets(topic);
      const reached = session.reached.get(topic);
      if (reached && ends.length !== reached.size) session.end.abort();
      const behind = ends.map(
        ({ partition, low, high }) => Number(high) - Math.max(Number(low), reached?.get(partition) ?? 0),
      );
      this.status.lag[topic] = behind.reduce((sum, records) => sum + Math.max(0, records), 0);
    }
    if (this.missingTopics(session) === undefined) return;
    const existing = await session.admin.listTopics();
    if ([...this.options.topics.keys()].some((topic) => existing.includes(topic) && !session.topics.includes(topic)))
      session.end.abort();
  }
}
