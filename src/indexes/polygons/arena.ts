import type { Part } from "../../geometry/shape.js";
import { WakelineError } from "../../protocol/errors.js";
import type { Staging } from "../staging.js";

/*
 * The polygon grid lives in one shared buffer, read as 32-bit words and as doubles. Nothing that a
 * reader may have seen is ever overwritten: a change appends new cells, so the old root stays a snapshot.
 *
 * A cell is one word:
 *   set   >= 0   no edge meets the cell. The word is the offset of [part, rest of the set, feature]; 0 is empty.
 *   node   < 0   16 cells, 4 by 4, a row at a time from the south-west.
 *   leaf   < 0   the LEAF_ fields, then entries. An entry is [part, edges * 2 + corner is inside, edges],
 *                and an edge is the index of its first x among the part's coordinates.
 * A part is a header of doubles, and then its coordinates.
 */
export type Cell = number;

export const EMPTY: Cell = 0;
export const ROOT_SHIFT = 32;
export const ROOT_CORNER = -(2 ** 31);

/** The set that covers all of a leaf, where its entries end, and the leaf's width as a power of two. */
export const LEAF_SET = 0;
export const LEAF_END = 1;
export const LEAF_SHIFT = 2;
/** The fields of a `Strip`; LEAF_NORMAL holds both of its factors, 16 bits each. */
export const LEAF_NORMAL = 3;
export const LEAF_LOW = 4;
export const LEAF_WIDTH = 5;
export const LEAF_BELOW = 6;
export const LEAF_ABOVE = 7;
export const LEAF_ENTRIES = 8;

export const FEATURE = 0;
export const KIND = 1;
export const FROM_MS = 2;
export const TO_MS = 3;
export const CHORD_SQUARED = 4;
export const GRAIN = 5;
export const WEST = 6;
export const SOUTH = 7;
export const EAST = 8;
export const NORTH = 9;
export const LENGTH = 10;
export const COORDS = 11;

export const nodeCell = (offset: number): Cell => ~(offset << 1);
export const leafCell = (offset: number): Cell => ~((offset << 1) | 1);
export const offsetOf = (cell: Cell): number => ~cell >>> 1;
export const isNode = (cell: Cell): boolean => (cell & 0x80000001) === (0x80000001 | 0);

/** A part as one cell sees it. */
export interface Entry {
  part: number;
  /** Whether the part covers the cell's south-west corner. With no edges, it covers the whole cell. */
  inside: boolean;
  /** The edges that meet the cell. A circle whose rim does has the one edge 0. */
  edges: number[];
}

/**
 * A band across a leaf that holds all of its edges. A point is in it when `a * x + b * y - low`, with x
 * and y taken from the leaf's corner, lies in 0..width. To either side of it is a plain set, so most
 * points of a leaf need no geometry.
 */
export interface Strip {
  a: number;
  b: number;
  low: number;
  width: number;
  below: Cell;
  above: Cell;
}

export interface PartHeader {
  feature: number;
  fromMs: number;
  toMs: number;
  chordSquared: number;
  /** Cells that the part's edges meet are split until they are about this wide. */
  grain: number;
}

const MAX_WORDS = 2 ** 30;
const SET_CACHE_SLOTS = 1 << 12;

export class Arena {
  words: Int32Array;
  doubles: Float64Array;
  /** In words. Offset 0 stands for the empty set. */
  used = 2;
  garbage = 0;
  /** The change under way, which pays for what is allocated. */
  private staging: Staging | undefined;
  /** Recently made sets. Equal sets mostly get one offset; where they do not, readers only compare more. */
  private readonly recentSets = new Int32Array(SET_CACHE_SLOTS);

  constructor(capacity: number = 1024) {
    const buffer = new SharedArrayBuffer(Math.ceil(capacity / 2) * 8);
    this.words = new Int32Array(buffer);
    this.doubles = new Float64Array(buffer);
  }

  /** Runs `edit` as a part of a change. Undoing that frees what it allocated, which no reader has seen. */
  within<Result>(staging: Staging, edit: () => Result): Result {
    const { words, doubles, used, garbage } = this;
    staging.onUndo(() => {
      Object.assign(this, { words, doubles, used, garbage });
      this.recentSets.fill(EMPTY);
    });
    this.staging = staging;
    try {
      return edit();
    } finally {
      this.staging = undefined;
    }
  }

