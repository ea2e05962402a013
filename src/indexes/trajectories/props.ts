import type { Props, Scalar } from "../../protocol/fixes.js";
import { sharedCopy, withRoom } from "../arrays.js";
import { heapForRequestBytes, ownCopy, textBytes } from "../heap.js";
import { type PackedTexts, packTexts, unpackText } from "../texts.js";

/**
 * The props of many rows. Row r owns the entries `start[r]..start[r + 1]`, so memory follows what was
 * written, however many different keys there are.
 */
export interface PropColumns {
  start: Uint32Array;
  /** An index into `keys`, times four, plus the kind of value. */
  tag: Uint32Array;
  /** A number, 0 or 1 for a boolean, or an index into `texts`. */
  value: Float64Array;
  keys: string[];
  /** For each key, a bit for each kind of value that it has had. */
  kinds: number[];
  texts: string[] | PackedTexts;
}

const NUMBER = 0;
const TEXT = 1;
const BOOLEAN = 2;

/** Strings past this many are unlikely to repeat, so they are neither looked up nor cached. */
const COMMON_TEXTS = 1 << 18;
/** A place in a builder's list and in its hash table. */
const LISTED_BYTES = 64;
const MOST_DECODED_BYTES = Math.min(32 * 2 ** 20, heapForRequestBytes / 4);

/** The texts that this thread has read lately. It begins afresh when it is full. */
let decoded = new WeakMap<PackedTexts, string[]>();
let decodedBytes = 0;

function textAt(texts: string[] | PackedTexts, index: number): string {
  if (Array.isArray(texts)) return texts[index];
  if (index >= COMMON_TEXTS) return unpackText(texts, index);
  if (decodedBytes > MOST_DECODED_BYTES) [decoded, decodedBytes] = [new WeakMap(), 0];
  let cache = decoded.get(texts);
  if (!cache) {
    cache = new Array(Math.min(texts.ends.length, COMMON_TEXTS));
    decoded.set(texts, cache);
    decodedBytes += 8 * cache.length;
  }
  if (cache[index] === undefined) {
    cache[index] = unpackText(texts, index);
    decodedBytes += textBytes(cache[index]);
  }
  return cache[index];
}

/** What the names of a slice's props take of the heap. Its values are off it. */
export function keyBytes(props: PropColumns | undefined): number {
  return props ? props.keys.reduce((sum, key) => sum + textBytes(key) + LISTED_BYTES, 0) : 0;
}

/** What the values of some props take of the heap in a builder. */
export function textsHeapBytes(props: PropColumns | undefined): number {
  const texts = props?.texts ?? [];
  return Array.isArray(texts)
    ? texts.reduce((sum, text) => sum + textBytes(text) + LISTED_BYTES, 0)
    : 2 * texts.bytes.length + texts.ends.length * (textBytes("") + LISTED_BYTES);
}

function valueAt(props: PropColumns, entry: number): Scalar {
  const kind = props.tag[entry] & 3;
  const value = props.value[entry];
  return kind === NUMBER ? value : kind === TEXT ? textAt(props.texts, value) : value === 1;
}

/** The value of one key, given as its index in `keys`. */
export function propAt(props: PropColumns, row: number, key: number): Scalar | undefined {
  for (let entry = props.start[row + 1] - 1; entry >= props.start[row]; entry--) {
    if (props.tag[entry] >>> 2 === key) return valueAt(props, entry);
  }
  return undefined;
}

export function propsAt(props: PropColumns | undefined, row: number): Props | undefined {
  if (!props || props.start[row] === props.start[row + 1]) return undefined;
  const result: Props = {};
  for (let entry = props.start[row]; entry < props.start[row + 1]; entry++) {
    const key = props.keys[props.tag[entry] >>> 2];
    const value = valueAt(props, entry);
    if (key === "__proto__") Object.defineProperty(result, key, { value, enumerable: true, configurable: true });
    else result[key] = value;
  }
  return result;
}

/** About what `propsAt` takes of the heap. */
export function rowPropBytes(props: PropColumns | undefined, row: number): number {
  if (!props) return 0;
  const { start, tag, value, keys, texts } = props;
  let bytes = 0;
  for (let entry = start[row]; entry < start[row + 1]; entry++) {
    bytes += textBytes(keys[tag[entry] >>> 2]);
    if ((tag[entry] & 3) !== TEXT) continue;
    const text = value[entry];
    bytes += 2 * (Array.isArray(texts) ? texts[text].length : texts.ends[text] - (text > 0 ? texts.ends[text - 1] : 0));
  }
  return bytes;
}

