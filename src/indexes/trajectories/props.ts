import type { Props, Scalar } from "../../protocol/fixes.js";
import { heapForRequestBytes, ownCopy, textBytes } from "../heap.js";
import { type PackedTexts, unpackText } from "../texts.js";

/** The keys and texts that the props of some rows use. */
export interface PropNames {
  keys: string[];
  /** For each key, a bit for each kind of value that it has had. */
  kinds: number[];
  texts: string[] | PackedTexts;
}

/**
 * The props of many rows. Row r owns the entries `start[r]..start[r + 1]`, so memory follows what was
 * written, however many different keys there are.
 */
export interface PropColumns extends PropNames {
  start: Uint32Array;
  /** An index into `keys`, times four, plus the kind of value. */
  tag: Uint32Array;
  /** A number, 0 or 1 for a boolean, or an index into `texts`. */
  value: Float64Array;
}

export const NUMBER = 0;
export const TEXT = 1;
export const BOOLEAN = 2;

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
export function keyBytes(props: PropNames | undefined): number {
  return props ? props.keys.reduce((sum, key) => sum + textBytes(key) + LISTED_BYTES, 0) : 0;
}

/** What the values of some props take of the heap in a builder. */
export function textsHeapBytes(props: PropNames | undefined): number {
  const texts = props?.texts ?? [];
  return Array.isArray(texts)
    ? texts.reduce((sum, text) => sum + textBytes(text) + LISTED_BYTES, 0)
    : 2 * texts.bytes.length + texts.ends.length * (textBytes("") + LISTED_BYTES);
}

/** A prop from its tag and its stored number. */
export function scalarOf({ texts }: PropNames, tag: number, value: number): Scalar {
  const kind = tag & 3;
  return kind === NUMBER ? value : kind === TEXT ? textAt(texts, value) : value === 1;
}

export function setProp(props: Props, key: string, value: Scalar): void {
  if (key === "__proto__") Object.defineProperty(props, key, { value, enumerable: true, configurable: true });
  else props[key] = value;
}

/** The value of one key, given as its index in `keys`. */
export function propAt(props: PropColumns, row: number, key: number): Scalar | undefined {
  for (let entry = props.start[row + 1] - 1; entry >= props.start[row]; entry--) {
    if (props.tag[entry] >>> 2 === key) return scalarOf(props, props.tag[entry], props.value[entry]);
  }
  return undefined;
}

export function propsAt(props: PropColumns | undefined, row: number): Props | undefined {
  if (!props || props.start[row] === props.start[row + 1]) return undefined;
  const result: Props = {};
  for (let entry = props.start[row]; entry < props.start[row + 1]; entry++)
    setProp(result, props.keys[props.tag[entry] >>> 2], scalarOf(props, props.tag[entry], props.value[entry]));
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

/** What a source's tags and texts are numbered in other tables, plus one; 0 until first seen. */
interface Renumbering {
  tags: Uint32Array;
  texts: Uint32Array;
}

/** Numbers keys and texts as they come. */
export class PropTables implements PropNames {
  heapBytes = 0;
  readonly keys: string[] = [];
  readonly kinds: number[] = [];
  readonly texts: string[] = [];
  private readonly keyNumbers = new Map<string, number>();
  private readonly textNumbers = new Map<string, number>();
  private readonly renumberings = new WeakMap<PropNames, Renumbering>();

  tagOf(key: string, kind: number): number {
    let number = this.keyNumbers.get(key);
    if (number === undefined) {
      number = this.keys.push(ownCopy(key)) - 1;
      this.kinds.push(0);
      this.keyNumbers.set(this.keys[number], number);
      this.heapBytes += textBytes(key) + LISTED_BYTES;
    }
    this.kinds[number] |= 1 << kind;
    return (number << 2) | kind;
  }

  textOf(text: string): number {
    return this.textNumbers.get(text) ?? this.addText(ownCopy(text));
  }

  tagFrom(source: PropNames, tag: number, { tags }: Renumbering): number {
    tags[tag] ||= this.tagOf(source.keys[tag >>> 2], tag & 3) + 1;
    return tags[tag] - 1;
  }

  textFrom(source: PropNames, index: number, { texts }: Renumbering = this.renumberingOf(source)): number {
    if (texts[index] === 0) {
      const text = textAt(source.texts, index);
      texts[index] = (this.textNumbers.get(text) ?? this.addText(text)) + 1;
    }
    return texts[index] - 1;
  }

  renumberingOf(source: PropNames): Renumbering {
    let renumbering = this.renumberings.get(source);
    if (!renumbering) {
      const textCount = Array.isArray(source.texts) ? source.texts.length : source.texts.ends.length;
      renumbering = { tags: new Uint32Array(4 * source.keys.length), texts: new Uint32Array(textCount) };
      this.renumberings.set(source, renumbering);
    }
    return renumbering;
  }

  private addText(text: string): number {
    const number = this.texts.push(text) - 1;
    if (number < COMMON_TEXTS) this.textNumbers.set(text, number);
    this.heapBytes += textBytes(text) + LISTED_BYTES;
    return number;
  }
}
