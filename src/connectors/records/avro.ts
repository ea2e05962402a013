// Avro's binary encoding, read straight from a writer's schema. The libraries refuse schemas that registries accept and
// Java reads, for their defaults or their names, and trust a count in a damaged record enough to exhaust memory.
import { ensureHeap } from "../../indexes/heap.js";
import { limits } from "../../protocol/limits.js";
import { BinaryReader, decimalOf } from "./binary.js";

type Schema = string | Schema[] | Complex;

interface Complex {
  type: Schema;
  name?: string;
  namespace?: string;
  fields?: { name: string; type: Schema }[];
  symbols?: string[];
  items?: Schema;
  values?: Schema;
  size?: number;
  logicalType?: string;
  scale?: number;
}

interface Input {
  reader: BinaryReader;
  depth: number;
  /** Some values take no bytes, so the length of a record does not bound their number. */
  valuesLeft: number;
}

type Read = (input: Input) => unknown;

const VALUE_BYTES = 64;
const SPARE_VALUES = 4096;

const bytesOf = ({ reader }: Input): Buffer => reader.take(reader.count());
const textOf = (input: Input): string => bytesOf(input).toString();

const primitives: Record<string, Read> = {
  null: () => null,
  boolean: ({ reader }) => reader.take(1)[0] !== 0,
  int: ({ reader }) => reader.long(),
  long: ({ reader }) => reader.long(),
  float: ({ reader }) => reader.take(4).readFloatLE(),
  double: ({ reader }) => reader.take(8).readDoubleLE(),
  bytes: (input) => bytesOf(input).toString("base64"),
  string: textOf,
};

function chosen<Item>(items: readonly Item[], { reader }: Input): Item {
  const item = items[reader.count()];
  if (item === undefined) throw new RangeError("it chooses a branch or a symbol that its schema lacks");
  return item;
}

/** Reads a member of a record, a list or a map. */
function member(read: Read, input: Input): unknown {
  if (input.valuesLeft-- === 0 || input.depth++ > limits.nesting) throw new RangeError("it is too long or too deep");
  ensureHeap(VALUE_BYTES);
  const value = read(input);
  input.depth--;
  return value;
}

/** Lists and maps come in blocks. A negative count is followed by the block's size. */
function readBlocks(input: Input, readItem: Read): unknown[] {
  const items: unknown[] = [];
  for (let count = input.reader.count(); count !== 0; count = input.reader.count()) {
    if (count < 0) input.reader.long();
    for (let i = 0; i < Math.abs(count); i++) items.push(member(readItem, input));
  }
  return items;
}

/** The named types of a schema and of those that it refers to. */
class Types {
  private readonly named = new Map<string, Read>();

  compile(schema: Schema, namespace: string): Read {
    if (typeof schema === "string")
      return Object.hasOwn(primitives, schema) ? primitives[schema] : this.find(schema, namespace);
    if (Array.isArray(schema)) {
      const branches = schema.map((branch) => this.compile(branch, namespace));
      return (input) => chosen(branches, input)(input);
    }
    const { type, name = "" } = schema;
    if (type !== "record" && type !== "error" && type !== "enum" && type !== "fixed")
      return this.unnamed(schema, namespace);
    const own = name.includes(".") ? name.slice(0, name.lastIndexOf(".")) : (schema.namespace ?? namespace);
    const fullName = name.includes(".") || !own ? name : `${own}.${name}`;
    // A record may hold itself.
    this.named.set(fullName, (input) => read(input));
    const read: Read =
      type === "enum"
        ? (input) => chosen(schema.symbols ?? [], input)
        : type === "fixed"
          ? fixed(schema)
          : this.record(schema, own);
    return read;
  }

  private find(name: string, namespace: string): Read {
    const read = this.named.get(`${namespace}.${name}`) ?? this.named.get(name);
    if (!read) throw new Error(`it names the unknown type ${name}`);
    return read;
  }

  private unnamed({ type, items = "null", values = "null", logicalType, scale = 0 }: Complex, namespace: string): Read {
    if (type === "bytes" && logicalType === "decimal") return (input) => decimalOf(bytesOf(input), scale);
    if (type === "array") {
      const readItem = this.compile(items, namespace);
      return (input) => readBlocks(input, readItem);
    }
    if (type !== "map") return this.compile(type, namespace);
    const readValue = this.compile(values, namespace);
    return (input) =>
      Object.fromEntries(readBlocks(input, () => [textOf(input), readValue(input)]) as [string, unknown][]);
  }

  private record({ name = "", fields = [] }: Complex, namespace: string): Read {
    if (/(^|\.)VariableScaleDecimal$/.test(name) && fields.map((field) => field.name).join() === "scale,value") {
      return (input) => {
        const scale = input.reader.count();
        return decimalOf(bytesOf(input), scale);
      };
    }
    const reads = fields.map(({ name: field, type }) => [field, this.compile(type, namespace)] as const);
    return (input) => Object.fromEntries(reads.map(([field, read]) => [field, member(read, input)]));
  }
}

function fixed({ size = 0, logicalType, scale = 0 }: Complex): Read {
  return ({ reader }) =>
    logicalType === "decimal" ? decimalOf(reader.take(size), scale) : reader.take(size).toString("base64");
}

/** `sources` are the schemas that the last one refers to, and then that one. */
export function avroReader(sources: string[]): (payload: Buffer) => unknown {
  const types = new Types();
  const read = sources.map((source) => types.compile(JSON.parse(source), ""))[sources.length - 1];
  return (payload) => {
    const reader = new BinaryReader(payload);
    const value = read({ reader, depth: 0, valuesLeft: 4 * payload.length + SPARE_VALUES });
    if (reader.left > 0) throw new RangeError("bytes follow its end");
    return value;
  };
}