/** The type of each key over several sets of columns. A key with values of several types counts as text. */
export function propTypes(all: readonly (PropColumns | undefined)[]): Map<string, "text" | "number" | "boolean"> {
  const kinds = new Map<string, number>();
  for (const props of all)
    for (const [i, key] of props?.keys.entries() ?? [])
      kinds.set(key, (kinds.get(key) ?? 0) | (props as PropColumns).kinds[i]);
  return new Map(
    Array.from(kinds, ([key, bits]) => [
      key,
      bits === 1 << NUMBER ? "number" : bits === 1 << BOOLEAN ? "boolean" : "text",
    ]),
  );
}

/** What a source's keys and texts are numbered in a builder, plus one; 0 until first seen. */
interface Renumbering {
  keys: Uint32Array;
  texts: Uint32Array;
}

export class PropBuilder {
  heapBytes = 0;
  private start: Uint32Array;
  private tag = new Uint32Array(16);
  private value = new Float64Array(16);
  private rows: number;
  private entries = 0;
  private readonly keys: string[] = [];
  private readonly kinds: number[] = [];
  private readonly texts: string[] = [];
  private readonly keyNumbers = new Map<string, number>();
  private readonly textNumbers = new Map<string, number>();
  private readonly renumberings = new WeakMap<PropColumns, Renumbering>();

  /** Begins after `emptyRows` rows that have no props. */
  constructor(emptyRows: number) {
    this.rows = emptyRows;
    this.start = new Uint32Array(emptyRows + 16);
  }

  get bytes(): number {
    return this.rows * 4 + this.entries * 12 + this.heapBytes;
  }

  add(key: string, value: Scalar): void {
    const tag = this.keyNumber(key) << 2;
    if (typeof value === "string")
      this.addEntry(tag | TEXT, this.textNumbers.get(value) ?? this.textNumber(ownCopy(value)));
    else this.addEntry(tag | (typeof value === "number" ? NUMBER : BOOLEAN), Number(value));
  }

  /** Adds the props of one row of `source` to the open row. */
  addFrom(source: PropColumns, row: number): void {
    const { keys, texts } = this.renumberingOf(source);
    for (let entry = source.start[row]; entry < source.start[row + 1]; entry++) {
      const key = source.tag[entry] >>> 2;
      const kind = source.tag[entry] & 3;
      let value = source.value[entry];
      keys[key] ||= this.keyNumber(source.keys[key]) + 1;
      if (kind === TEXT) {
        texts[value] ||= this.textNumber(textAt(source.texts, value)) + 1;
        value = texts[value] - 1;
      }
      this.addEntry(((keys[key] - 1) << 2) | kind, value);
    }
  }

  endRow(): void {
    this.start = withRoom(this.start, this.rows + 2);
    this.start[++this.rows] = this.entries;
  }

  /** The rows so far, without a copy. */
  view(): PropColumns {
    return {
      start: this.start.subarray(0, this.rows + 1),
      tag: this.tag.subarray(0, this.entries),
      value: this.value.subarray(0, this.entries),
      keys: this.keys,
      kinds: this.kinds,
      texts: this.texts,
    };
  }

  /** The rows so far in shared memory, or nothing if none has a prop. */
  share(): PropColumns | undefined {
    if (this.entries === 0) return undefined;
    const { start, tag, value, keys, kinds } = this.view();
    return {
      start: sharedCopy(start),
      tag: sharedCopy(tag),
      value: sharedCopy(value),
      keys,
      kinds,
      texts: packTexts(this.texts, true),
    };
  }

  private renumberingOf(source: PropColumns): Renumbering {
    let renumbering = this.renumberings.get(source);
    if (!renumbering) {
      const textCount = Array.isArray(source.texts) ? source.texts.length : source.texts.ends.length;
      renumbering = { keys: new Uint32Array(source.keys.length), texts: new Uint32Array(textCount) };
      this.renumberings.set(source, renumbering);
    }
    return renumbering;
  }

  private addEntry(tag: number, value: number): void {
    if (this.entries === this.tag.length) {
      this.tag = withRoom(this.tag, this.entries + 1);
      this.value = withRoom(this.value, this.entries + 1);
    }
    this.kinds[tag >>> 2] |= 1 << (tag & 3);
    this.tag[this.entries] = tag;
    this.value[this.entries++] = value;
  }

  private keyNumber(key: string): number {
    let number = this.keyNumbers.get(key);
    if (number === undefined) {
      number = this.keys.push(ownCopy(key)) - 1;
      this.kinds.push(0);
      this.keyNumbers.set(this.keys[number], number);
      this.heapBytes += textBytes(key) + LISTED_BYTES;
    }
    return number;
  }

  private textNumber(text: string): number {
    let number = this.textNumbers.get(text);
    if (number === undefined) {
      number = this.texts.push(text) - 1;
      if (number < COMMON_TEXTS) this.textNumbers.set(text, number);
      this.heapBytes += textBytes(text) + LISTED_BYTES;
    }
    return number;
  }
}
