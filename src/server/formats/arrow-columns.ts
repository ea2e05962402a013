// The library encodes each text and makes a BigInt of each integer, which takes several times as long as finding the rows.
import { batchType, Column, columnFromArray, type DataType, Type } from "@uwdata/flechette";

type Buffers = { values: Uint8Array | BigInt64Array; offsets?: Int32Array };

function integerBuffers(cells: (number | null)[]): Buffers {
  const halves = new Int32Array(2 * cells.length);
  for (let row = 0; row < cells.length; row++) {
    const value = cells[row] ?? 0;
    halves[2 * row] = value;
    halves[2 * row + 1] = Math.floor(value / 2 ** 32);
  }
  return { values: new BigInt64Array(halves.buffer) };
}

/** Nothing unless all is ASCII, where a text's length is that of its bytes. */
function asciiBuffers(cells: (string | null)[]): Buffers | undefined {
  const offsets = new Int32Array(cells.length + 1);
  for (let row = 0; row < cells.length; row++) offsets[row + 1] = offsets[row] + (cells[row]?.length ?? 0);
  const values = Buffer.from(cells.join(""));
  return values.length === offsets[cells.length] ? { values, offsets } : undefined;
}

/** A cell is null or of the column's type. */
export function arrowColumn(cells: unknown[], type: DataType): Column<unknown> {
  const isInteger = type.typeId === Type.Int || type.typeId === Type.Timestamp;
  const buffers = isInteger
    ? integerBuffers(cells as number[])
    : type.typeId === Type.Utf8 && asciiBuffers(cells as string[]);
  if (!buffers || cells.length === 0) return columnFromArray(cells, type);
  const validity = new Uint8Array((cells.length + 7) >> 3);
  let nullCount = 0;
  for (let row = 0; row < cells.length; row++) {
    if (cells[row] === null) nullCount++;
    else validity[row >> 3] |= 1 << (row & 7);
  }
  const Batch = batchType(type);
  return new Column([new Batch({ length: cells.length, nullCount, type, validity, ...buffers })], type);
}
