import type { Message } from "kafkajs";
import { Producer } from "../connectors/kafka/producer.js";
import { MOST_SEND_BYTES, recordBytes } from "../connectors/kafka/sends.js";
import { SerialQueue } from "../connectors/retries.js";
import { newRandomId } from "../engine/state/commands.js";
import type { FixBatch } from "../indexes/trajectories/columns.js";
import type { ParsedWrite } from "../ingest/collector.js";
import { nothingUsable, resultSoFar } from "../ingest/results.js";
import { fromErrorBody, WakelineError } from "../protocol/errors.js";
import type { IngestResult } from "../protocol/fixes.js";
import { atLimit, limits } from "../protocol/limits.js";
import { type Cluster, ownersOf } from "./calls.js";
import { checkSizes, recordsOf } from "./fix-records.js";
import { findPresentHomes, IDS_PER_CALL, reach, topicOf } from "./routing.js";
import { retryWhileUnavailable } from "./waiting.js";

/** Writes to one fleet that came while others were being sent, and go together. */
interface Load {
  fleet: string;
  writes: { batch: FixBatch; writeId: string; partitions: Set<number> }[];
  /** The topic, and the offset after the load in each partition that it touched. */
  sent: Promise<{ topic: string; ends: Map<number, number> }>;
}

const KEPT_HOMES = 1 << 20;
const PENDING_BYTES_PER_FIX = 64;

/** A full owner takes them once it has room, so whoever need not see that happen need not send them again. */
function sayKafkaHasThem(error: unknown): never {
  if (!(error instanceof WakelineError) || error.code !== "memory_full") throw error;
  throw new WakelineError(error.code, error.message, error.retryable, { ...error.details, reason: "in_kafka" });
}

/** Sends this node's writes through Kafka, in the order in which they came. */
export class Writer {
  private readonly cluster: Cluster;
  private readonly queue = new SerialQueue();
  private readonly unanswered = new Set<Promise<unknown>>();
  /** The partition of objects lately written, by fleet and id. */
  private readonly homes = new Map<string, number>();
  private homesAsOf = 0;
  private loading: Load | undefined;
  private readonly producer: Producer;
  private pendingBytes = 0;
  private lastOutage: WakelineError | undefined;

  constructor(cluster: Cluster) {
    this.cluster = cluster;
    this.producer = new Producer(cluster.kafka);
  }

  /** Resolves once Kafka has the fixes and queries see them. */
  async write(fleet: string, write: ParsedWrite): Promise<IngestResult> {
    const { batch } = write;
    const result = resultSoFar(write);
    // The owners count the fixes that they store; only this node sees those that it rejects.
    this.cluster.engine.emit("write", write, result, fleet);
    if (batch.count === 0 && result.rejected > 0) throw nothingUsable(result);
    if (this.pendingBytes > limits.pendingWriteBytes) throw atLimit("pendingWriteBytes");
    checkSizes(batch);
    const own = { batch, writeId: newRandomId(), partitions: new Set<number>() };
    const load = this.loading?.fleet === fleet ? this.loading : this.beginLoad(fleet);
    load.writes.push(own);
    const stored = load.sent.then(({ topic, ends }) =>
      reach(
        this.cluster,
        topic,
        [...ends].filter(([partition]) => own.partitions.has(partition)),
        own.writeId,
      ).catch(sayKafkaHasThem),
    );
    this.unanswered.add(stored);
    this.pendingBytes += batch.count * PENDING_BYTES_PER_FIX;
    try {
      const outcome = await stored;
      // Records that had to be sent again count as duplicates, as a client's would.
      const { late, refusal } = outcome;
      const refused = Math.min(batch.count, outcome.refused);
      const screened = Math.min(batch.count - refused, outcome.rejected);
      const duplicates = Math.min(batch.count - refused - screened, outcome.duplicates);
      result.errors = [...result.errors, ...outcome.errors].slice(0, limits.errorsPerWrite);
      if (refusal && refused === batch.count) throw fromErrorBody(refusal);
      if (refusal)
        result.errors = [
          { code: refusal.code, message: refusal.message },
          ...result.errors.slice(0, limits.errorsPerWrite - 1),
        ];
      const [accepted, rejected] = [
        batch.count - refused - screened - duplicates,
        result.rejected + refused + screened,
      ];
      return { ...result, accepted, duplicates, late, rejected };
    } finally {
      this.unanswered.delete(stored);
      this.pendingBytes -= batch.count * PENDING_BYTES_PER_FIX;
    }
  }

