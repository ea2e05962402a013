import {
  type Arena,
  type Cell,
  COORDS,
  EMPTY,
  type Entry,
  FROM_MS,
  GRAIN,
  isNode,
  ROOT_CORNER,
  ROOT_SHIFT,
  TO_MS,
} from "./arena.js";
import { NO_STRIP, stripOf } from "./strip.js";
import { rootEntry, subdivide } from "./subdivide.js";

/** A leaf with more short edges of one part than this is split, however small it is. */
const CROWDED_EDGES = 8;
/** Splitting copies every entry, so at least this share of them must gain by it. That keeps the grid small. */
const LEAST_SHARE_GAINING = 1 / 8;
const FINEST_SHIFT = 4;

/** Adds parts to, and takes them from, the grid of one stretch of time. Only their own cells are touched. */
export class GridEditor {
  private readonly arena: Arena;
  private readonly fromMs: number;
  private readonly toMs: number;

  constructor(arena: Arena, fromMs: number, toMs: number) {
    this.arena = arena;
    this.fromMs = fromMs;
    this.toMs = toMs;
  }

  insert(root: Cell, parts: readonly number[]): Cell {
    const entries = parts.map((part) => rootEntry(this.arena.doubles, part));
    return this.insertAt(root, entries, ROOT_CORNER, ROOT_CORNER, ROOT_SHIFT);
  }

  remove(root: Cell, parts: readonly number[]): Cell {
    const entries = parts.map((part) => rootEntry(this.arena.doubles, part));
    return this.removeAt(root, entries, ROOT_CORNER, ROOT_CORNER, ROOT_SHIFT, new Set(parts));
  }

  private insertAt(cell: Cell, added: Entry[], west: number, south: number, shift: number): Cell {
    const { arena } = this;
    arena.discard(cell);
    let entries = added;
    let children: Cell[];
    if (isNode(cell)) children = arena.childrenOf(cell);
    else {
      const { set, entries: kept } = this.leafWith(cell, added);
      if (!this.isWorthSplitting(kept, shift)) return this.leafOf(set, kept, west, south, shift);
      entries = kept;
      children = new Array(16).fill(set);
    }
    const size = 2 ** (shift - 2);
    const shares = subdivide(arena.doubles, entries, west, south, size);
    for (let child = 0; child < 16; child++) {
      const share = shares[child];
      if (share)
        children[child] = this.insertAt(
          children[child],
          share,
          west + (child & 3) * size,
          south + (child >> 2) * size,
          shift - 2,
        );
    }
    return arena.addNode(children);
  }

  private leafWith(cell: Cell, added: Entry[]): { set: Cell; entries: Entry[] } {
    const leaf = this.arena.readLeaf(cell);
    for (const entry of added) {
      if (entry.edges.length === 0 && this.isAlwaysAlive(entry.part))
        leaf.set = this.arena.setWith(leaf.set, entry.part);
      else leaf.entries.push(entry);
    }
    return leaf;
  }

  private removeAt(cell: Cell, entries: Entry[], west: number, south: number, shift: number, parts: Set<number>): Cell {
    const { arena } = this;
    arena.discard(cell);
    if (!isNode(cell)) {
      const leaf = arena.readLeaf(cell);
      const kept = leaf.entries.filter(({ part }) => !parts.has(part));
      return this.leafOf(this.setWithout(leaf.set, parts), kept, west, south, shift);
    }
    const children = arena.childrenOf(cell);
    const size = 2 ** (shift - 2);
    const shares = subdivide(arena.doubles, entries, west, south, size);
    for (let child = 0; child < 16; child++) {
      const share = shares[child];
      if (share)
        children[child] = this.removeAt(
          children[child],
          share,
          west + (child & 3) * size,
          south + (child >> 2) * size,
          shift - 2,
          parts,
        );
    }
    return children.every((child) => child >= 0 && child === children[0]) ? children[0] : arena.addNode(children);
  }

  private leafOf(set: Cell, entries: Entry[], west: number, south: number, shift: number): Cell {
    if (entries.length === 0) return set;
    // The sides of a strip are sets, and a set holds for the whole epoch.
    const isSteady = entries.every(({ part }) => this.isAlwaysAlive(part));
    return this.arena.addLeaf(
      set,
      entries,
      shift,
      isSteady ? stripOf(this.arena, set, entries, west, south, shift) : NO_STRIP,
    );
  }

  private setWithout(set: Cell, parts: Set<number>): Cell {
    const { arena } = this;
    const before: number[] = [];
    let rest = set;
    let rebuilt = 0;
    for (let at = set; at !== EMPTY; at = arena.words[at + 1]) {
      if (!parts.has(arena.words[at])) before.push(arena.words[at]);
      else [rest, rebuilt] = [arena.words[at + 1], before.length];
    }
    const used = arena.used;
    for (let i = rebuilt - 1; i >= 0; i--) rest = arena.setWith(rest, before[i]);
    arena.garbage += arena.used - used;
    return rest;
  }

  private isAlwaysAlive(part: number): boolean {
    const { doubles } = this.arena;
    return doubles[part + FROM_MS] <= this.fromMs && doubles[part + TO_MS] >= this.toMs;
  }

  private isWorthSplitting(entries: Entry[], shift: number): boolean {
    if (shift <= FINEST_SHIFT || entries.length === 0) return false;
    const { doubles } = this.arena;
    const size = 2 ** shift;
    let gaining = 0;
    for (const { part, edges } of entries) {
      if (edges.length === 0) continue;
      if (size > doubles[part + GRAIN] || (edges.length > CROWDED_EDGES && meanSpan(doubles, part, edges) < size))
        gaining++;
    }
    return gaining >= entries.length * LEAST_SHARE_GAINING;
  }
}

/** Edges longer than their cell would each be copied to several children, so splitting does not thin them out. */
function meanSpan(doubles: Float64Array, part: number, edges: number[]): number {
  let sum = 0;
  for (const edge of edges) {
    const at = part + COORDS + edge;
    sum += Math.max(Math.abs(doubles[at + 2] - doubles[at]), Math.abs(doubles[at + 3] - doubles[at + 1]));
  }
  return sum / edges.length;
}
