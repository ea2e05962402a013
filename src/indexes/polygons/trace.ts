import { circleCrossings } from "../../geometry/circle-crossings.js";
import { HALF_TURN, isLeft, isOnEdge, lineNearSquare, orient, unwrapX } from "../../geometry/plane.js";
import { CIRCLE, POLYGON } from "../../geometry/shape.js";
import {
  type Cell,
  CHORD_SQUARED,
  COORDS,
  EMPTY,
  FROM_MS,
  isNode,
  KIND,
  LEAF_END,
  LEAF_ENTRIES,
  LEAF_LOW,
  LEAF_NORMAL,
  LEAF_SET,
  LEAF_WIDTH,
  offsetOf,
  ROOT_CORNER,
  TO_MS,
} from "./arena.js";
import { type GridReader, INTERIOR } from "./reader.js";

/** An object's even motion from one fix to the next. */
export interface Step {
  fromMs: number;
  fromX: number;
  fromY: number;
  toMs: number;
  toX: number;
  toY: number;
}

/** A part of a step that lies in a feature, as shares of the step from 0 to 1. */
export interface Stretch {
  feature: number;
  start: number;
  end: number;
  /** The latest start at which another stretch of the feature goes on from this one. */
  reach: number;
}

/** Where a step meets an edge: at one share, or along it. */
interface Hit {
  part: number;
  edge: number;
  start: number;
  end: number;
  /** Whether the step passes between inside and outside here. */
  flips: boolean;
}

/** Shares this close are one place, computed from two different edges. */
const SAME_SHARE = 1e-9;
/** The `edge` of a hit that stands for being inside at the start. */
const AT_START = -1;

const byPartAndShare = (a: Hit, b: Hit): number => a.part - b.part || a.start - b.start || a.edge - b.edge;
const byFeatureAndShare = (a: Stretch, b: Stretch): number => a.feature - b.feature || a.start - b.start;

const sideTracers = new WeakMap<GridReader, Tracer>();

/** Finds the stretches of a step that lie in fences, by walking only the cells that the step meets. */
export class Tracer {
  private readonly reader: GridReader;
  private hits: Hit[] = [];
  private circles: number[] = [];
  private stretches: Stretch[] = [];
  /** Whether the walk met a fence that begins or ends during the step. */
  private sawChange = false;
  private step: Step = { fromMs: 0, fromX: 0, fromY: 0, toMs: 0, toX: 0, toY: 0 };
  /** The segment being walked. It begins at a fix, and may end past ±180°. */
  private readonly segment = new Float64Array(4);

  constructor(reader: GridReader) {
    this.reader = reader;
  }

  /**
   * The longest stretches, by feature and then in order. With `onlyChanges`, nothing when it is plain
   * that the step stays in the same fences throughout.
   */
  trace(step: Step, onlyChanges: boolean): Stretch[] | undefined {
    const { hasSides } = this.reader;
    if (!this.traceGrid(step, onlyChanges && !hasSides)) return undefined;
    for (const side of hasSides ? this.reader.sidesDuring(step.fromMs, step.toMs) : []) {
      const tracer = sideTracers.get(side) ?? new Tracer(side);
      sideTracers.set(side, tracer);
      tracer.traceGrid(step, false);
      for (const stretch of tracer.stretches) this.stretches.push(stretch);
    }
    return joinStretches(this.stretches);
  }

  /** Fills `stretches` from the reader's own grid, unless it says that nothing changes. */
  private traceGrid(step: Step, onlyChanges: boolean): boolean {
    const { fromX, fromY, toX, toY } = step;
    const firstEpoch = this.reader.epochAt(step.fromMs);
    const lastEpoch = this.reader.epochAt(step.toMs);
    const endX = unwrapX(toX, fromX);
    const isSimple = endX === toX && firstEpoch === lastEpoch;
    this.step = step;
    if (this.stretches.length > 0) this.stretches = [];
    // Over the antimeridian, each side is traced from its own fix as far as ±180°.
    const meridian = endX === toX ? 1 : endX === fromX ? 0.5 : (Math.sign(endX) * HALF_TURN - fromX) / (endX - fromX);
    for (let epoch = firstEpoch; epoch <= lastEpoch; epoch++) {
      this.walkSegment(epoch, fromX, fromY, endX, toY);
      if (onlyChanges && isSimple && this.hits.length === 0 && !this.sawChange) return false;
      this.addStretches(epoch, meridian, false);
      if (endX === toX) continue;
      this.walkSegment(epoch, toX, toY, fromX + toX - endX, fromY);
      this.addStretches(epoch, 1 - meridian, true);
    }
    return true;
  }

