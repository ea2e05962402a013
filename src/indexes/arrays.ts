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

/** A tree of plain objects, with each of its columns copied to shared memory. */
export function shareAll<Tree>(tree: Tree): Tree {
  if (ArrayBuffer.isView(tree)) return sharedCopy(tree as unknown as Column) as Tree;
  if (typeof tree !== "object" || tree === null || Array.isArray(tree)) return tree;
  return Object.fromEntries(Object.entries(tree).map(([name, member]) => [name, shareAll(member)])) as Tree;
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
  if (ArrayBuffer.isView(tree) || tree instanceof SharedArrayBuffer) return tree.byteLength;
  if (typeof tree !== "object" || tree === null || (Array.isArray(tree) && typeof tree[0] !== "object")) return 0;
  return Object.values(tree).reduce((sum: number, member) => sum + columnBytes(member), 0);
}

/** The indexes 0..count, in stable order of their keys. */
export function radixOrder(keys: Uint32Array, count: number): Uint32Array {
  const bits = count < 4096 ? 8 : 11;
  let pass = { order: new Uint32Array(count), keys: keys.slice(0, count) };
  let spare = { order: new Uint32Array(count), keys: new Uint32Array(count) };
  let varying = 0;
  for (let i = 0; i < count; i++) {
    pass.order[i] = i;
    varying |= keys[i] ^ keys[0];
  }
  for (let shift = 0; shift < 32 && varying >>> shift !== 0; shift += bits) {
    if (((varying >>> shift) & ((1 << bits) - 1)) === 0) continue;
    radixPass(pass.keys, pass.order, spare.keys, spare.order, shift, (1 << bits) - 1);
    [pass, spare] = [spare, pass];
  }
  return pass.order;
}

/** The keys move with the order, so that every pass reads in sequence. */
function radixPass(
  keys: Uint32Array,
  order: Uint32Array,
  toKeys: Uint32Array,
  toOrder: Uint32Array,
  shift: number,
  mask: number,
): void {
  const next = new Uint32Array(mask + 2);
  for (let i = 0; i < keys.length; i++) next[((keys[i] >>> shift) & mask) + 1]++;
  for (let digit = 0; digit <= mask; digit++) next[digit + 1] += next[digit];
  for (let i = 0; i < keys.length; i++) {
    const at = next[(keys[i] >>> shift) & mask]++;
    toKeys[at] = keys[i];
    toOrder[at] = order[i];
  }
}

/** `column` at each of some indexes. */
export function picked(column: ArrayLike<number>, indexes: Uint32Array): Uint32Array {
  const values = new Uint32Array(indexes.length);
  for (let i = 0; i < indexes.length; i++) values[i] = column[indexes[i]];
  return values;
}

/** Sorts an order again, stably, by a key for each of the things that it lists. */
export function reordered(order: Uint32Array, keys: ArrayLike<number>): Uint32Array {
  return picked(order, radixOrder(picked(keys, order), order.length));
}

/** The values of a column at some indexes, in shared memory. */
export function gather<T extends Column>(column: T, indexes: Uint32Array): T {
  const values = shared(column.constructor as ColumnType<Column>, indexes.length) as T;
  for (let i = 0; i < indexes.length; i++) values[i] = column[indexes[i]];
  return values;
}

/** Columns end to end, in shared memory. */
export function concat<T extends Column>(columns: readonly T[]): T {
  const whole = shared(
    columns[0].constructor as ColumnType<Column>,
    columns.reduce((sum, { length }) => sum + length, 0),
  ) as T;
  let at = 0;
  for (const column of columns) {
    whole.set(column, at);
    at += column.length;
  }
  return whole;
}

/** The indexes 0..count, in stable order of their times, which are whole milliseconds or -Infinity. */
export function timeOrder(timeMs: Float64Array, count: number): Uint32Array {
  let least = Infinity;
  let most = -Infinity;
  for (let i = 0; i < count; i++) {
    if (timeMs[i] < least && timeMs[i] > -Infinity) least = timeMs[i];
    if (timeMs[i] > most) most = timeMs[i];
  }
  // -Infinity is stored as the key 0, which the 1 keeps free.
  const keys = new Uint32Array(count);
  for (let i = 0; i < count; i++) keys[i] = timeMs[i] - least + 1;
  const byLowBits = radixOrder(keys, count);
  if (most - least + 1 < 2 ** 32) return byLowBits;
  for (let i = 0; i < count; i++) keys[i] = (timeMs[i] - least + 1) / 2 ** 32;
  return reordered(byLowBits, keys);
}

/** The first index that passes a test which all later ones pass too, or `length`. */
export function firstWhere(length: number, test: (index: number) => boolean): number {
  if (length === 0 || !test(length - 1)) return length;
  let [low, high] = [0, length - 1];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (test(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}
