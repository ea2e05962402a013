export type Column = Uint8Array | Uint16Array | Int32Array | Uint32Array | Float32Array | Float64Array;

interface ColumnType<T> {
  new (buffer: ArrayBufferLike): T;
  BYTES_PER_ELEMENT: number;
}

type Instance<Type> = Type extends { prototype: infer T } ? T : never;

/** A zeroed column that worker threads read without a copy. */
export function shared<Type extends ColumnType<Column>>(type: Type, length: number): Instance<Type> {
  return new type(new SharedArrayBuffer(length * type.BYTES_PER_ELEMENT)) as Instance<Type>;
}

export function sharedCopy<T extends Column>(column: T, length: number = column.length): T {
  const copy = shared(column.constructor as ColumnType<Column>, length) as T;
  copy.set(column.subarray(0, length));
  return copy;
}

/** `column` itself if it holds `length` values, or else a larger copy whose new part is `fill`. */
export function withRoom<T extends Column>(column: T, length: number, fill: number = 0): T {
  if (length <= column.length) return column;
  const larger = new (column.constructor as new (length: number) => T)(Math.max(length, column.length * 2, 16));
  larger.set(column);
  if (fill !== 0) larger.fill(fill, column.length);
  return larger;
}

/** The first index in start..end whose value is at least `value`, or `end`. */
export function lowerBound(
  sorted: ArrayLike<number>,
  value: number,
  start: number = 0,
  end: number = sorted.length,
): number {
  let low = start;
  let high = end;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (sorted[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The bytes of every column in a tree of plain objects. */
export function columnBytes(tree: unknown): number {
  if (ArrayBuffer.isView(tree)) return tree.byteLength;
  if (typeof tree !== "object" || tree === null) return 0;
  return Object.values(tree).reduce((sum: number, member) => sum + columnBytes(member), 0);
}

/** The indexes 0..count, in stable order of their keys. */
export function radixOrder(keys: Uint32Array, count: number): Uint32Array {
  const BITS = count < 4096 ? 8 : 11;
  const MASK = (1 << BITS) - 1;
  let order = new Uint32Array(count);
  let spare = new Uint32Array(count);
  let allBits = 0;
  for (let i = 0; i < count; i++) {
    order[i] = i;
    allBits |= keys[i];
  }
  for (let shift = 0; shift < 32 && allBits >>> shift !== 0; shift += BITS) {
    const next = new Uint32Array(MASK + 2);
    for (let i = 0; i < count; i++) next[((keys[i] >>> shift) & MASK) + 1]++;
    for (let digit = 0; digit <= MASK; digit++) next[digit + 1] += next[digit];
    for (let i = 0; i < count; i++) spare[next[(keys[order[i]] >>> shift) & MASK]++] = order[i];
    [order, spare] = [spare, order];
  }
  return order;
}

/** The indexes 0..count, in stable order of their times, which are whole milliseconds. */
export function timeOrder(timeMs: Float64Array, count: number): Uint32Array {
  let least = Infinity;
  let most = -Infinity;
  for (let i = 0; i < count; i++) {
    if (timeMs[i] < least) least = timeMs[i];
    if (timeMs[i] > most) most = timeMs[i];
  }
  const keys = new Uint32Array(count);
  for (let i = 0; i < count; i++) keys[i] = timeMs[i] - least;
  const byLowBits = radixOrder(keys, count);
  if (most - least < 2 ** 32) return byLowBits;
  for (let i = 0; i < count; i++) keys[i] = (timeMs[byLowBits[i]] - least) / 2 ** 32;
  return radixOrder(keys, count).map((i) => byLowBits[i]);
}
