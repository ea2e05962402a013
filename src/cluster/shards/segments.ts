import type { KafkaMessage } from "kafkajs";
import type { KafkaOptions } from "../../connectors/kafka/options.js";
import { type DecodedBatch, RecordDecoder } from "../../connectors/records/decoder.js";
import { hasRules } from "../../engine/state/amend.js";
import type { Cut } from "../../engine/state/commands.js";
import { lowerBound } from "../../indexes/arrays.js";
import type { FixBatch } from "../../indexes/trajectories/columns.js";
import { keptRows, pickedRows } from "../../indexes/trajectories/fix-builder.js";
import { isAscending } from "../../indexes/trajectories/latest.js";
import type { TimeRules } from "../../ingest/collector.js";
import { readPatch } from "../../ingest/writes.js";
import type { PropsPatch } from "../../protocol/fixes.js";
import type { FixRules } from "../../protocol/fleets.js";
import type { AppliedErasure } from "./checkpoint.js";
import { type RulePeriod, rulesAt } from "./periods.js";

/** On a record that a node wrote: its fleet, and the write that it is part of. */
export const FLEET_HEADER = "wakeline-fleet";
export const WRITE_HEADER = "wakeline-write";
/** Marks a record that is a `setProps`. */
export const PATCH_HEADER = "wakeline-props";
/** Marks one that is a `deleteFixes`. */
export const CUT_HEADER = "wakeline-cut";

/** Consecutive records of one write, or of other producers, that are stored as one batch. */
export interface Segment extends DecodedBatch<KafkaMessage> {
  fleet: string;
  writeId: string | undefined;
  /** Those of its fleet at its offsets. */
  rules: FixRules;
  /** Set for a `deleteFixes`, whose batch is empty. */
  cut?: Cut;
  /** Set for a `setProps`, whose batch is empty until it is amended. */
  patch?: { id: string; props: PropsPatch };
  records: number;
  /** Whether one of its records has no key, so that nothing keeps its object to this partition. */
  isUnkeyed: boolean;
  /** The offset after its last record. */
  next: number;
}

const headerOf = ({ headers }: KafkaMessage, name: string): string | undefined => headers?.[name]?.toString();

const isPatch = (message: KafkaMessage): boolean => message.headers?.[PATCH_HEADER] !== undefined;
export const isCut = (message: KafkaMessage): boolean => message.headers?.[CUT_HEADER] !== undefined;

/** How many records can be taken in one step. A `setProps` needs all before it to be stored, so it can only come first.
 * A `deleteFixes` also changes what those after it find, so it comes alone. */
export function stepLength(messages: KafkaMessage[]): number {
  if (messages.length > 0 && isCut(messages[0])) return 1;
  const patch = messages.findIndex((message, i) => i > 0 && (isPatch(message) || isCut(message)));
  return patch < 0 ? messages.length : patch;
}

/** Nothing for a record that only looks like one. */
function patchOf({ value }: KafkaMessage): Segment["patch"] {
  try {
    const { id, props } = JSON.parse(String(value));
    return typeof id === "string" ? { id, props: readPatch(props) } : undefined;
  } catch {
    return undefined;
  }
}

function cutOf({ value }: KafkaMessage): Cut | undefined {
  try {
    const { id, fromMs, toMs } = JSON.parse(String(value));
    const isEnd = (ms: unknown): boolean => ms === undefined || typeof ms === "number";
    return typeof id === "string" && isEnd(fromMs) && isEnd(toMs) ? { id, fromMs, toMs } : undefined;
  } catch {
    return undefined;
  }
}

/** Turns a shard's records into batches, less what has been erased. */
export class Segmenter {
  private readonly fleet: string | undefined;
  private readonly foreign: RecordDecoder;
  private readonly own = new RecordDecoder({});
  /** By fleet and id: the offset before which an object's fixes are void. An undefined id stands for all. */
  private readonly voids = new Map<string, Map<string | undefined, number>>();
  /** Those offsets and the starts of the periods, ascending. No segment spans one. */
  private borders: number[] = [];
  private readonly periods = new Map<string, RulePeriod[]>();