  /** Runs any other write after the fixes that came before it have been stored, and before later ones are sent. */
  inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
    const earlier = Promise.allSettled(this.unanswered);
    this.loading = undefined;
    return this.queue.run(() => earlier.then(work));
  }

  close(): void {
    this.producer.close();
  }

  private beginLoad(fleet: string): Load {
    const { lastOutage } = this;
    const sent = this.queue.run(async () => {
      if (this.loading === load) this.loading = undefined;
      // Its clients will send a failed write again, and what they sent after it must not get there first.
      if (this.lastOutage !== lastOutage) throw this.lastOutage;
      return this.send(load).catch((error) => {
        if (error instanceof WakelineError && error.code === "unavailable") this.lastOutage = error;
        throw error;
      });
    });
    const load: Load = { fleet, writes: [], sent };
    this.loading = load;
    return load;
  }

  private async send({ fleet, writes }: Load): Load["sent"] {
    const topic = await retryWhileUnavailable(this.cluster, () => this.admit(fleet));
    const homes = await this.homesOf(topic, fleet, new Set(writes.flatMap(({ batch }) => batch.ids)));
    const ends = new Map<number, number>();
    let [messages, bytes]: [Message[], number] = [[], 0];
    const flush = async (): Promise<void> => {
      for (const [partition, end] of await this.produce(topic, messages)) ends.set(partition, end);
      [messages, bytes] = [[], 0];
    };
    for (const { batch, writeId, partitions } of writes) {
      for (const record of recordsOf(fleet, batch, writeId)) {
        const size = recordBytes(record);
        if (bytes > 0 && bytes + size > MOST_SEND_BYTES) await flush();
        record.partition = homes.get(record.key) as number;
        partitions.add(record.partition);
        messages.push(record);
        bytes += size;
      }
    }
    if (bytes > 0) await flush();
    return { topic, ends };
  }

  /** Gives a fleet's topic, and enters the fleet in the catalog if it is new. */
  private async admit(fleet: string): Promise<string> {
    const { catalog } = this.cluster;
    await catalog.follower.catchUp();
    return (
      catalog.fleets.get(fleet) ??
      catalog.change((edit) => {
        const topic = topicOf(this.cluster, fleet);
        ownersOf(this.cluster.group.ownership(), topic);
        catalog.addFleet(edit, fleet, topic);
        return topic;
      })
    );
  }

  private async homesOf(topic: string, fleet: string, ids: Set<string>): Promise<Map<string, number>> {
    const { erasureCount } = this.cluster.catalog;
    if (this.homesAsOf !== erasureCount || this.homes.size > KEPT_HOMES) this.homes.clear();
    this.homesAsOf = erasureCount;
    const [found, unknown]: [Map<string, number>, string[]] = [new Map(), []];
    for (const id of ids) {
      const partition = this.homes.get(`${fleet} ${id}`);
      if (partition === undefined) unknown.push(id);
      else found.set(id, partition);
    }
    for (let start = 0; start < unknown.length; start += IDS_PER_CALL) {
      const some = unknown.slice(start, start + IDS_PER_CALL);
      const { homes, partitionFor } = await findPresentHomes(this.cluster, topic, fleet, some);
      some.forEach((id, i) => {
        found.set(id, homes[i][0] ?? partitionFor(id));
        this.homes.set(`${fleet} ${id}`, found.get(id) as number);
      });
    }
    return found;
  }

  /** Gives the offset after the records in each partition. */
  async produce(topic: string, messages: Message[]): Promise<Map<number, number>> {
    const stored = await this.producer.send(topic, messages);
    return new Map(stored.map(({ partition, offset }) => [partition, offset + 1]));
  }
}
