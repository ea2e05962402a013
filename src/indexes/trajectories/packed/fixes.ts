import type { Props, Scalar } from "../../../protocol/fixes.js";
import { lowerBound } from "../../arrays.js";
import { textBytes } from "../../heap.js";
import { type PropNames, scalarOf, setProp } from "../props.js";
import type { IntegerColumn } from "./integers.js";
import { type NumberColumn, numberAt, type PackedData } from "./numbers.js";
import type { PackedPlaces } from "./places.js";

/** The values of one key that are of one kind. */
export interface PropColumn extends NumberColumn {
  /** As in `PropColumns`. */
  tag: number;
  count: number;
}

export interface PackedProps extends PropNames {
  columns: PropColumn[];
  /** The values that have no column, in order of row. */
  rare: { row: Uint32Array; tag: Uint32Array; value: Float64Array };
  /** At least what the props of a row's columns take of the heap. */
  mostRowBytes: number;
}

/** Fixes in packed runs. Fix i of run r is the row 16 r + i, so a short run leaves some rows unused. Part of the storage format. */
export interface PackedFixes extends PackedData, PackedPlaces {
  isPacked: true;
  count: number;
  time: IntegerColumn;
  speed: NumberColumn | undefined;
  heading: NumberColumn | undefined;
  props: PackedProps | undefined;
}

/** Calls `onValue` with each of a row's props, as its tag and its stored number. */
export function eachPackedProp(fixes: PackedFixes, row: number, onValue: (tag: number, value: number) => void): void {
  if (!fixes.props) return;
  const { columns, rare } = fixes.props;
  for (const column of columns) {
    const value = numberAt(fixes, column, row);
    if (!Number.isNaN(value)) onValue(column.tag, value);
  }
  for (let at = lowerBound(rare.row, row); at < rare.row.length && rare.row[at] === row; at++)
    onValue(rare.tag[at], rare.value[at]);
}

export function packedPropsAt(fixes: PackedFixes, row: number): Props | undefined {
  const names = fixes.props as PackedProps;
  let props: Props | undefined;
  eachPackedProp(fixes, row, (tag, value) => {
    props ??= {};
    setProp(props, names.keys[tag >>> 2], scalarOf(names, tag, value));
  });
  return props;
}

/** `key` is an index into the props' keys. */
export function packedPropReader(fixes: PackedFixes, key: number): (row: number) => Scalar | undefined {
  const props = fixes.props as PackedProps;
  const [{ rare }, columns] = [props, props.columns.filter(({ tag }) => tag >>> 2 === key)];
  return (row) => {
    for (const column of columns) {
      const value = numberAt(fixes, column, row);
      if (!Number.isNaN(value)) return scalarOf(props, column.tag, value);
    }
    for (let at = lowerBound(rare.row, row); at < rare.row.length && rare.row[at] === row; at++)
      if (rare.tag[at] >>> 2 === key) return scalarOf(props, rare.tag[at], rare.value[at]);
    return undefined;
  };
}

/** Beyond this, a row's own size is worth working out. */
const SMALL_ROW_BYTES = 4096;

export function packedPropBytes(fixes: PackedFixes, row: number): number {
  if (!fixes.props) return 0;
  const { rare, mostRowBytes } = fixes.props;
  if (mostRowBytes <= SMALL_ROW_BYTES && rare.row[lowerBound(rare.row, row)] !== row) return mostRowBytes;
  return Object.entries(packedPropsAt(fixes, row) ?? {}).reduce(
    (sum, [key, value]) => sum + textBytes(key) + (typeof value === "string" ? 2 * value.length : 0),
    0,
  );
}
