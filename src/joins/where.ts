import type { Scalar } from "../protocol/fixes.js";
import type { Comparison, Where } from "../protocol/values.js";

type ValueTest = (value: Scalar | undefined) => boolean;

/** A missing value satisfies nothing, `ne` included. Values of different types are unequal and have no order. */
function compare(left: Scalar | undefined, op: Comparison, right: Scalar | undefined): boolean {
  if (left === undefined || right === undefined) return false;
  if (op === "eq") return left === right;
  if (op === "ne") return left !== right;
  if (typeof left !== typeof right) return false;
  return op === "lt" ? left < right : op === "lte" ? left <= right : op === "gt" ? left > right : left >= right;
}

/** The test of each field that a `where` names. */
export function compileWhere(where: Where | undefined): [field: string, test: ValueTest][] {
  return Object.entries(where ?? {}).flatMap(([field, condition]) =>
    Object.entries(typeof condition === "object" ? condition : { eq: condition }).flatMap(
      ([op, operand]): [string, ValueTest][] => {
        if (operand === undefined) return [];
        if (!Array.isArray(operand)) return [[field, (value) => compare(value, op as Comparison, operand)]];
        const members = new Set<Scalar | undefined>(operand);
        return [[field, (value) => members.has(value)]];
      },
    ),
  );
}
