import { isUtf8 } from "node:buffer";
import { UnusableId } from "../../ingest/collector.js";
import { isObject } from "../../ingest/leaves.js";
import { idText } from "../../protocol/fixes.js";
import { payloadOf } from "./envelopes.js";
import { REGISTRY_HEAD_BYTES, REGISTRY_MARK } from "./registry.js";

/** Connect's wrapper repeats the key's schema, which is never this long. */
const MOST_JSON_LENGTH = 8192;

/** Whether a key is in a schema registry's framing. One of eight bytes is as likely a Java `Long`, and is taken for that. */
export function isRegistered(key: Buffer): boolean {
  return key[0] === REGISTRY_MARK && key.length > REGISTRY_HEAD_BYTES && key.length !== 8;
}

/** The id in a key that has been decoded: the key itself, or its one field. Several fields make a text of JSON. */
export function idOfValue(key: unknown): string | undefined {
  const fields = isObject(key) ? Object.values(key) : [key];
  if (fields.length > 1)
    return JSON.stringify(key, (_name, value) => (typeof value === "bigint" ? String(value) : value));
  const [id] = fields;
  return typeof id === "string" || typeof id === "bigint"
    ? String(id)
    : typeof id === "number"
      ? idText(id)
      : undefined;
}

function idOfJson(text: string): string | undefined {
  try {
    // A number of many digits would lose some, and objects would merge.
    const exact = text.replace(
      /("(?:[^"\\]|\\.)*")|-?\d{16,}(?![.eE\d])/g,
      (digits, quoted) => quoted ?? `"${digits}"`,
    );
    const [key, payload] = [JSON.parse(exact), payloadOf(JSON.parse(exact))];
    return isObject(key) && !("payload" in key) && Object.keys(key).length > 1 ? undefined : idOfValue(payload);
  } catch {
    return undefined;
  }
}

/** Bytes that are decoded with loss could give two objects one id, so a key is read exactly or not at all. */
export function idOfKey(key: Buffer): string | UnusableId {
  // Java's IntegerSerializer and LongSerializer, as far as their first byte is one that begins no text.
  if (key[0] < 0x20 || key[0] === 0xff) {
    if (key.length === 4) return String(key.readInt32BE());
    if (key.length === 8) return String(key.readBigInt64BE());
  }
  const text = key.toString();
  if (isUtf8(key) && !/[^\P{Cc}\s]/u.test(text)) {
    const isJson = text[0] === "{" && text.length <= MOST_JSON_LENGTH;
    return (isJson ? idOfJson(text) : undefined) ?? text.replace(/^"([^"\\]*)"$/, "$1");
  }
  return new UnusableId(
    `the record has no id, and its key 0x${key.toString("hex", 0, 16)}${key.length > 16 ? "…" : ""} is not UTF-8 text; ` +
      "write keys as strings, or put the id in the record",
  );
}
