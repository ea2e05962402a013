import { randomUUID } from "node:crypto";
import { type Box, emptyBox, extendBox } from "../../geometry/plane.js";
import { CIRCLE, isEdge, type Shape } from "../../geometry/shape.js";
import { METRES_PER_UNIT, metresToChord } from "../../geometry/sphere.js";
import { lowerBound } from "../arrays.js";
import { Staging } from "../staging.js";
import { Arena, type Cell, EMPTY, isNode } from "./arena.js";
import { Collector } from "./collect.js";
import { GridEditor } from "./edit.js";

/** One version of a feature. Its lifespan includes both ends. */
export interface Fence {
  feature: number;
  fromMs: number;
  toMs: number;
  shape: Shape;
}

/** A fence in the grid; the handle by which it is removed. */
export interface PlacedFence {
  readonly grid: PolygonGrid;
  readonly fromMs: number;
  readonly toMs: number;
  readonly parts: number[];
}

/** The grid at one moment, as plain data that any thread can read. */
export interface GridSnapshot {
  /** Differs between any two snapshots. */
  key: string;
  buffer: ArrayBufferLike;
  /** Epoch e lasts from `epochFromMs[e]` until the next begins, and has the grid `roots[e]`. */
  epochFromMs: number[];
  roots: Cell[];
  /** Holds every fence. */
  box: Box;
  /** Further grids of the same layer, which `FenceIndex` describes. The other fields say nothing of their fences. */
  sides?: SideSnapshot[];
}

/** A grid of one epoch, none of whose fences is alive outside these times. */
export interface SideSnapshot extends GridSnapshot {
  fromMs: number;
  toMs: number;
}

/** A stretch of time with a grid of its own, so that a fix meets few versions that are not alive. */
interface Epoch {
  fromMs: number;
  root: Cell;
  fences: number;
  /** How many times one of its fences begins or ends within it. */
  changes: number;
}

/** About how many cells the edges of a whole layer may meet, and the least and most for one fence. */
const CELLS_PER_LAYER = 1 << 17;
const LEAST_CELLS = 8;
const MOST_CELLS = 512;
/** Among this many, few fixes will ever meet one dated fence. */
const MANY_FENCES = 1000;
const LEAST_CHANGES_PER_EPOCH = 32;
const LEAST_GARBAGE_WORDS = 1 << 18;
/** Fences are inserted this many parts at a time, to bound the memory that a large write needs. */
const PARTS_PER_INSERT = 1 << 14;
/** A place in a list that may have just doubled. */
const MEMBER_BYTES = 24;

export class PolygonGrid {
  private arena = new Arena();
  private epochs: Epoch[] = [{ fromMs: -Infinity, root: EMPTY, fences: 0, changes: 0 }];
  private readonly placed = new Set<PlacedFence>();
  private box = emptyBox();
  private current: GridSnapshot | undefined;

  get bytes(): number {
    return this.arena.used * 4;
  }

  snapshot(): GridSnapshot {
    this.current ??= {
      key: randomUUID(),
      buffer: this.arena.words.buffer,
      epochFromMs: this.epochs.map(({ fromMs }) => fromMs),
      roots: this.epochs.map(({ root }) => root),
      box: { ...this.box },
    };
    return this.current;
  }

  /** `layerSize` is about how many fences share the grid at one time: the fewer, the finer their cells. */
  add(fences: readonly Fence[], layerSize: number, staging: Staging = Staging.final()): PlacedFence[] {
    const cells = Math.max(LEAST_CELLS, Math.min(MOST_CELLS, CELLS_PER_LAYER / layerSize));
    const added: PlacedFence[] = [];
    staging.onUndo(() => {
      for (const fence of added) this.placed.delete(fence);
    });
    this.change(staging, () => {
      for (const fence of fences) {
        const isDated = fence.fromMs > -Infinity || fence.toMs < Infinity;
        added.push(this.store(fence, isDated && layerSize >= MANY_FENCES ? LEAST_CELLS : cells));
      }
      // Backwards, since an epoch may be replaced by several.
      for (const [index, members] of [...this.byEpoch(added, staging)].sort(([a], [b]) => b - a)) {
        const epoch = this.ownEpoch(index, staging);
        const toMs = this.epochToMs(index);
        count(epoch, toMs, members, 1);
        if (epoch.changes > Math.max(2 * LEAST_CHANGES_PER_EPOCH, epoch.fences)) this.cutEpoch(index, members, staging);
        else epoch.root = this.insert(epoch, toMs, members);
      }
    });
    return added;
  }

