import { isUtf8 } from "node:buffer";
import { createHash } from "node:crypto";
import { FixCollector, type ParsedWrite, type TimeRules } from "../../ingest/collector.js";
import { type ColumnChoices, isPosition, parseColumnChoices } from "../../ingest/column-map.js";
import { fromOwnTracks, isOwnTracks } from "../../ingest/devices.js";
import { ensureHeapToParse } from "../../ingest/files/json-cost.js";
import { LINE_END } from "../../ingest/files/text.js";
import { isObject } from "../../ingest/leaves.js";
import { type Fallbacks, type ReadingOptions, RecordReader } from "../../ingest/records.js";
import { RowReader } from "../../ingest/tables/fix-table.js";
import { UNCLOSED_QUOTE } from "../../ingest/tables/quotes.js";
import { likeliestDelimiter, splitLine } from "../../ingest/tables/table.js";
import { messageOf } from "../../protocol/errors.js";
import { type FixField, fieldNames } from "../../protocol/field-names.js";
import type { Zone } from "../../protocol/time.js";
import { zoneNamed } from "../../protocol/zones.js";
import type { Arrivals } from "./arrivals.js";
import { DELETION, rowOf } from "./envelopes.js";
import { idOfKey, idOfValue, isRegistered } from "./keys.js";
import { type Decoded, REGISTRY_HEAD_BYTES, REGISTRY_MARK, SchemaRegistry } from "./registry.js";

/** How records are read. */
export interface RecordOptions extends Pick<ReadingOptions, "dateOrder" | "timezone" | "speedUnit" | "records"> {
  columns?: string;
  schemaRegistry?: string;
}

/** A record of Kafka, or a message of MQTT. */
export interface StreamRecord {
  key: Buffer | null;
  value: Buffer | null;
  offset: string;
  timestamp: string;
  /** Its topic, and the level of that which stands in for a missing id. */
  mqtt?: { topic: string; id: string | undefined };
}

export interface DecodedBatch<Message extends StreamRecord = StreamRecord> {
  write: ParsedWrite;
  /** The records with something unusable in them, each with the first reason. */
  bad: Map<Message, string>;
  /** With the deletions of a change feed, and the messages of OwnTracks that are no location. */
  tombstones: number;
  /** The rows of each record that gave several fixes. */
  longRecords: [start: number, end: number][];
}

/**
 * What the ids of `id:@row` begin with. An offset alone recurs in other partitions and in a topic that is made
 * anew, so a digest goes with it.
 */
function recordName({ offset, timestamp, key, value }: StreamRecord, source: string): string {
  const hash = createHash("sha256").update(`${source} ${timestamp} ${key?.length} `);
  const digest = hash
    .update(key ?? "")
    .update(value ?? "")
    .digest("hex");
  return `${offset}-${digest.slice(0, 12)}`;
}

/** A record's key and timestamp, read only if a fix turns out to need them. */
class RecordFallbacks implements Fallbacks {
  message!: StreamRecord;
  /** From a key that needed a schema registry. */
  decodedId: string | undefined;

  get id(): Fallbacks["id"] {
    const { key, mqtt } = this.message;
    return mqtt?.id ?? this.decodedId ?? (key?.length ? idOfKey(key) : undefined);
  }

  get timeMs(): number | undefined {
    const timeMs = Number(this.message.timestamp);
    return timeMs >= 0 && timeMs < 1e14 ? timeMs : undefined;
  }
}

/** Turns records into fixes, whatever of the usual forms they are in. */
export class RecordDecoder {
  private readonly choices: ColumnChoices<FixField>;
  private readonly paths: string[];
  private readonly reading: ReadingOptions;
  private readonly zone: Zone | undefined;
  private readonly registry: SchemaRegistry | undefined;

  constructor({ columns, schemaRegistry, dateOrder, timezone, speedUnit, records }: RecordOptions) {
    this.choices = parseColumnChoices(columns, fieldNames);
    this.paths = Object.values(this.choices);
    this.reading = { dateOrder, timezone, speedUnit, records };
    this.zone = timezone === undefined ? undefined : zoneNamed(timezone);
    this.registry = schemaRegistry === undefined ? undefined : new SchemaRegistry(schemaRegistry);
  }

