import type { KafkaMessage } from "kafkajs";
import { type FixBatch, FixBuilder } from "../../indexes/trajectories/columns.js";
import type { TimeRules } from "../../ingest/collector.js";
import type { KafkaOptions } from "../../ingest/kafka/options.js";
import { type DecodedBatch, RecordDecoder } from "../../ingest/kafka/records.js";
import type { Honoured } from "./ledger.js";

/** On a record that a node wrote: its fleet, and the write that it is part of. */
export const FLEET_HEADER = "wakeline-fleet";
export const WRITE_HEADER = "wakeline-write";

/** Consecutive records of one write, or of other producers, that are stored as one batch. */
export interface Segment extends DecodedBatch {
  fleet: string;
  token: string | undefined;
  records: number;
  /** The offset after its last record. */
  next: number;
}

const header = ({ headers }: KafkaMessage, name: string): string | undefined => headers?.[name]?.toString();

/** Turns a shard's records into batches, less what has been erased. */
export class Segmenter {
  private readonly fleet: string | undefined;
  private readonly foreign: RecordDecoder;
  private readonly own = new RecordDecoder({});
  /** The erasures that reach beyond what has been read, nearest first. */
  private ahead: Honoured[] = [];

  /** Without a `fleet`, the topic is the one that fleets share. */
  constructor(options: KafkaOptions, fleet: string | undefined) {
    this.fleet = fleet;
    this.foreign = new RecordDecoder(options);
  }

  expect(erasures: Honoured[]): void {
    this.ahead = [...this.ahead, ...erasures].sort((a, b) => a.before - b.before);
  }

  async cut(messages: KafkaMessage[], rules: TimeRules): Promise<Segment[]> {
    const segments: Segment[] = [];
    for (let start = 0, end = 1; start < messages.length; start = end++) {
      const first = messages[start];
      if (this.ahead[0]?.before <= Number(first.offset))
        this.ahead = this.ahead.filter(({ before }) => before > Number(first.offset));
      const [token, border] = [header(first, WRITE_HEADER), this.ahead[0]?.before ?? Infinity];
      while (
        end < messages.length &&
        header(messages[end], WRITE_HEADER) === token &&
        Number(messages[end].offset) < border
      )
        end++;
      const fleet = this.fleet ?? header(first, FLEET_HEADER);
      if (fleet === undefined) continue;
      const decoded = await (token === undefined ? this.foreign : this.own).decode(messages.slice(start, end), rules);
      const erased = this.ahead.filter((erasure) => erasure.fleet === fleet);
      if (erased.length > 0) decoded.write.batch = without(decoded.write.batch, new Set(erased.map(({ id }) => id)));
      segments.push({ ...decoded, fleet, token, records: end - start, next: Number(messages[end - 1].offset) + 1 });
    }
    return segments;
  }
}

/** An undefined id stands for all. */
function without(batch: FixBatch, erased: Set<string | undefined>): FixBatch {
  const [kept, ids]: [FixBuilder, string[]] = [new FixBuilder(), []];
  for (let row = 0; row < batch.count && !erased.has(undefined); row++) {
    if (erased.has(batch.ids[row])) continue;
    kept.pushFrom(batch, row);
    ids.push(batch.ids[row]);
  }
  return { ...kept.view(), ids };
}
