import { lowerBound, shared } from "../../indexes/arrays.js";
import { rankOf } from "../../indexes/dictionary.js";
import { badRequest, show, type WakelineError } from "../../protocol/errors.js";
import type { Scalar } from "../../protocol/fixes.js";
import type { PropertyCondition } from "../../protocol/relations.js";
import { didYouMean } from "../../protocol/suggest.js";
import type { Comparison } from "../../protocol/values.js";
import { type ItemSet, itemField, itemFields } from "../sources/items.js";

export function noSuchField(sideName: string, field: string, fields: string[]): WakelineError {
  const known = fields.filter((other) => other !== field);
  const remedy =
    known.length > 0
      ? `${didYouMean(field, known) ?? "choose another."} Its fields: ${known.slice(0, 100).map(show).join(", ")}`
      : "they have no fields";
  return badRequest(`no item on the ${sideName} has the field ${show(field)}; ${remedy}`);
}

/** Calls `onValue` for each item that has a field, and says whether there are items and none has. */
function eachValue(set: ItemSet, field: string, onValue: (item: number, value: Scalar) => void): boolean {
  const read = itemField(set, field);
  let found = 0;
  for (let item = 0; item < set.items.count; item++) {
    const value = read(item);
    if (value === undefined) continue;
    found++;
    onValue(item, value);
  }
  return found === 0 && set.items.count > 0;
}

/** Stands for a value that is there but no number. Numbers themselves are always finite. */
export const NO_NUMBER = Infinity;

/** A field of each right item, to be summed up: NaN where it is empty. */
export function valuesTask({
  set,
  field,
  isPartial,
}: {
  set: ItemSet;
  field: string;
  isPartial: boolean;
}): () => Float64Array {
  return () => {
    const values = shared(Float64Array, set.items.count).fill(Number.NaN);
    const isLacking = eachValue(set, field, (item, value) => {
      if (value !== "") values[item] = typeof value === "number" ? value : NO_NUMBER;
    });
    if (isLacking && !isPartial) throw noSuchField("right", field, itemFields(set));
    return values;
  };
}

/**
 * A comparison of properties, with each value replaced by a code that orders as it does: numbers first,
 * then texts, then false and true. Each type has its own range of CODES_PER_TYPE. A missing value is -1.
 */
export interface CodedCondition {
  op: Comparison;
  left: Int32Array;
  right: Int32Array;
}

const CODES_PER_TYPE = 2 ** 29;

export function codesTask({
  left,
  right,
  condition,
  isPartial,
}: {
  left: ItemSet;
  right: ItemSet;
  condition: PropertyCondition;
  isPartial: boolean;
}): () => CodedCondition {
  return () => {
    const sides = [
      [left, "left", condition.left],
      [right, "right", condition.right],
    ] as const;
    const [allNumbers, distinctTexts] = [new Float64Array(left.items.count + right.items.count), new Set<string>()];
    let count = 0;
    for (const [set, sideName, field] of sides) {
      const isLacking = eachValue(set, field, (_item, value) => {
        if (typeof value === "number") allNumbers[count++] = value;
        else if (typeof value === "string") distinctTexts.add(value);
      });
      if (isLacking && !isPartial) throw noSuchField(sideName, field, itemFields(set));
    }
    const numbers = allNumbers
      .subarray(0, count)
      .sort()
      .filter((value, i, sorted) => i === 0 || value !== sorted[i - 1]);
    const texts = [...distinctTexts].sort();
    const [leftCodes, rightCodes] = sides.map(([set, , field]) => {
      const codes = shared(Int32Array, set.items.count).fill(-1);
      eachValue(set, field, (item, value) => {
        if (typeof value === "number") codes[item] = lowerBound(numbers, value);
        else
          codes[item] =
            typeof value === "string" ? CODES_PER_TYPE + rankOf(texts, value) : 2 * CODES_PER_TYPE + Number(value);
      });
      return codes;
    });
    return { op: condition.op, left: leftCodes, right: rightCodes };
  };
}

/** The right codes that a left code is `op` to: a range, both ends included, and for `ne` a second. */
export function codeRanges(code: number, op: Comparison): number[] {
  const first = code - (code % CODES_PER_TYPE);
  const last = first + CODES_PER_TYPE - 1;
  if (code < 0) return [];
  if (op === "ne") return [0, code - 1, code + 1, 3 * CODES_PER_TYPE];
  return [
    op === "lt" ? code + 1 : op === "lte" || op === "eq" ? code : first,
    op === "gt" ? code - 1 : op === "gte" || op === "eq" ? code : last,
  ];
}

export function codesSatisfy(left: number, op: Comparison, right: number): boolean {
  if (left < 0 || right < 0) return false;
  if (op === "eq" || op === "ne") return (left === right) === (op === "eq");
  if ((left ^ right) >= CODES_PER_TYPE) return false;
  return op === "lt" ? left < right : op === "lte" ? left <= right : op === "gt" ? left > right : left >= right;
}

/** Which of some fields any item has. */
export function fieldsTask({ set, fields }: { set: ItemSet; fields: string[] }): () => string[] {
  return () => (set.items.count === 0 ? [] : fields.filter((field) => !eachValue(set, field, () => {})));
}
