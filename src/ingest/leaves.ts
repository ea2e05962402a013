import type { Scalar } from "../protocol/fixes.js";
import { limits } from "../protocol/limits.js";
import { bigintValue } from "./numbers.js";

export type JsonObject = Record<string, unknown>;
export type PropList = [key: string, value: Scalar | null][];

export function isObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof Date);
}

/** The plain values of a record. Nested objects give dotted keys, and lists numbered ones. */
export class Leaves {
  readonly keys: string[] = [];
  readonly values: unknown[] = [];
  /** Set if the record is too large or too deep. */
  problem: string | undefined;

  constructor(record: object, isLeftOut?: (member: object, path: string) => boolean) {
    this.add(record, "", 0, isLeftOut);
  }

  private add(
    value: object,
    prefix: string,
    depth: number,
    isLeftOut?: (member: object, path: string) => boolean,
  ): void {
    if (depth >= limits.nesting)
      this.problem = `the record is nested over the limit nesting (${limits.nesting}); flatten it`;
    for (const key of Object.keys(value)) {
      if (this.keys.length > 2 * limits.propsPerFix)
        this.problem ??= `the record's fields are over the limit propsPerFix (${limits.propsPerFix}); drop some`;
      if (this.problem) return;
      const member = (value as JsonObject)[key];
      if (!isObject(member) && !Array.isArray(member)) {
        this.keys.push(prefix + key);
        this.values.push(member);
      } else if (!isLeftOut?.(member, prefix + key)) this.add(member, `${prefix}${key}.`, depth + 1, isLeftOut);
    }
  }
}

/** In a table a null is only an empty cell. Elsewhere it is kept, since it clears a prop that a fleet carries. */
export function addProp(props: PropList, key: string, value: unknown, isTable: boolean = false): void {
  if (typeof value === "string" || typeof value === "boolean" || Number.isFinite(value))
    props.push([key, value as Scalar]);
  else if (value === null && !isTable) props.push([key, null]);
  else if (typeof value === "bigint") props.push([key, bigintValue(value)]);
  else if (value instanceof Date && !Number.isNaN(value.getTime())) props.push([key, value.toISOString()]);
}
