import { ensureHeapToParse } from "../../ingest/files/json-cost.js";
import { messageOf, WakelineError } from "../../protocol/errors.js";

/** What a schema registry's serializers put first, before the number of the schema. JSON and CSV never begin with it. */
export const REGISTRY_MARK = 0;
export const REGISTRY_HEAD_BYTES = 5;

/** The value of a record, or why it can never have one. */
export type Decoded = { value: unknown; problem?: undefined } | { problem: string };

interface RegisteredSchema {
  schema: string;
  schemaType?: string;
  references?: { subject: string; version: number }[];
}

type Read = (payload: Buffer) => unknown;

/** The registry's own code for a schema that it does not have. Any other 404 is a wrong address. */
const SCHEMA_NOT_FOUND = 40403;
const ANSWER_WITHIN_MS = 10_000;
/** A schema that is missing may be on its way to this replica of the registry. */
const MISSING_FOR_MS = 1000;
const MOST_SCHEMAS = 1024;
const MOST_REFERENCES = 256;

/** JSON needs no schema to be read, so none is compiled. */
function readJson(payload: Buffer): unknown {
  ensureHeapToParse(payload);
  return JSON.parse(payload.toString());
}

/** Reads records in the framing of Confluent's schema registry: Avro, Protobuf and JSON Schema. */
export class SchemaRegistry {
  private readonly base: string;
  private readonly headers: Record<string, string>;
  /** By the number of the schema: how to read it, or why that cannot be done. */
  private readonly readers = new Map<number, { read: Read | string; untilMs: number }>();

  constructor(address: string) {
    const { username, password, origin, pathname } = new URL(address);
    const credentials = Buffer.from(`${decodeURIComponent(username)}:${decodeURIComponent(password)}`);
    this.base = origin + pathname.replace(/\/$/, "");
    this.headers = username ? { authorization: `Basic ${credentials.toString("base64")}` } : {};
  }

  /** Throws only when trying again could help, or the record is too large for the heap. */
  async decode(bytes: Buffer): Promise<Decoded> {
    const id = bytes.readInt32BE(1);
    const known = this.readers.get(id);
    const read = known && known.untilMs > performance.now() ? known.read : await this.load(id);
    if (typeof read === "string") return { problem: read };
    try {
      return { value: read(bytes.subarray(REGISTRY_HEAD_BYTES)) };
    } catch (error) {
      if (error instanceof WakelineError) throw error;
      return { problem: `the record does not fit its schema ${id}: ${messageOf(error).slice(0, 200)}` };
    }
  }

  private async load(id: number): Promise<Read | string> {
    const found = await this.get(`/schemas/ids/${id}`);
    const read = found
      ? await compile(id, found, await this.sourcesOf(found, new Set()))
      : `the schema registry has no schema ${id}`;
    if (this.readers.size === MOST_SCHEMAS) this.readers.clear();
    this.readers.set(id, { read, untilMs: found ? Infinity : performance.now() + MISSING_FOR_MS });
    return read;
  }

  /** The text of a schema, after that of each schema that it refers to. */
  private async sourcesOf({ schema, schemaType, references }: RegisteredSchema, seen: Set<string>): Promise<string[]> {
    const sources: string[] = [];
    for (const { subject, version } of schemaType === "JSON" ? [] : (references ?? [])) {
      const path = `/subjects/${encodeURIComponent(subject)}/versions/${version}?deleted=true`;
      if (seen.has(path) || seen.add(path).size > MOST_REFERENCES) continue;
      const found = await this.get(path);
      if (found) sources.push(...(await this.sourcesOf(found, seen)));
    }
    return [...sources, schema];
  }

  private async get(path: string): Promise<RegisteredSchema | undefined> {
    try {
      const response = await fetch(this.base + path, {
        headers: this.headers,
        signal: AbortSignal.timeout(ANSWER_WITHIN_MS),
      });
      const answer = await response.json().catch(() => undefined);
      if (response.ok && typeof answer?.schema === "string") return answer;
      if (answer?.error_code === SCHEMA_NOT_FOUND) return undefined;
      throw new Error(response.ok ? "its answer holds no schema" : `status ${response.status}`);
    } catch (error) {
      const cause = messageOf((error as Error).cause ?? error);
      throw new WakelineError("unavailable", `the schema registry failed (${cause}); check --kafka-schema-registry`);
    }
  }
}

async function compile(id: number, { schemaType }: RegisteredSchema, sources: string[]): Promise<Read | string> {
  if (schemaType === "JSON") return readJson;
  const readerOf =
    schemaType === "PROTOBUF" ? (await import("./protobuf.js")).protobufReader : (await import("./avro.js")).avroReader;
  try {
    return readerOf(sources);
  } catch (error) {
    return `the schema ${id} cannot be read: ${messageOf(error).slice(0, 200)}`;
  }
}
