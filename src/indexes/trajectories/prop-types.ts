import type { Fixes } from "./columns.js";
import type { PackedFixes, PackedProps } from "./packed/fixes.js";
import type { NumberColumn } from "./packed/numbers.js";
import { BOOLEAN, NUMBER, type PropNames } from "./props.js";

export type PropType = "text" | "number" | "integer" | "boolean";

/** By packed props, which never change: the indexes of the keys that have a number which is not whole. */
const known = new WeakMap<PackedProps, Set<number>>();

function addFractional(
  keys: Set<number>,
  { tag, value }: { tag: Uint32Array; value: Float64Array },
  count: number,
): Set<number> {
  for (let at = 0; at < count; at++)
    if ((tag[at] & 3) === NUMBER && !Number.isSafeInteger(value[at])) keys.add(tag[at] >>> 2);
  return keys;
}

function fractionalPacked(fixes: PackedFixes, { columns, rare }: PackedProps): Set<number> {
  // The columns that index the table of doubles each have a stretch of it, which begins at their least code.
  const startOf = ({ codes }: NumberColumn): number => codes.origin + (codes.hasGaps ? codes.factor : 0);
  const starts = [fixes.speed, fixes.heading, ...columns].flatMap((column) =>
    column?.scale === 0 ? startOf(column) : [],
  );
  const isWhole = (column: NumberColumn): boolean =>
    column.scale === 0
      ? fixes.doubles
          .subarray(startOf(column), Math.min(...starts.filter((start) => start > startOf(column))))
          .every(Number.isSafeInteger)
      : column.scale === 1;
  const keys = columns.flatMap((column) => ((column.tag & 3) === NUMBER && !isWhole(column) ? column.tag >>> 2 : []));
  return addFractional(new Set(keys), rare, rare.row.length);
}

function fractionalKeys(fixes: Fixes): Set<number> {
  if (!fixes.props) return new Set();
  if (!fixes.isPacked) return addFractional(new Set(), fixes.props, fixes.props.start[fixes.count]);
  if (!known.has(fixes.props)) known.set(fixes.props, fractionalPacked(fixes, fixes.props));
  return known.get(fixes.props) as Set<number>;
}

/** The type of each prop. One with values of several types counts as text. */
export function propTypesOf(all: readonly Fixes[]): Map<string, PropType> {
  const [kinds, fractional] = [new Map<string, number>(), new Set<string>()];
  for (const fixes of all) {
    const { keys = [], kinds: own } = (fixes.props ?? {}) as PropNames;
    for (const [i, key] of keys.entries()) kinds.set(key, (kinds.get(key) ?? 0) | own[i]);
    for (const key of fractionalKeys(fixes)) fractional.add(keys[key]);
  }
  const typeOf = (key: string, bits: number): PropType =>
    bits === 1 << NUMBER ? (fractional.has(key) ? "number" : "integer") : bits === 1 << BOOLEAN ? "boolean" : "text";
  return new Map(Array.from(kinds, ([key, bits]) => [key, typeOf(key, bits)]));
}
