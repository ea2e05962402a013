/*
 * A tree of plain data with typed arrays in it, as bytes: the length of the head (4 bytes), the head as
 * JSON, then each array raw and little-endian. Log records, files and binary frames all use this.
 */
const columnTypes = { u8: Uint8Array, u16: Uint16Array, i32: Int32Array, u32: Uint32Array, f64: Float64Array };

type ColumnType = keyof typeof columnTypes;
type Path = (string | number)[];

export interface PackHead {
  tree: unknown;
  columns: [path: Path, type: ColumnType, length: number][];
}

export function bytesOf(column: ArrayBufferView): Uint8Array {
  return new Uint8Array(column.buffer, column.byteOffset, column.byteLength);
}

/** Takes the typed arrays out of a tree. A list that begins with a primitive is taken to hold none. */
export function splitColumns(tree: unknown): { head: Uint8Array; columns: ArrayBufferView[] } {
  const layout: PackHead["columns"] = [];
  const columns: ArrayBufferView[] = [];
  const strip = (value: unknown, path: Path): unknown => {
    if (typeof value !== "object" || value === null) return value;
    if (Array.isArray(value)) {
      return value.length > 0 && typeof value[0] !== "object"
        ? value
        : value.map((item, i) => strip(item, [...path, i]));
    }
    if (!ArrayBuffer.isView(value)) {
      return Object.fromEntries(Object.entries(value).map(([key, member]) => [key, strip(member, [...path, key])]));
    }
    const type = (Object.keys(columnTypes) as ColumnType[]).find((name) => value instanceof columnTypes[name]);
    if (!type) throw new TypeError(`cannot pack a ${value.constructor.name}`);
    layout.push([path, type, value.byteLength / columnTypes[type].BYTES_PER_ELEMENT]);
    columns.push(value);
    return null;
  };
  const stripped = strip(tree, []);
  return { head: new TextEncoder().encode(JSON.stringify({ tree: stripped, columns: layout })), columns };
}

/** Puts an empty array at each place that a head lists, and gives them back for filling. */
export function placeColumns(
  head: PackHead,
  availableBytes: number,
  allocate: (bytes: number) => ArrayBufferLike,
): Uint8Array[] {
  let left = availableBytes;
  return head.columns.map(([path, type, length]) => {
    if (!Object.hasOwn(columnTypes, type) || !Number.isInteger(length) || length < 0)
      throw new RangeError("a column has no known type or length");
    const bytes = length * columnTypes[type].BYTES_PER_ELEMENT;
    left -= bytes;
    if (left < 0) throw new RangeError("the columns are longer than the data");
    let parent = head.tree as Record<string | number, unknown>;
    path.forEach((key, depth) => {
      if (!Object.hasOwn(parent, key)) throw new RangeError("a column has no place in the tree");
      if (depth < path.length - 1) parent = parent[key] as typeof parent;
    });
    const buffer = allocate(bytes) as ArrayBuffer;
    parent[path[path.length - 1]] = new columnTypes[type](buffer);
    return new Uint8Array(buffer);
  });
}

export function pack(tree: object): Uint8Array<ArrayBuffer> {
  const { head, columns } = splitColumns(tree);
  const bytes = new Uint8Array(columns.reduce((sum, column) => sum + column.byteLength, 4 + head.length));
  new DataView(bytes.buffer).setUint32(0, head.length, true);
  bytes.set(head, 4);
  let at = 4 + head.length;
  for (const column of columns) {
    bytes.set(bytesOf(column), at);
    at += column.byteLength;
  }
  return bytes;
}

export function unpack(bytes: Uint8Array): unknown {
  let at = 4 + new DataView(bytes.buffer, bytes.byteOffset, bytes.length).getUint32(0, true);
  const head: PackHead = JSON.parse(new TextDecoder().decode(bytes.subarray(4, at)));
  for (const column of placeColumns(head, bytes.length - at, (length) => new ArrayBuffer(length))) {
    column.set(bytes.subarray(at, at + column.length));
    at += column.length;
  }
  return head.tree;
}