  /** May replace `words` and `doubles`; offsets stay valid. */
  allocate(length: number): number {
    this.staging?.spend(4 * length);
    const offset = this.used;
    this.used += length;
    if (this.used > this.words.length) {
      if (this.used > MAX_WORDS)
        throw new WakelineError("too_large", "the layer's index would be over its limit of 4 GiB; use several layers");
      const larger = new Arena(Math.min(MAX_WORDS, this.used * 2));
      larger.words.set(this.words.subarray(0, offset));
      this.words = larger.words;
      this.doubles = larger.doubles;
    }
    return offset;
  }

  /** Parts are addressed in doubles. */
  allocateDoubles(length: number): number {
    this.used += this.used & 1;
    return this.allocate(length * 2) / 2;
  }

  addPart(shape: Part, { feature, fromMs, toMs, chordSquared, grain }: PartHeader): number {
    const { kind, coords, box } = shape;
    const part = this.allocateDoubles(COORDS + coords.length);
    const header = [
      feature,
      kind,
      fromMs,
      toMs,
      chordSquared,
      grain,
      box.west,
      box.south,
      box.east,
      box.north,
      coords.length,
    ];
    this.doubles.set(header, part);
    this.doubles.set(coords, part + COORDS);
    return part;
  }

  partLength(part: number): number {
    return COORDS + this.doubles[part + LENGTH];
  }

  setWith(set: Cell, part: number): Cell {
    const slot = (Math.imul(part, 0x9e3779b1) ^ Math.imul(set, 0x85ebca6b)) >>> 20;
    const known = this.recentSets[slot];
    if (known !== EMPTY && this.words[known] === part && this.words[known + 1] === set) return known;
    const offset = this.allocate(3);
    this.words[offset] = part;
    this.words[offset + 1] = set;
    this.words[offset + 2] = this.doubles[part + FEATURE];
    this.recentSets[slot] = offset;
    return offset;
  }

  addNode(children: ArrayLike<Cell>): Cell {
    const offset = this.allocate(16);
    for (let child = 0; child < 16; child++) this.words[offset + child] = children[child];
    return nodeCell(offset);
  }

  childrenOf(node: Cell): Cell[] {
    const children: Cell[] = new Array(16);
    for (let child = 0, offset = offsetOf(node); child < 16; child++) children[child] = this.words[offset + child];
    return children;
  }

  addLeaf(set: Cell, entries: readonly Entry[], shift: number, strip: Strip): Cell {
    let length = LEAF_ENTRIES;
    for (const { edges } of entries) length += 2 + edges.length;
    const offset = this.allocate(length);
    const { words } = this;
    words[offset + LEAF_SET] = set;
    words[offset + LEAF_END] = offset + length;
    words[offset + LEAF_SHIFT] = shift;
    words[offset + LEAF_NORMAL] = (strip.a << 16) | (strip.b & 0xffff);
    words[offset + LEAF_LOW] = strip.low;
    words[offset + LEAF_WIDTH] = strip.width;
    words[offset + LEAF_BELOW] = strip.below;
    words[offset + LEAF_ABOVE] = strip.above;
    let at = offset + LEAF_ENTRIES;
    for (const { part, inside, edges } of entries) {
      words[at++] = part;
      words[at++] = edges.length * 2 + (inside ? 1 : 0);
      for (const edge of edges) words[at++] = edge;
    }
    return leafCell(offset);
  }

  /** The set and entries of a leaf, or of a cell that is just a set. */
  readLeaf(cell: Cell): { set: Cell; entries: Entry[] } {
    const entries: Entry[] = [];
    if (cell >= 0) return { set: cell, entries };
    const { words } = this;
    const offset = offsetOf(cell);
    for (let at = offset + LEAF_ENTRIES; at < words[offset + LEAF_END]; ) {
      const entry: Entry = { part: words[at], inside: (words[at + 1] & 1) === 1, edges: [] };
      const end = at + 2 + (words[at + 1] >> 1);
      for (at += 2; at < end; at++) entry.edges.push(words[at]);
      entries.push(entry);
    }
    return { set: words[offset + LEAF_SET], entries };
  }

  /** Notes that a cell has been replaced. */
  discard(cell: Cell): void {
    if (cell < 0) this.garbage += isNode(cell) ? 16 : this.words[offsetOf(cell) + LEAF_END] - offsetOf(cell);
  }
}
