import protobuf, { type Field, type NamespaceBase, type Type } from "protobufjs";
import { ensureHeap } from "../../indexes/heap.js";
import { fieldNames, plainName } from "../../protocol/field-names.js";
import { BinaryReader, decimalOf, narrowed } from "./binary.js";

type Message = Record<string, unknown>;

/** A registry does not list what every serializer has built in. These are the ones that a position may use. */
const BUILT_IN = {
  "google/type/latlng.proto":
    'syntax = "proto3"; package google.type; message LatLng { double latitude = 1; double longitude = 2; }',
  "confluent/type/decimal.proto":
    'syntax = "proto3"; package confluent.type; message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }',
};
/** An empty message takes two bytes, and becomes two objects. */
const GROWTH = 64;
/** Where these are left out, the record's key and timestamp must stand in for them, and not a zero. */
const neverZero = new Set([...fieldNames.id, ...fieldNames.t]);

function messagesIn(parent: NamespaceBase): Type[] {
  return parent.nestedArray.filter((nested) => nested instanceof protobuf.Type);
}

function scalarOf(field: Field, value: unknown): unknown {
  const { resolvedType } = field;
  if (resolvedType instanceof protobuf.Type) return plain(resolvedType, value as Message);
  if (resolvedType instanceof protobuf.Enum) return resolvedType.valuesById[value as number] ?? value;
  if (field.long) return narrowed(BigInt(String(value)));
  return field.bytes ? Buffer.from(value as Uint8Array).toString("base64") : value;
}

/** A decoded message as plain data. */
function plain(type: Type, message: Message): unknown {
  const { fullName, fieldsArray } = type;
  if (fullName === ".google.protobuf.Timestamp")
    return new Date(Number(message.seconds) * 1000 + Math.floor(Number(message.nanos) / 1e6));
  if (fullName === ".confluent.type.Decimal") return decimalOf(message.value as Uint8Array, Number(message.scale));
  if (/^\.google\.protobuf\.\w+Value$/.test(fullName) && type.fields.value)
    return scalarOf(type.fields.value, message.value);
  return Object.fromEntries(
    fieldsArray.flatMap((field) => {
      const value = message[field.name];
      if (field.map)
        return [
          [
            field.name,
            Object.fromEntries(Object.entries(value as Message).map(([key, one]) => [key, scalarOf(field, one)])),
          ],
        ];
      if (field.repeated) return [[field.name, (value as unknown[]).map((one) => scalarOf(field, one))]];
      // proto3 does not write a zero, and a longitude or a speed may well be one.
      const isZero =
        !field.hasPresence && value !== null && value !== "" && !field.bytes && !neverZero.has(plainName(field.name));
      return Object.hasOwn(message, field.name) || isZero ? [[field.name, scalarOf(field, value)]] : [];
    }),
  );
}

/** `sources` are the files that the last one imports, and then that one. */
export function protobufReader(sources: string[]): (payload: Buffer) => unknown {
  const root = new protobuf.Root();
  const parse = (source: string, into?: protobuf.Root) =>
    protobuf.parse(source, into ?? new protobuf.Root(), { keepCase: true });
  for (const name of new Set(sources.flatMap((source) => parse(source).imports ?? []))) {
    const [common, builtIn] = [protobuf.common.get(name), BUILT_IN[name as keyof typeof BUILT_IN]];
    if (common?.nested) root.addJSON(common.nested);
    else if (typeof builtIn === "string" && !sources.some((source) => parse(source).package === parse(builtIn).package))
      parse(builtIn, root);
  }
  for (const source of sources) parse(source, root);
  root.resolveAll();
  // Other files may add to the same package, and a record counts only the messages of its own.
  const own = parse(sources[sources.length - 1]);
  const topLevel = messagesIn(own.package ? (own.root.lookup(own.package) as NamespaceBase) : own.root).map(
    ({ fullName }) => root.lookupType(fullName),
  );
  return (payload) => {
    // The payload is led by the path to its type among the file's messages. An empty one means the first.
    const reader = new BinaryReader(payload);
    const length = reader.count();
    let type = topLevel[length > 0 ? reader.count() : 0];
    for (let depth = 1; depth < length && type; depth++) type = messagesIn(type)[reader.count()];
    if (!type) throw new RangeError("it names a message that its schema lacks");
    ensureHeap(GROWTH * payload.length);
    return plain(type, type.decode(reader.take(reader.left)) as unknown as Message);
  };
}