  /** Without a `fleet`, the topic is the one that fleets share. */
  constructor(options: KafkaOptions, fleet: string | undefined) {
    this.fleet = fleet;
    this.foreign = new RecordDecoder(options);
  }

  expect(erasures: AppliedErasure[]): void {
    for (const { fleet, id, before } of erasures)
      this.voids.set(fleet, (this.voids.get(fleet) ?? new Map()).set(id, before));
    this.borders = [...this.borders, ...erasures.map(({ before }) => before)].sort((a, b) => a - b);
  }

  setPeriods(fleet: string, periods: RulePeriod[]): void {
    this.periods.set(fleet, periods);
    this.borders = [...new Set([...this.borders, ...periods.map(({ from }) => from)])].sort((a, b) => a - b);
  }

  /** Segments end where `header` changes: with each write, or where nobody waits for an outcome, with the fleet. */
  async cut(messages: KafkaMessage[], rulesOf: (fleet: string) => TimeRules, header: string): Promise<Segment[]> {
    const segments: Segment[] = [];
    for (let start = 0, end = 1; start < messages.length; start = end++) {
      const first = messages[start];
      const [mark, offset] = [headerOf(first, header), Number(first.offset)];
      const border = this.borders[lowerBound(this.borders, offset + 1)] ?? Infinity;
      while (
        !isPatch(first) &&
        end < messages.length &&
        headerOf(messages[end], header) === mark &&
        Number(messages[end].offset) < border
      )
        end++;
      const fleet = this.fleet ?? headerOf(first, FLEET_HEADER);
      if (fleet === undefined) continue;
      const [records, rules] = [messages.slice(start, end), rulesOf(fleet)];
      const patch = isPatch(first) ? patchOf(first) : undefined;
      const cut = isCut(first) ? cutOf(first) : undefined;
      // The node that wrote a record has judged its times by its own clock, and answered for them.
      const decoded = await (mark === undefined
        ? this.foreign.decode(records, rules)
        : this.own.decode(patch || cut ? [] : records, { ...rules, newestMs: Infinity }));
      const fixRules = rulesAt(this.periods.get(fleet), offset);
      if (hasRules(fixRules)) decoded.write.batch = inTimeOrder(decoded.write.batch, decoded.longRecords);
      const voids = border < Infinity && this.voids.get(fleet);
      if (voids) {
        const isVoid = (id: string | undefined): boolean => offset < (voids.get(id) ?? 0);
        decoded.write.batch = without(decoded.write.batch, isVoid(undefined) ? () => true : isVoid);
      }
      const writeId = header === WRITE_HEADER ? mark : undefined;
      segments.push({
        ...decoded,
        fleet,
        writeId,
        rules: fixRules,
        patch,
        cut,
        records: records.length,
        isUnkeyed: records.some(({ key }) => !key),
        next: Number(messages[end - 1].offset) + 1,
      });
    }
    return segments;
  }
}

/** Rules take a shard's fixes in the order of their records, but those of one record in the order of time. */
function inTimeOrder(batch: FixBatch, records: DecodedBatch["longRecords"]): FixBatch {
  const { time } = batch;
  const unsorted = records.filter(([start, end]) => !isAscending(time.subarray(start, end)));
  if (unsorted.length === 0) return batch;
  const rows = Uint32Array.from(batch.ids.keys());
  for (const [start, end] of unsorted) rows.subarray(start, end).sort((a, b) => time[a] - time[b] || a - b);
  return pickedRows(batch, rows);
}

export function without(batch: FixBatch, isVoid: (id: string) => boolean): FixBatch {
  return keptRows(batch, (row) => !isVoid(batch.ids[row]));
}
