import type { KafkaMessage } from "kafkajs";
import { isTooCostly } from "../../indexes/staging.js";
import { WakelineError } from "../../protocol/errors.js";
import { type DecodedBatch, RecordDecoder } from "../records/decoder.js";
import { pause } from "../retries.js";
import type { ConsumerContext } from "./consumer-context.js";
import { DeadLetters } from "./dead-letters.js";
import type { Partition } from "./options.js";
import type { Positions } from "./positions.js";

const PAUSE_MS = 250;

/** Takes a single server's records into its engine, each with the offset after it. */
export class RecordStore {
  /** Why the engine takes no fixes at present, if it does not. */
  refusal: WakelineError | undefined;
  private readonly context: ConsumerContext;
  private readonly positions: Positions;
  private readonly decoder: RecordDecoder;
  private readonly deadLetters: DeadLetters;

  constructor(context: ConsumerContext, positions: Positions) {
    const { client, options, status, logger } = context;
    this.context = context;
    this.positions = positions;
    this.decoder = new RecordDecoder(options);
    this.deadLetters = new DeadLetters(client, options.deadLettersTopic, status, logger);
  }

  /** Halves records that cost too much together, and makes a dead letter of one that does alone. */
  async store(source: Partition, messages: KafkaMessage[], reported: Set<KafkaMessage> = new Set()): Promise<void> {
    const decode = (some: KafkaMessage[]): Promise<DecodedBatch<KafkaMessage>> =>
      this.decoder.decode(
        some,
        this.context.engine.timeRules(this.context.options.topics.get(source.topic)),
        `${source.topic} ${source.partition}`,
      );
    const report = async (bad: Map<KafkaMessage, string>): Promise<void> => {
      await this.deadLetters.report(source, new Map([...bad].filter(([message]) => !reported.has(message))));
      for (const message of bad.keys()) reported.add(message);
    };
    try {
      const decoded = await decode(messages);
      await report(decoded.bad);
      await this.write(source, messages, decoded);
    } catch (error) {
      if (!isTooCostly(error)) throw error;
      if (messages.length === 1) {
        await report(new Map([[messages[0], error.message]]));
        return this.write(source, messages, await decode([]));
      }
      const half = Math.ceil(messages.length / 2);
      for (const some of [messages.slice(0, half), messages.slice(half)]) await this.store(source, some, reported);
    }
  }

  close(): void {
    this.deadLetters.close();
  }

  /** While memory or the disk is full, records wait in Kafka. */
  private async write(
    source: Partition,
    messages: KafkaMessage[],
    { write, tombstones }: DecodedBatch<KafkaMessage>,
  ): Promise<void> {
    const { engine, options, status, logger, stop } = this.context;
    const bookmarks = this.positions.after(source, messages[messages.length - 1]);
    for (; ; await pause(PAUSE_MS, stop)) {
      stop.throwIfAborted();
      try {
        await engine.write(options.topics.get(source.topic) as string, write, { bookmarks });
        break;
      } catch (error) {
        if (!(error instanceof WakelineError) || isTooCostly(error)) throw error;
        if (!this.refusal) logger.error({ problem: error.message }, "not reading all of Kafka; trying again by itself");
        this.refusal = error;
      }
    }
    this.refusal = undefined;
    status.records.read += messages.length;
    status.records.tombstone += tombstones;
  }
}