  /** For a grid that keeps its one epoch. Each fence's outline meets about so many cells. */
  addCoarsely(fences: readonly Fence[], cells: number, staging: Staging): PlacedFence[] {
    const added: PlacedFence[] = [];
    staging.onUndo(() => {
      for (const fence of added) this.placed.delete(fence);
    });
    this.change(staging, () => {
      for (const fence of fences) added.push(this.store(fence, cells));
      const epoch = this.ownEpoch(0, staging);
      epoch.root = this.insert(epoch, Infinity, added);
    });
    return added;
  }

  remove(fences: readonly PlacedFence[], staging: Staging): void {
    staging.onUndo(() => {
      for (const fence of fences) this.placed.add(fence);
    });
    this.change(staging, () => {
      for (const [index, members] of this.byEpoch(fences, staging)) {
        const epoch = this.ownEpoch(index, staging);
        const toMs = this.epochToMs(index);
        count(epoch, toMs, members, -1);
        const parts = members.flatMap((fence) => fence.parts);
        epoch.root = new GridEditor(this.arena, epoch.fromMs, toMs).remove(epoch.root, parts);
      }
      for (const fence of fences) {
        this.placed.delete(fence);
        for (const part of fence.parts) this.arena.garbage += this.arena.partLength(part) * 2;
      }
    });
  }

  /** Moves to a new arena once half of this one is garbage, and says whether it did. No earlier change can be undone after that. */
  reclaim(isFinal: boolean = false): boolean {
    const { garbage, used } = this.arena;
    if (isFinal ? garbage < used / 16 : garbage < LEAST_GARBAGE_WORDS || garbage < used / 2) return false;
    const collector = new Collector(this.arena);
    for (const { parts } of this.placed) for (const [i, part] of parts.entries()) parts[i] = collector.copyPart(part);
    for (const epoch of this.epochs) epoch.root = collector.copyCell(epoch.root);
    this.arena = collector.to;
    this.current = undefined;
    return true;
  }

  private change(staging: Staging, edit: () => void): void {
    const { epochs, current } = this;
    const box = { ...this.box };
    staging.onUndo(() => Object.assign(this, { epochs, current, box }));
    this.current = undefined;
    this.arena.within(staging, edit);
  }

  /** An epoch that is about to change. */
  private ownEpoch(index: number, staging: Staging): Epoch {
    const epoch = this.epochs[index];
    const before = { ...epoch };
    staging.onUndo(() => Object.assign(epoch, before));
    return epoch;
  }

  private store({ feature, fromMs, toMs, shape }: Fence, cells: number): PlacedFence {
    const grain = grainOf(shape, cells);
    const parts = shape.map((part) => {
      extendBox(this.box, part.box.west, part.box.south, part.box.east, part.box.north);
      return this.arena.addPart(part, {
        feature,
        fromMs,
        toMs,
        chordSquared: metresToChord(part.radiusM) ** 2,
        grain,
      });
    });
    const fence = { grid: this, fromMs, toMs, parts };
    this.placed.add(fence);
    return fence;
  }

  private insert(epoch: Epoch, toMs: number, fences: readonly PlacedFence[]): Cell {
    const editor = new GridEditor(this.arena, epoch.fromMs, toMs);
    const parts = fences.flatMap((fence) => fence.parts);
    let { root } = epoch;
    for (let start = 0; start < parts.length; start += PARTS_PER_INSERT) {
      root = editor.insert(root, parts.slice(start, start + PARTS_PER_INSERT));
    }
    return root;
  }

  private epochToMs(index: number): number {
    return index + 1 < this.epochs.length ? this.epochs[index + 1].fromMs - 1 : Infinity;
  }

  private byEpoch(fences: Iterable<PlacedFence>, staging: Staging): Map<number, PlacedFence[]> {
    const starts = this.epochs.map(({ fromMs }) => fromMs);
    const members = new Map<number, PlacedFence[]>();
    for (const fence of fences) {
      for (let index = epochAt(starts, fence.fromMs); index < starts.length && starts[index] <= fence.toMs; index++) {
        staging.borrow(MEMBER_BYTES);
        const list = members.get(index);
        if (list) list.push(fence);
        else members.set(index, [fence]);
      }
    }
    return members;
  }

