import { Outline, outlinesApartM } from "../../geometry/outline.js";
import { chordSquaredToMetres, toMillimetres } from "../../geometry/sphere.js";
import { boxesApartSquared, writeUnitVector } from "../../geometry/vectors.js";
import { middleOf } from "../../indexes/kd.js";
import type { Span } from "../object-plan.js";
import { type Items, outlinesOf, shapeAt } from "../sources/items.js";
import { localOrder } from "../sources/local-order.js";
import { type Columns, checkCancelled, RowBuffer, takeCounters } from "../task.js";
import { type Forest, NODE_DOUBLES, NODE_FROM_MS, NODE_TO_MS, type Tree, writeShapeBox } from "./forest.js";
import { Nearest } from "./nearest.js";
import { MOST_QUICK_K, QuickSearch } from "./quick.js";

export interface SearchJob {
  left: Items;
  rights: Items[];
  forests: Forest[];
  /** The rank of each right owner, where owners are not ranks themselves. */
  rankOf: Int32Array | undefined;
  holdsErased: boolean;
  /** With `excludeSelf`: for each left owner, the right owner of the same id. */
  selfOwners: Int32Array | undefined;
  /** With `distinct`: how many right owners there can be. */
  distinctOwners: number | undefined;
  k: number;
  apartMs: number;
  maxMm: number;
  /** In place of `maxMm`: for each left item, the bound that an earlier round has found. */
  boundsMm: Float64Array | undefined;
}

const neighbourTypes = {
  left: Uint32Array,
  forest: Uint16Array,
  right: Uint32Array,
  rank: Uint32Array,
  mm: Float64Array,
};
export type Neighbours = Columns<typeof neighbourTypes> & { count: number; counters: object };

const foundTypes = { forest: Uint16Array, right: Uint32Array, mm: Float64Array };
type Found = RowBuffer<typeof foundTypes>;

/** Finds the neighbours of one left item after another. */
class Searcher {
  readonly counters = { leftItems: 0, settledInFirstRound: 0, partitionsVisited: 0, itemsMeasured: 0 };
  private readonly nearest: Nearest;
  private readonly quick: QuickSearch | undefined;
  private readonly job: SearchJob;
  private readonly rightOutlines: ((item: number) => Outline)[];
  /** The left item: its box in space, then the first and the last time that qualifies. */
  private readonly probe = new Float64Array(8);
  private outline: Outline | undefined;
  private left = 0;
  private selfOwner = -1;
  private candidateCount = 0;
  private forestIndex = 0;
  private forest: Forest;
  private tree: Tree;
  private readonly isPicky: boolean;
  private readonly candidates: number[] = [];

  constructor(job: SearchJob) {
    this.job = job;
    this.nearest = new Nearest(job.k, job.forests, job.rankOf, job.distinctOwners);
    const isQuick =
      job.k <= MOST_QUICK_K &&
      job.distinctOwners === undefined &&
      [job.left, ...job.rights].every(({ shapes }) => !shapes);
    this.quick = isQuick ? new QuickSearch(job.k, this.counters) : undefined;
    this.rightOutlines = job.rights.map(outlinesOf);
    this.forest = job.forests[0];
    this.tree = this.forest.trees[0];
    this.isPicky = job.selfOwners !== undefined || job.distinctOwners !== undefined;
  }

  /** Adds the neighbours of a left item to `found`, nearest first. */
  search(left: number, found: Found): void {
    const { counters, nearest } = this;
    let visited = counters.partitionsVisited;
    this.aimAt(left);
    this.listTrees();
    if (!this.searchQuickly(found)) {
      visited = counters.partitionsVisited;
      this.eachTree(undefined);
      const first = found.count;
      for (let i = 0; i < nearest.count; i++) found.add();
      for (; nearest.count > 0; nearest.pop())
        this.write(found, first + nearest.count - 1, nearest.forest[0], nearest.point[0], nearest.mm[0]);
    }
    counters.leftItems++;
    if (counters.partitionsVisited - visited <= 1) counters.settledInFirstRound++;
  }

  private searchQuickly(found: Found): boolean {
    const { quick, job } = this;
    if (!quick) return false;
    quick.reset(this.nearest.boundSquared);
    this.eachTree(quick);
    if (!quick.rank(this.nearest.boundMm)) return false;
    // An index may be older than an erasure.
    for (let i = 0; job.holdsErased && i < quick.count; i++)
      if (this.nearest.rank(job.forests[quick.forest[i]].owner[quick.point[i]]) < 0) return false;
    for (let i = 0; i < quick.count; i++)
      this.write(found, found.add(), quick.forest[i], quick.point[i], quick.apart[i]);
    return true;
  }

