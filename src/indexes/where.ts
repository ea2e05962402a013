import { idText, type Scalar } from "../protocol/fixes.js";
import type { PropertyCondition } from "../protocol/relations.js";
import type { Comparison, Where } from "../protocol/values.js";
import { type Fixes, fieldReader } from "./trajectories/columns.js";
import type { StoredFix } from "./trajectories/newest.js";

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

export type FixTest = (fixes: Fixes, row: number) => boolean;

/** The test of a `where` on the rows of some columns; null if they lack one of its fields, so that no row can pass. */
export function rowTest(tests: ReturnType<typeof compileWhere>, fixes: Fixes): ((row: number) => boolean) | null {
  const readers = tests.flatMap(([field]) => fieldReader(fixes, field) ?? []);
  if (readers.length < tests.length) return null;
  return (row) => {
    for (let i = 0; i < readers.length; i++) if (!tests[i][1](readers[i](row))) return false;
    return true;
  };
}

/** The test of a `where` on any fix; nothing if all pass. */
export function fixTest(where: Where | undefined): FixTest | undefined {
  const tests = where ? compileWhere(where) : [];
  if (tests.length === 0) return undefined;
  const known = new WeakMap<Fixes, ReturnType<typeof rowTest>>();
  return (fixes, row) => {
    let test = known.get(fixes);
    if (test === undefined) {
      test = rowTest(tests, fixes);
      known.set(fixes, test);
    }
    return test?.(row) === true;
  };
}

/** A fix's side of an `on` condition. */
export function fieldOf({ fixes, row }: StoredFix, id: string, field: string): Scalar | undefined {
  return field === "@id" ? id : fieldReader(fixes, field)?.(row);
}

/** A number that is compared with an id becomes its decimal text. */
export function compareFields(
  { left, right, op }: PropertyCondition,
  a: Scalar | undefined,
  b: Scalar | undefined,
): boolean {
  const asId = (value: Scalar | undefined): Scalar | undefined => (typeof value === "number" ? idText(value) : value);
  return left === "@id" || right === "@id" ? compare(asId(a), op, asId(b)) : compare(a, op, b);
}

/** A feature's property as conditions see it: null is missing, and a list or an object is its JSON. */
export function asScalar(value: unknown): Scalar | undefined {
  return value === null ? undefined : typeof value === "object" ? JSON.stringify(value) : (value as Scalar | undefined);
}