  private walkSegment(epoch: number, ax: number, ay: number, bx: number, by: number): void {
    const { segment, reader } = this;
    segment[0] = ax;
    segment[1] = ay;
    segment[2] = bx;
    segment[3] = by;
    if (this.hits.length > 0) this.hits = [];
    if (this.circles.length > 0) this.circles = [];
    this.sawChange = false;
    // Go straight down to the smallest cell that holds both ends.
    const apart = Math.abs(bx) > HALF_TURN ? 32 : 32 - Math.clz32((ax ^ bx) | (ay ^ by));
    let cell = reader.snapshot.roots[epoch];
    if (apart > 30 || !isNode(cell)) this.walk(cell, ROOT_CORNER, ROOT_CORNER, 2 ** 32);
    else {
      let shift = 30;
      cell = reader.words[offsetOf(cell) + ((ay >> 30) + 2) * 4 + (ax >> 30) + 2];
      while (isNode(cell) && shift - 2 >= apart) {
        shift -= 2;
        cell = reader.words[offsetOf(cell) + ((ay >> shift) & 3) * 4 + ((ax >> shift) & 3)];
      }
      if (cell < 0) this.walk(cell, (ax >> shift) << shift, (ay >> shift) << shift, 1 << shift);
    }
    if (this.circles.length > 0) for (const part of new Set(this.circles)) this.meetCircle(part);
  }

  private walk(cell: Cell, west: number, south: number, width: number): void {
    if (!isNode(cell)) {
      if (cell < 0) this.meetLeaf(offsetOf(cell), west, south);
      return;
    }
    const { segment } = this;
    const ax = segment[0];
    const ay = segment[1];
    const bx = segment[2];
    const by = segment[3];
    const size = width / 4;
    const perUnit = 1 / size;
    const firstColumn = quarterAt((Math.min(ax, bx) - west) * perUnit);
    const lastColumn = quarterAt((Math.max(ax, bx) - west) * perUnit);
    const lastRow = quarterAt((Math.max(ay, by) - south) * perUnit);
    for (let row = quarterAt((Math.min(ay, by) - south) * perUnit); row <= lastRow; row++) {
      for (let column = firstColumn; column <= lastColumn; column++) {
        const child = this.reader.words[offsetOf(cell) + row * 4 + column];
        const x = west + column * size;
        const y = south + row * size;
        if (child < 0 && lineNearSquare(ax, ay, bx, by, x, y, size)) this.walk(child, x, y, size);
      }
    }
  }

  private meetLeaf(leaf: number, west: number, south: number): void {
    const { words, doubles } = this.reader;
    const { segment } = this;
    const a = words[leaf + LEAF_NORMAL] >> 16;
    const b = (words[leaf + LEAF_NORMAL] << 16) >> 16;
    const from = a * (segment[0] - west) + b * (segment[1] - south) - words[leaf + LEAF_LOW];
    const to = a * (segment[2] - west) + b * (segment[3] - south) - words[leaf + LEAF_LOW];
    if ((from < 0 && to < 0) || (from > words[leaf + LEAF_WIDTH] && to > words[leaf + LEAF_WIDTH])) return;
    const { fromMs, toMs } = this.step;
    for (let entry = leaf + LEAF_ENTRIES; entry < words[leaf + LEAF_END]; entry += 2 + (words[entry + 1] >> 1)) {
      const part = words[entry];
      const edges = words[entry + 1] >> 1;
      if (doubles[part + FROM_MS] > toMs || doubles[part + TO_MS] < fromMs) continue;
      if (doubles[part + FROM_MS] > fromMs || doubles[part + TO_MS] < toMs) this.sawChange = true;
      if (edges > 0 && doubles[part + KIND] === CIRCLE) this.circles.push(part);
      else for (let i = 0; i < edges; i++) this.meetEdge(part, words[entry + 2 + i]);
    }
  }

  private meetCircle(part: number): void {
    const { doubles } = this.reader;
    const [ax, ay, bx, by] = this.segment;
    const circle = [doubles[part + COORDS], doubles[part + COORDS + 1], doubles[part + CHORD_SQUARED]] as const;
    circleCrossings(circle, [ax, ay, bx, by], (share) => {
      this.hits.push({ part, edge: 0, start: share, end: share, flips: true });
    });
  }

  private meetEdge(part: number, edge: number): void {
    const { doubles } = this.reader;
    const { segment } = this;
    const at = part + COORDS + edge;
    const ax = segment[0];
    const ay = segment[1];
    const bx = segment[2];
    const by = segment[3];
    const px = doubles[at];
    const py = doubles[at + 1];
    const qx = doubles[at + 2];
    const qy = doubles[at + 3];
    const sideP = orient(ax, ay, bx, by, px, py);
    const sideQ = orient(ax, ay, bx, by, qx, qy);
    if (sideP * sideQ > 0) return;
    const sideA = orient(px, py, qx, qy, ax, ay);
    const sideB = orient(px, py, qx, qy, bx, by);
    if (sideA * sideB > 0) return;

    const dx = bx - ax;
    const dy = by - ay;
    if (dx === 0 && dy === 0) {
      if (isOnEdge(px, py, qx, qy, ax, ay)) this.hits.push({ part, edge, start: 0, end: 1, flips: false });
      return;
    }
    const shareP = Math.abs(dx) > Math.abs(dy) ? (px - ax) / dx : (py - ay) / dy;
    const shareQ = Math.abs(dx) > Math.abs(dy) ? (qx - ax) / dx : (qy - ay) / dy;
    if (sideP === 0 && sideQ === 0) {
      const start = Math.max(0, Math.min(shareP, shareQ));
      const end = Math.min(1, Math.max(shareP, shareQ));
      if (start <= end) this.hits.push({ part, edge, start, end, flips: false });
      return;
    }
    // Only a fix that is truly on the edge may have the share 0 or 1.
    const between = Math.max(1e-15, Math.min(1 - 1e-15, sideA / (sideA - sideB)));
    const share = sideA === 0 ? 0 : sideB === 0 ? 1 : sideP === 0 ? shareP : sideQ === 0 ? shareQ : between;
    // The step is what `isLeft` moves aside, so seen from the step the edge moves the other way.
    const flips =
      doubles[part + KIND] === POLYGON &&
      isLeft(sideA, qx - px, qy - py) !== isLeft(sideB, qx - px, qy - py) &&
      isLeft(sideP, -dx, -dy) !== isLeft(sideQ, -dx, -dy);
    this.hits.push({ part, edge, start: share, end: share, flips });
  }

