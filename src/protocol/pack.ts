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
  /** Where the tree has a list of texts as one text with a line each, which JSON reads several times as fast. */
  lines?: Path[];
}

const LEAST_LINES = 32;
/** Joined, more could pass the longest string, and reading a frame must not make a list without bound. */
const [MOST_LINES, MOST_LINE_LENGTH] = [1 << 20, 256];

/** The text of each list that was read from lines, so that a frame's ids go to the log as they came. None is ever changed. */
const knownLines = new WeakMap<readonly unknown[], string>();

function asLines(list: unknown[]): string | undefined {
  if (knownLines.has(list) || list.length < LEAST_LINES || list.length > MOST_LINES) return knownLines.get(list);
  for (const item of list)
    if (typeof item !== "string" || item.length > MOST_LINE_LENGTH || item.includes("\n")) return undefined;
  return list.join("\n");
}

/** Replaces the member of a tree at a path. */
function replaceAt(tree: unknown, path: Path, replace: (member: unknown) => unknown): void {
  let parent = tree as Record<string | number, unknown>;
  path.forEach((key, depth) => {
    if (!Object.hasOwn(parent, key)) throw new RangeError("a column has no place in the tree");
    if (depth < path.length - 1) parent = parent[key] as typeof parent;
    else parent[key] = replace(parent[key]);
  });
}

export function bytesOf(column: ArrayBufferView): Uint8Array {
  return new Uint8Array(column.buffer, column.byteOffset, column.byteLength);
}

/** Takes the typed arrays out of a tree. A list that begins with a primitive is taken to hold none. */
export function splitColumns(tree: unknown): { head: Uint8Array; columns: ArrayBufferView[] } {
  const layout: PackHead["columns"] = [];
  const [columns, lines]: [ArrayBufferView[], Path[]] = [[], []];
  const strip = (value: unknown, path: Path): unknown => {
    if (typeof value !== "object" || value === null) return value;
    if (Array.isArray(value)) {
      const text = asLines(value);
      if (text !== undefined) return lines.push(path) && text;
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
  const head: PackHead = { tree: stripped, columns: layout, ...(lines.length > 0 && { lines }) };
  return { head: new TextEncoder().encode(JSON.stringify(head)), columns };
}

/** Puts an empty array at each place that a head lists, and gives them back for filling. */
export function placeColumns(
  head: PackHead,
  availableBytes: number,
  allocate: (bytes: number) => ArrayBufferLike,
): Uint8Array[] {
  for (const path of head.lines ?? []) {
    replaceAt(head.tree, path, (text) => {
      const list = (text as string).split("\n", MOST_LINES + 1);
      if (list.length > MOST_LINES) throw new RangeError(`a list has over ${MOST_LINES} lines`);
      knownLines.set(list, text as string);
      return list;
    });
  }
  let left = availableBytes;
  return head.columns.map(([path, type, length]) => {
    if (!Object.hasOwn(columnTypes, type) || !Number.isInteger(length) || length < 0)
      throw new RangeError("a column has no known type or length");
    const bytes = length * columnTypes[type].BYTES_PER_ELEMENT;
    left -= bytes;
    if (left < 0) throw new RangeError("the columns are longer than the data");
    const buffer = allocate(bytes) as ArrayBuffer;
    replaceAt(head.tree, path, () => new columnTypes[type](buffer));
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

export function unpack(
  bytes: Uint8Array,
  allocate = (length: number): ArrayBufferLike => new ArrayBuffer(length),
): unknown {
  let at = 4 + new DataView(bytes.buffer, bytes.byteOffset, bytes.length).getUint32(0, true);
  const head: PackHead = JSON.parse(new TextDecoder().decode(bytes.subarray(4, at)));
  for (const column of placeColumns(head, bytes.length - at, allocate)) {
    column.set(bytes.subarray(at, at + column.length));
    at += column.length;
  }
  return head.tree;
}