  private write({ columns }: Found, row: number, forest: number, point: number, mm: number): void {
    columns.forest[row] = forest;
    columns.right[row] = this.job.forests[forest].item[point];
    columns.mm[row] = mm;
  }

  /** The first round, in the tree that has most to offer, gives a bound. The second needs only what is within it. */
  private eachTree(quick: QuickSearch | undefined): void {
    for (let i = 0; i < this.candidateCount; i += 2) {
      this.forestIndex = this.candidates[i];
      this.forest = this.job.forests[this.forestIndex];
      this.tree = this.forest.trees[this.candidates[i + 1]];
      const { forest, tree, probe } = this;
      if (quick) quick.searchTree(this.forestIndex, forest, tree, probe, this.selfOwner);
      else if (this.mayHelp(1, boxesApartSquared(probe, 0, forest.nodes, (tree.base + 1) * NODE_DOUBLES)))
        this.descend(1, tree.start, tree.end, 0);
    }
  }

  private aimAt(left: number): void {
    const { probe, job } = this;
    const { lonE7, latE7, startMs, endMs = startMs, owner, shapes } = job.left;
    this.left = left;
    this.outline = shapes && new Outline(shapeAt(job.left, left));
    if (this.outline) writeShapeBox(probe, 0, this.outline);
    else {
      writeUnitVector(probe, 0, lonE7[left], latE7[left]);
      for (let axis = 0; axis < 3; axis++) probe[axis + 3] = probe[axis];
    }
    probe[NODE_FROM_MS] = startMs[left] - job.apartMs;
    probe[NODE_TO_MS] = endMs[left] + job.apartMs;
    this.selfOwner = job.selfOwners ? job.selfOwners[owner[left]] : -1;
    this.nearest.reset(job.boundsMm ? job.boundsMm[left] : job.maxMm);
  }

  /** Fills `candidates` with forest and tree of each tree in the time range, led by the one that has most items in it. */
  private listTrees(): void {
    const { candidates } = this;
    const fromMs = this.probe[NODE_FROM_MS];
    const toMs = this.probe[NODE_TO_MS];
    let count = 0;
    let most = -1;
    for (let forest = 0; forest < this.job.forests.length; forest++) {
      const { trees } = this.job.forests[forest];
      let low = 0;
      for (let high = trees.length; low < high; ) {
        if (trees[middleOf(low, high)].reachMs < fromMs) low = middleOf(low, high) + 1;
        else high = middleOf(low, high);
      }
      for (let index = low; index < trees.length && trees[index].fromMs <= toMs; index++, count += 2) {
        const tree = trees[index];
        const share =
          (Math.min(toMs, tree.reachMs) - Math.max(fromMs, tree.fromMs) + 1) / (tree.reachMs - tree.fromMs + 1);
        const supply = (tree.end - tree.start) * (share >= 0 ? share : 1);
        const place = supply > most ? 0 : count;
        most = Math.max(most, supply);
        candidates[count] = candidates[0] ?? 0;
        candidates[count + 1] = candidates[1] ?? 0;
        candidates[place] = forest;
        candidates[place + 1] = index;
      }
    }
    this.candidateCount = count;
  }

  private mayHelp(node: number, apartSquared: number): boolean {
    const { nearest, forest, probe } = this;
    const own = this.tree.base + node;
    if (apartSquared > nearest.boundSquared) return false;
    if (
      forest.nodes[own * NODE_DOUBLES + NODE_FROM_MS] > probe[NODE_TO_MS] ||
      forest.nodes[own * NODE_DOUBLES + NODE_TO_MS] < probe[NODE_FROM_MS]
    )
      return false;
    // Among thousands of items at one spot, only the first few by id matter.
    if (apartSquared >= nearest.tieSquared && nearest.losesTie(this.forestIndex, forest.firstPoint[own], false))
      return false;
    const owner = this.isPicky ? forest.soleOwner[own] : -1;
    if (owner < 0) return true;
    if (owner === this.selfOwner) return false;
    const leastMm = toMillimetres(chordSquaredToMetres(apartSquared));
    const heldMm = nearest.heldMm(owner);
    return (
      leastMm < heldMm || (leastMm === heldMm && !nearest.losesTie(this.forestIndex, forest.firstPoint[own], true))
    );
  }