  /**
   * Replaces an epoch in which most fences come and go by shorter ones. They all begin from one tree of the fences that
   * last throughout, and so share every cell that no other fence touches. `added` are not in the epoch's tree yet.
   */
  private cutEpoch(index: number, added: readonly PlacedFence[], staging: Staging): void {
    const { fromMs, root } = this.epochs[index];
    const toMs = this.epochToMs(index);
    const fences = [...this.placed].filter((fence) => fence.fromMs <= toMs && fence.toMs >= fromMs);
    const isSteady = (fence: PlacedFence): boolean => fence.fromMs <= fromMs && fence.toMs >= toMs;
    const [isAdded, passing] = [new Set(added), fences.filter((fence) => !isSteady(fence))];
    const steady = { fromMs, root: EMPTY, fences: fences.length - passing.length, changes: 0 };
    if (steady.fences === 0) this.discardTree(root);
    else {
      const parts = passing.flatMap((fence) => (isAdded.has(fence) ? [] : fence.parts));
      steady.root = new GridEditor(this.arena, fromMs, toMs).remove(root, parts);
      steady.root = this.insert(steady, toMs, added.filter(isSteady));
    }
    const shorter = [fromMs, ...chooseCuts(fences, fromMs, toMs)].map((start): Epoch => ({ ...steady, fromMs: start }));
    this.epochs = [...this.epochs.slice(0, index), ...shorter, ...this.epochs.slice(index + 1)];
    for (const [at, members] of this.byEpoch(passing, staging)) {
      if (at < index || at >= index + shorter.length) continue;
      count(this.epochs[at], this.epochToMs(at), members, 1);
      this.epochs[at].root = this.insert(this.epochs[at], this.epochToMs(at), members);
    }
  }

  private discardTree(cell: Cell): void {
    this.arena.discard(cell);
    if (isNode(cell)) for (const child of this.arena.childrenOf(cell)) this.discardTree(child);
  }
}

export function epochAt(epochFromMs: readonly number[], timeMs: number): number {
  return epochFromMs.length === 1 ? 0 : Math.max(0, lowerBound(epochFromMs, timeMs + 1) - 1);
}

function count(epoch: Epoch, toMs: number, fences: readonly PlacedFence[], sign: 1 | -1): void {
  epoch.fences += sign * fences.length;
  for (const fence of fences) epoch.changes += sign * (Number(fence.fromMs > epoch.fromMs) + Number(fence.toMs < toMs));
}

/** Cuts once as many fences have come or gone as are alive, so that copying the living ones at most doubles the work. */
function chooseCuts(fences: readonly PlacedFence[], fromMs: number, toMs: number): number[] {
  const changes: { timeMs: number; alive: 1 | -1 }[] = [];
  let alive = 0;
  for (const fence of fences) {
    if (fence.fromMs > fromMs) changes.push({ timeMs: fence.fromMs, alive: 1 });
    else alive++;
    if (fence.toMs < toMs) changes.push({ timeMs: fence.toMs + 1, alive: -1 });
  }
  changes.sort((a, b) => a.timeMs - b.timeMs);
  const cuts: number[] = [];
  let sinceCut = 0;
  changes.forEach((change, i) => {
    alive += change.alive;
    sinceCut++;
    if (changes[i + 1]?.timeMs === change.timeMs || sinceCut < Math.max(LEAST_CHANGES_PER_EPOCH, alive)) return;
    cuts.push(change.timeMs);
    sinceCut = 0;
  });
  return cuts;
}

/** The widest that a shape's edge cells may be, for its outline to meet about `cells` of them. */
function grainOf(shape: Shape, cells: number): number {
  let outline = 0;
  let edges = 0;
  for (const { kind, coords, radiusM, box } of shape) {
    if (kind === CIRCLE) outline += 2 * (box.east - box.west) + (4 * radiusM) / METRES_PER_UNIT;
    for (let at = 0; at + 3 < coords.length; at += 2) {
      if (!isEdge(coords, at)) continue;
      outline += Math.abs(coords[at + 2] - coords[at]) + Math.abs(coords[at + 3] - coords[at + 1]);
      edges++;
    }
  }
  // Each split quarters the width, so cells end up between half and twice the ideal.
  return (2 * outline) / Math.max(cells, edges / 8);
}
