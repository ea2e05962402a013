import { isUtf8 } from "node:buffer";
import { createHash } from "node:crypto";
import type { SchemaRegistry } from "@kafkajs/confluent-schema-registry";
import type { KafkaMessage } from "kafkajs";
import { messageOf, WakelineError } from "../../protocol/errors.js";
import { type FixField, fieldNames } from "../../protocol/field-names.js";
import { FixCollector, type ParsedWrite, type TimeRules, UnusableId } from "../collector.js";
import { type ColumnChoices, isPosition, parseColumnChoices } from "../column-map.js";
import { ensureHeapToParse } from "../files/json-cost.js";
import { LINE_END } from "../files/text.js";
import { type Fallbacks, RecordReader } from "../records.js";
import { RowReader } from "../tables/fix-table.js";
import { UNCLOSED_QUOTE } from "../tables/quotes.js";
import { likeliestDelimiter, splitLine } from "../tables/table.js";
import { recordsIn } from "../writes.js";
import type { KafkaOptions } from "./options.js";

export interface DecodedBatch {
  write: ParsedWrite;
  /** The records with something unusable in them, each with the first reason. */
  bad: Map<KafkaMessage, string>;
  tombstones: number;
}

/** What a schema registry's serializers put first. JSON and CSV never begin with it. */
const REGISTRY_MARK = 0;

/** Bytes that are decoded with loss could give two objects one id, so a key is read exactly or not at all. */
function idOfKey(key: Buffer): string | UnusableId {
  // Java's IntegerSerializer and LongSerializer, as far as their first byte is one that begins no text.
  if (key[0] < 0x20 || key[0] === 0xff) {
    if (key.length === 4) return String(key.readInt32BE());
    if (key.length === 8) return String(key.readBigInt64BE());
  }
  const text = key.toString();
  if (isUtf8(key) && !/[^\P{Cc}\s]/u.test(text)) return text.replace(/^"([^"\\]*)"$/, "$1");
  return new UnusableId(
    `the record has no id, and its key 0x${key.toString("hex", 0, 16)}${key.length > 16 ? "…" : ""} is not UTF-8 text; ` +
      "write keys as strings, or put the id in the record",
  );
}

/**
 * What the ids of `id:@row` begin with. An offset alone recurs in other partitions and in a topic that is made
 * anew, so a digest goes with it.
 */
function recordName({ offset, timestamp, key, value }: KafkaMessage, source: string): string {
  const hash = createHash("sha256").update(`${source} ${timestamp} ${key?.length} `);
  const digest = hash
    .update(key ?? "")
    .update(value ?? "")
    .digest("hex");
  return `${offset}-${digest.slice(0, 12)}`;
}

/** A record's key and timestamp, read only if a fix turns out to need them. */
class RecordFallbacks implements Fallbacks {
  message!: KafkaMessage;

  get id(): Fallbacks["id"] {
    const { key } = this.message;
    return key?.length ? idOfKey(key) : undefined;
  }

  get timeMs(): number | undefined {
    const timeMs = Number(this.message.timestamp);
    return timeMs >= 0 && timeMs < 1e14 ? timeMs : undefined;
  }
}

/** Turns Kafka records into fixes, whatever of the usual forms they are in. */
export class RecordDecoder {
  private readonly choices: ColumnChoices<FixField>;
  private readonly registryUrl: string | undefined;
  private registry: SchemaRegistry | undefined;

  constructor({ columns, schemaRegistry }: Pick<KafkaOptions, "columns" | "schemaRegistry">) {
    this.choices = parseColumnChoices(columns, fieldNames);
    this.registryUrl = schemaRegistry;
  }

  /**
   * No record bears on another, since batches fall by chance. `source` names their topic and partition.
   * Throws only when trying again could help, as when the schema registry is down.
   */
  async decode(messages: KafkaMessage[], rules: TimeRules, source: string = ""): Promise<DecodedBatch> {
    const collector = new FixCollector(rules, undefined, messages.length);
    const reader = new RecordReader(collector, this.choices);
    const tables = new Map<number, RowReader>();
    const fallbacks = new RecordFallbacks();
    const bad = new Map<KafkaMessage, string>();
    const unknownSchemas = new Set<number>();
    let tombstones = 0;
    collector.onReject = (reason) => bad.has(fallbacks.message) || bad.set(fallbacks.message, reason);
    const readValue = (value: unknown): void => {
      for (const record of recordsIn(value, true)) reader.read(record, fallbacks);
    };

    for (const message of messages) {
      fallbacks.message = message;
      reader.restart();
      if (this.choices.id === "@row") {
        const name = recordName(message, source);
        collector.rows = 0;
        collector.idOfRow = (row) => `${name}-${row}`;
      }
      if (!message.value) tombstones++;
      else if (message.value[0] === REGISTRY_MARK) {
        const decoded = await this.decodeRegistered(message.value, unknownSchemas);
        if (decoded.problem) collector.reject("bad_record", decoded.problem);
        else readValue(decoded.value);
      } else if (!isUtf8(message.value)) {
        collector.reject("bad_record", "the record is not UTF-8 text; have its producer write JSON or CSV in UTF-8");
      } else {
        const text = message.value.toString();
        const whole = parseOrProblem(text);
        if (typeof whole === "object") readValue(whole.value);
        else for (const line of linesOf(text)) this.readLine(line, collector, tables, fallbacks, readValue);
      }
    }
    return { write: collector.take(), bad, tombstones };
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
    const table = tables.get(header.length) ?? new RowReader(collector, header, [], { choices });
    tables.set(header.length, table);
    table.addAlone(row, fallbacks);
  }

  private async decodeRegistered(
    bytes: Buffer,
    unknownSchemas: Set<number>,
  ): Promise<{ value?: unknown; problem?: string }> {
    if (this.registryUrl === undefined || bytes.length < 5)
      return { problem: "the record is binary; for Avro, give --kafka-schema-registry" };
    const registry = await this.openRegistry(this.registryUrl);
    const schema = bytes.readInt32BE(1);
    if (!unknownSchemas.has(schema)) {
      await registry.getSchema(schema).catch((error: { status?: number }) => {
        if (error.status === 404) unknownSchemas.add(schema);
        else
          throw new WakelineError(
            "unavailable",
            `the schema registry failed (${messageOf(error)}); check --kafka-schema-registry`,
          );
      });
    }
    if (unknownSchemas.has(schema)) return { problem: `the schema registry has no schema ${schema}` };
    return registry.decode(bytes).then(
      (value) => ({ value }),
      (error) => ({ problem: `the record does not fit its schema ${schema}: ${messageOf(error).slice(0, 200)}` }),
    );
  }

  private async openRegistry(address: string): Promise<SchemaRegistry> {
    if (!this.registry) {
      const { SchemaRegistry } = await import("@kafkajs/confluent-schema-registry");
      const { username, password, origin, pathname } = new URL(address);
      const auth = username
        ? { username: decodeURIComponent(username), password: decodeURIComponent(password) }
        : undefined;
      this.registry = new SchemaRegistry({ host: origin + pathname.replace(/\/$/, ""), auth, retry: { retries: 1 } });
    }
    return this.registry;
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