  private descend(node: number, start: number, end: number, depth: number): void {
    const { tree, probe } = this;
    if (depth === tree.partitionDepth) this.counters.partitionsVisited++;
    if (depth === tree.depth) {
      if (this.outline || this.forest.itemBoxes) this.measureShapes(start, end);
      else this.measurePoints(start, end);
      return;
    }
    const middle = middleOf(start, end);
    const at = (tree.base + 2 * node) * NODE_DOUBLES;
    const first = boxesApartSquared(probe, 0, this.forest.nodes, at);
    const second = boxesApartSquared(probe, 0, this.forest.nodes, at + NODE_DOUBLES);
    if (second < first && this.mayHelp(2 * node + 1, second)) this.descend(2 * node + 1, middle, end, depth + 1);
    if (this.mayHelp(2 * node, first)) this.descend(2 * node, start, middle, depth + 1);
    if (second >= first && this.mayHelp(2 * node + 1, second)) this.descend(2 * node + 1, middle, end, depth + 1);
  }

  private qualifies(point: number): boolean {
    const { forest, probe } = this;
    if (forest.startMs[point] > probe[NODE_TO_MS] || forest.endMs[point] < probe[NODE_FROM_MS]) return false;
    return forest.owner[point] !== this.selfOwner && this.nearest.rank(forest.owner[point]) >= 0;
  }

  private measurePoints(start: number, end: number): void {
    const { nearest, probe } = this;
    const { xyz } = this.forest;
    const x = probe[0];
    const y = probe[1];
    const z = probe[2];
    this.counters.itemsMeasured += end - start;
    for (let point = start; point < end; point++) {
      const dx = xyz[point * 3] - x;
      const dy = xyz[point * 3 + 1] - y;
      const dz = xyz[point * 3 + 2] - z;
      const squared = dx * dx + dy * dy + dz * dz;
      if (squared <= nearest.boundSquared && this.qualifies(point))
        nearest.offer(toMillimetres(chordSquaredToMetres(squared)), this.forestIndex, point);
    }
  }

  private measureShapes(start: number, end: number): void {
    const { nearest, forest } = this;
    this.outline ??= new Outline(shapeAt(this.job.left, this.left));
    for (let point = start; point < end; point++) {
      const item = forest.item[point];
      if (
        !this.qualifies(point) ||
        (forest.itemBoxes && boxesApartSquared(this.probe, 0, forest.itemBoxes, item * 6) > nearest.boundSquared)
      )
        continue;
      this.counters.itemsMeasured++;
      const apartM = outlinesApartM(
        this.outline,
        this.rightOutlines[this.forestIndex](item),
        (nearest.boundMm + 1) / 1000,
      );
      if (apartM < Infinity) nearest.offer(toMillimetres(apartM), this.forestIndex, point);
    }
  }
}

/** Takes the rows of each left item, which were found in another order, and puts them in order of left item. */
function inLeftOrder(
  found: Found,
  firsts: Uint32Array,
  counts: Uint32Array,
  firstLeft: number,
): Columns<typeof neighbourTypes> {
  const { count, columns } = found;
  const [left, right, rank] = [0, 0, 0].map(() => new Uint32Array(count));
  const forest = new Uint16Array(count);
  const mm = new Float64Array(count);
  for (let i = 0, row = 0; i < counts.length; i++) {
    for (let place = 0; place < counts[i]; place++, row++) {
      left[row] = firstLeft + i;
      forest[row] = columns.forest[firsts[i] + place];
      right[row] = columns.right[firsts[i] + place];
      rank[row] = place + 1;
      mm[row] = columns.mm[firsts[i] + place];
    }
  }
  return { left, forest, right, rank, mm };
}

export function searchTask(job: SearchJob): (span: Span) => Neighbours {
  const searcher = new Searcher(job);
  const found = new RowBuffer(foundTypes);
  return (span) => {
    const order = localOrder(job.left, span, job.apartMs);
    const firsts = new Uint32Array(order.length);
    const counts = new Uint32Array(order.length);
    found.count = 0;
    for (let at = 0; at < order.length; at++) {
      checkCancelled();
      const before = found.count;
      searcher.search(span.start + order[at], found);
      firsts[order[at]] = before;
      counts[order[at]] = found.count - before;
    }
    return {
      ...inLeftOrder(found, firsts, counts, span.start),
      count: found.count,
      counters: takeCounters(searcher.counters),
    };
  };
}