  /** Adds a flip at the start for each part that the segment begins inside. */
  private addStartHits(epoch: number): void {
    const { reader, hits } = this;
    const { words } = reader;
    const x = this.segment[0] | 0;
    const y = this.segment[1] | 0;
    let set = reader.cellAt(epoch, x, y);
    if (set < 0) {
      const leaf = offsetOf(set);
      set = words[leaf + LEAF_SET];
      for (let entry = leaf + LEAF_ENTRIES; entry < words[leaf + LEAF_END]; entry += 2 + (words[entry + 1] >> 1)) {
        if (reader.statusAt(leaf, entry, x, y) & INTERIOR)
          hits.push({ part: words[entry], edge: AT_START, start: 0, end: 0, flips: true });
      }
    }
    for (; set !== EMPTY; set = words[set + 1])
      hits.push({ part: words[set], edge: AT_START, start: 0, end: 0, flips: true });
  }

  /** Turns the hits of the segment just walked, up to the share `limit`, into stretches. */
  private addStretches(epoch: number, limit: number, backwards: boolean): void {
    this.addStartHits(epoch);
    const hits = sortFew(this.hits, byPartAndShare);
    let insideFrom = -1;
    for (let i = 0; i < hits.length; i++) {
      const { part, edge, start, end, flips } = hits[i];
      // An edge that meets several cells along the step is hit in each.
      const isRepeat = i > 0 && hits[i - 1].part === part && hits[i - 1].edge === edge && hits[i - 1].start === start;
      if (!isRepeat) {
        if (!flips) this.addStretch(part, start, end, limit, backwards);
        else if (insideFrom >= 0) this.addStretch(part, insideFrom, start, limit, backwards);
        if (flips) insideFrom = insideFrom >= 0 ? -1 : start;
      }
      if (insideFrom >= 0 && (i + 1 === hits.length || hits[i + 1].part !== part)) {
        this.addStretch(part, insideFrom, 1, limit, backwards);
        insideFrom = -1;
      }
    }
  }

  /** Clips a stretch of the segment to `limit` and to its part's lifespan. */
  private addStretch(part: number, from: number, to: number, limit: number, backwards: boolean): void {
    if (from > limit + SAME_SHARE) return;
    const { doubles } = this.reader;
    const { fromMs, toMs } = this.step;
    const near = Math.min(from, limit);
    const far = Math.min(to, limit);
    const born = (doubles[part + FROM_MS] - fromMs) / (toMs - fromMs);
    const dies = (doubles[part + TO_MS] - fromMs) / (toMs - fromMs);
    const start = Math.max(born, backwards ? 1 - far : near);
    const end = Math.min(dies, backwards ? 1 - near : far);
    if (start > end) return;
    // The next version begins a millisecond after this one ends, and a visit lasts across that.
    const reach = end + SAME_SHARE + (end === dies ? 1 / (toMs - fromMs) : 0);
    this.stretches.push({ feature: this.reader.featureOf(part), start, end, reach });
  }
}

function quarterAt(quarters: number): number {
  return Math.max(0, Math.min(3, quarters | 0));
}

/** Most steps have one or two hits, where the built-in sort costs more to start than to run. */
function sortFew<Item>(items: Item[], compare: (a: Item, b: Item) => number): Item[] {
  if (items.length > 8) return items.sort(compare);
  for (let i = 1; i < items.length; i++) {
    const item = items[i];
    let at = i;
    for (; at > 0 && compare(items[at - 1], item) > 0; at--) items[at] = items[at - 1];
    items[at] = item;
  }
  return items;
}

function joinStretches(stretches: Stretch[]): Stretch[] {
  if (stretches.length < 2) return stretches;
  const joined: Stretch[] = [];
  let last: Stretch | undefined;
  for (const stretch of sortFew(stretches, byFeatureAndShare)) {
    if (last?.feature === stretch.feature && stretch.start <= last.reach) {
      last.end = Math.max(last.end, stretch.end);
      last.reach = Math.max(last.reach, stretch.reach);
    } else {
      last = stretch;
      joined.push(stretch);
    }
  }
  return joined;
}
