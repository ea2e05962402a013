import {
  Arena,
  type Cell,
  EMPTY,
  isNode,
  LEAF_ABOVE,
  LEAF_BELOW,
  LEAF_END,
  LEAF_ENTRIES,
  LEAF_SET,
  leafCell,
  nodeCell,
  offsetOf,
} from "./arena.js";

/** Copies what is still in use to a new arena. Readers of the old one go on undisturbed. */
export class Collector {
  readonly to: Arena;
  private readonly from: Arena;
  /** Where each part, set, node and leaf went, by its old offset in words, halved. No two of them share a half. */
  private readonly moved: Int32Array;

  constructor(from: Arena) {
    this.from = from;
    this.to = new Arena(from.used);
    this.moved = new Int32Array(Math.ceil(from.used / 2));
  }

  /** Every part must be copied before the cells that name it. */
  copyPart(part: number): number {
    const length = this.from.partLength(part);
    const copy = this.to.allocateDoubles(length);
    this.to.doubles.set(this.from.doubles.subarray(part, part + length), copy);
    this.moved[part] = copy;
    return copy;
  }

  copyCell(cell: Cell): Cell {
    if (cell >= 0) return this.copySet(cell);
    const offset = offsetOf(cell);
    // Epochs share the cells that they have in common.
    this.moved[offset >> 1] ||= isNode(cell) ? this.copyNode(offset) : this.copyLeaf(offset);
    return this.moved[offset >> 1];
  }

  private copyNode(offset: number): Cell {
    const node = this.to.allocate(16);
    for (let child = 0; child < 16; child++) {
      const copy = this.copyCell(this.from.words[offset + child]);
      this.to.words[node + child] = copy;
    }
    return nodeCell(node);
  }

  private copyLeaf(offset: number): Cell {
    const { words } = this.from;
    const set = this.copySet(words[offset + LEAF_SET]);
    const below = this.copySet(words[offset + LEAF_BELOW]);
    const above = this.copySet(words[offset + LEAF_ABOVE]);
    const length = words[offset + LEAF_END] - offset;
    const leaf = this.to.allocate(length);
    const copy = this.to.words;
    for (let i = 0; i < length; i++) copy[leaf + i] = words[offset + i];
    copy[leaf + LEAF_SET] = set;
    copy[leaf + LEAF_BELOW] = below;
    copy[leaf + LEAF_ABOVE] = above;
    copy[leaf + LEAF_END] = leaf + length;
    for (let at = leaf + LEAF_ENTRIES; at < leaf + length; at += 2 + (copy[at + 1] >> 1))
      copy[at] = this.moved[copy[at]];
    return leafCell(leaf);
  }

  private copySet(set: Cell): Cell {
    const { words } = this.from;
    if (set === EMPTY || this.moved[set >> 1] !== 0) return this.moved[set >> 1];
    const pending: Cell[] = [];
    let at = set;
    for (; at !== EMPTY && this.moved[at >> 1] === 0; at = words[at + 1]) pending.push(at);
    let copy = this.moved[at >> 1];
    for (const link of pending.reverse()) {
      copy = this.to.setWith(copy, this.moved[words[link]]);
      this.moved[link >> 1] = copy;
    }
    return copy;
  }
}
