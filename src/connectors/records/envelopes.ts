// What Kafka Connect and Debezium put around a row.
import { findRanked } from "../../ingest/column-map.js";
import { isObject, type JsonObject } from "../../ingest/leaves.js";
import { fieldNames } from "../../protocol/field-names.js";
import { limits } from "../../protocol/limits.js";
import { decimalOf } from "./binary.js";

/** Stands for a change that holds no new position: a row or a table was deleted. */
export const DELETION = Symbol("deletion");

const DEBEZIUM_OPERATIONS = /^[crudtm]$/;

export function isConnectWrapper(value: unknown): value is { schema: unknown; payload: unknown } {
  return isObject(value) && "payload" in value && "schema" in value && Object.keys(value).length === 2;
}

/** Connect's JSON has a decimal as base64, which only the schema beside it tells from text. */
function withDecimals(value: unknown, schema: unknown, depth: number): unknown {
  if (!isObject(schema) || depth > limits.nesting) return value;
  const { name, parameters, fields } = schema;
  const decimal = (text: unknown, scale: unknown): unknown =>
    typeof text === "string" && text.length <= 80 ? decimalOf(Buffer.from(text, "base64"), Number(scale ?? 0)) : value;
  if (name === "org.apache.kafka.connect.data.Decimal")
    return decimal(value, isObject(parameters) ? parameters.scale : 0);
  if (!isObject(value) || !Array.isArray(fields)) return value;
  if (name === "io.debezium.data.VariableScaleDecimal") return decimal(value.value, value.scale);
  const schemas = new Map(fields.filter(isObject).map((field) => [field.field, field]));
  return Object.fromEntries(
    Object.entries(value).map(([key, one]) => [key, withDecimals(one, schemas.get(key), depth + 1)]),
  );
}

export function payloadOf(value: unknown): unknown {
  return isConnectWrapper(value) ? withDecimals(value.payload, value.schema, 0) : value;
}

function isChange(value: unknown): value is JsonObject {
  return (
    isObject(value) &&
    typeof value.op === "string" &&
    DEBEZIUM_OPERATIONS.test(value.op) &&
    ("after" in value || "before" in value || isObject(value.source)) &&
    findRanked(Object.keys(value), fieldNames.lon) < 0
  );
}

/** The row in a record, or `DELETION`. `paths` are those of --columns, which may reach into the envelope themselves. */
export function rowOf(value: unknown, paths: readonly string[]): unknown {
  const payload = payloadOf(value);
  const isDeleted = isChange(payload)
    ? !isObject(payload.after) && typeof payload.after !== "string"
    : isObject(payload) && String(payload.__deleted) === "true";
  if (isDeleted || (payload === null && value !== null)) return DELETION;
  const reaches = (member: string): boolean => paths.some((path) => path.startsWith(`${member}.`));
  // The row as it was must not be taken for a position.
  const current = isChange(payload) ? { ...payload, before: null } : payload;
  if (payload !== value && reaches("payload")) return { payload: current };
  return isChange(payload) && !reaches("after") ? documentOf(payload.after) : current;
}

/** From MongoDB, the row is a text of JSON. */
function documentOf(after: unknown): unknown {
  try {
    return typeof after === "string" && after.length <= limits.propTextLength ? JSON.parse(after) : after;
  } catch {
    return after;
  }
}