  /**
   * No record bears on another, since batches fall by chance. `source` names their topic and partition.
   * Throws only when trying again could help, as when the schema registry is down.
   */
  async decode<Message extends StreamRecord>(
    messages: Message[],
    rules: TimeRules,
    source: string = "",
    arrivals?: Arrivals,
  ): Promise<DecodedBatch<Message>> {
    const collector = new FixCollector(rules, undefined, messages.length);
    const reader = new RecordReader(collector, this.choices, this.reading);
    const tables = new Map<number, RowReader>();
    const fallbacks = new RecordFallbacks();
    const bad = new Map<Message, string>();
    let tombstones = 0;
    collector.zone = this.zone;
    collector.onReject = (reason) =>
      bad.has(fallbacks.message as Message) || bad.set(fallbacks.message as Message, reason);
    if (arrivals)
      collector.restamp = (id, timeMs) => (timeMs === fallbacks.timeMs ? arrivals.next(id, timeMs) : timeMs);
    let phoneReader: RecordReader | undefined;
    const readOwnTracks = (message: object, topic: string): void => {
      const record = fromOwnTracks({ ...message, topic }, undefined, undefined);
      phoneReader ??= new RecordReader(collector, {});
      if (record) phoneReader.read(record, fallbacks);
      else tombstones++;
    };
    const readValue = (value: unknown): void => {
      const [row, { mqtt }] = [rowOf(value, this.paths), fallbacks.message];
      if (row === DELETION) tombstones++;
      else if (mqtt && isObject(row) && isOwnTracks(row)) readOwnTracks(row, mqtt.topic);
      else for (const record of Array.isArray(row) ? row : [row]) reader.read(record, fallbacks);
    };

    const longRecords: DecodedBatch["longRecords"] = [];
    for (const message of messages) {
      const start = collector.count;
      fallbacks.message = message;
      fallbacks.decodedId = undefined;
      reader.restart();
      if (this.choices.id === "@row") {
        const name = recordName(message, source);
        collector.rows = 0;
        collector.idOfRow = (row) => `${name}-${row}`;
      }
      if (!message.value) tombstones++;
      else if (message.value[0] === REGISTRY_MARK) {
        const decoded = await this.decodeRegistered(message.value);
        fallbacks.decodedId = await this.registeredId(message);
        if (decoded.problem === undefined) readValue(decoded.value);
        else collector.reject("bad_record", decoded.problem);
      } else if (!isUtf8(message.value)) {
        collector.reject("bad_record", "the record is not UTF-8 text; have its producer write JSON or CSV in UTF-8");
      } else {
        const text = message.value.toString();
        const whole = parseOrProblem(text);
        if (typeof whole === "object") readValue(whole.value);
        else for (const line of linesOf(text)) this.readLine(line, collector, tables, fallbacks, readValue);
      }
      if (collector.count > start + 1) longRecords.push([start, collector.count]);
    }
    return { write: collector.take(), bad, tombstones, longRecords };
  }

  private readLine(
    line: string,
    collector: FixCollector,
    tables: Map<number, RowReader>,
    fallbacks: Fallbacks,
    readValue: (value: unknown) => void,
  ): void {
    const { choices } = this;
    if (/^[[{]/.test(line) || !isPosition(choices.lon)) {
      const parsed = parseOrProblem(line);
      if (typeof parsed === "object") readValue(parsed.value);
      else
        collector.reject(
          "bad_record",
          `the record is not JSON (${parsed}); for CSV lines, give positions with --columns, as in id:1,t:2,lon:3,lat:4`,
        );
      return;
    }
    const cells = splitLine(line, likeliestDelimiter(line));
    const row = { cells, line: 1, problem: cells.length < 2 && line.includes('"') ? UNCLOSED_QUOTE : undefined };
    const header = row.cells.map((_, column) => `column${column + 1}`);
    const table = tables.get(header.length) ?? new RowReader(collector, header, [], { ...this.reading, choices });
    tables.set(header.length, table);
    table.addAlone(row, fallbacks);
  }

  private decodeRegistered(bytes: Buffer): Promise<Decoded> | Decoded {
    if (this.registry && bytes.length >= REGISTRY_HEAD_BYTES) return this.registry.decode(bytes);
    return { problem: "the record is binary; for Avro, Protobuf or JSON Schema, give --kafka-schema-registry" };
  }

  private async registeredId({ key }: StreamRecord): Promise<string | undefined> {
    const decoded = key && isRegistered(key) ? await this.decodeRegistered(key) : undefined;
    return decoded && "value" in decoded ? idOfValue(decoded.value) : undefined;
  }
}

function parseOrProblem(text: string): { value: unknown } | string {
  // Throwing is slow, and a topic of CSV lines would do it for every record.
  if (!/^\s*[[{]/.test(text)) return "it begins with neither { nor [";
  ensureHeapToParse(text);
  try {
    return { value: JSON.parse(text) };
  } catch (error) {
    return messageOf(error).slice(0, 200);
  }
}

/** At least one line, so that an empty record is reported. `trim` also takes a byte-order mark. */
function linesOf(text: string): string[] {
  const lines = text
    .split(LINE_END)
    .map((line) => line.trim())
    .filter((line) => line !== "");
  return lines.length > 0 ? lines : [""];
}
