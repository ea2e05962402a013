// How joins read a slice. Nothing outside this folder knows its columns, so their layout can change here alone.
import type { Props } from "../../protocol/fixes.js";
import type { FixColumns } from "./columns.js";
import { propsAt, propTypes, rowPropBytes } from "./props.js";
import { entryOf, type Slice } from "./slice.js";
import type { Piece } from "./track.js";

/** The places of a piece's fixes by row, and the boxes of its runs at `runBoxAt`: west, south, east and north. */
export interface Places {
  readonly lonE7: Int32Array;
  readonly latE7: Int32Array;
  readonly runBoxes: Int32Array;
}

/** For loops over many fixes. Only the piece's own rows and runs may be read, and only until the next call. */
export function placesOf(piece: Piece): Places {
  return piece.slice;
}

export function timeAt(slice: Slice, row: number): number {
  return slice.baseMs + slice.time[row];
}

export function lonAt(slice: Slice, row: number): number {
  return slice.lonE7[row];
}

export function latAt(slice: Slice, row: number): number {
  return slice.latE7[row];
}

/** How many fixes an object has in a slice, expired ones included. */
export function fixCountOf(slice: Slice, object: number): number {
  const entry = entryOf(slice, object);
  return entry < 0 ? 0 : slice.rowStart[entry + 1] - slice.rowStart[entry];
}

export function propsOf(fixes: FixColumns, row: number): Props | undefined {
  return propsAt(fixes.props, row);
}

/** About what `propsOf` takes of the heap. */
export function propBytesOf(fixes: FixColumns, row: number): number {
  return rowPropBytes(fixes.props, row);
}

/** The type of each prop. One with values of several types counts as text. */
export function propTypesOf(all: readonly FixColumns[]): Map<string, "text" | "number" | "boolean"> {
  return propTypes(all.map(({ props }) => props));
}

export function hasColumn(fixes: FixColumns, column: "speed" | "heading"): boolean {
  return fixes[column] !== undefined;
}
