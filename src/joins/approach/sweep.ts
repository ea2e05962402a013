import { Approach } from "../../geometry/approach.js";
import { chordSquaredToMetres, metresToChord } from "../../geometry/sphere.js";
import { boxesApartSquared } from "../../geometry/vectors.js";
import { middleOf } from "../../indexes/kd.js";
import { checkCancelled, takeCounters } from "../task.js";
import { type Board, offer, type Score, toCm, toMm, UNBOUNDED_CM } from "./board.js";
import type { IntervalJob } from "./intervals.js";
import { LEAF_PIECES, PieceTree } from "./piece-tree.js";
import { Pieces } from "./pieces.js";
import { stepEnd, writePlace } from "./tracks.js";

export interface SweepJob extends IntervalJob {
  board: Board;
  /** The left objects to work on; all of them unless given. */
  wanted: Uint32Array | undefined;
  /** Within one fleet: for each left object, its own rank on the right. */
  selfRanks: Int32Array | undefined;
  /** Both sides are the same objects, so one measurement serves both of a pair. */
  isMutual: boolean;
  maxMm: number;
  top: { h: number; by: Score } | undefined;
}

/** Goes through intervals of time. In each it indexes the right pieces, and measures only pairs that come within a bound. */
class Sweep {
  readonly counters = { intervals: 0, pieces: 0, piecesCompared: 0, pairsMeasured: 0 };
  private readonly job: SweepJob;
  private readonly lefts: Pieces;
  private readonly rights: Pieces;
  private readonly tree: PieceTree;
  /** For each left piece: the chord within which a neighbour mattered when the interval began, or 0 if it had no bound. */
  private readonly reaches: Float64Array;
  private readonly approach = new Approach();
  private capCm = UNBOUNDED_CM;
  /** Whether `top` has given every object a bound, whatever neighbours it has found itself. */
  private hasTopBound = false;
  private piece = 0;
  // 0.5 and not 0, so that V8 stores these as doubles from the start.
  private fromMs = 0.5;
  private toMs = 0.5;
  private reach = 0.5;

  constructor(job: SweepJob) {
    this.job = job;
    this.rights = new Pieces(job.right, job.maxGapMs);
    this.lefts = job.isMutual ? this.rights : new Pieces(job.left, job.maxGapMs, job.wanted);
    this.tree = new PieceTree(this.rights);
    this.reaches = new Float64Array(this.lefts.object.length);
  }

  run(cutsMs: Float64Array): void {
    const { lefts, rights, job } = this;
    for (const pieces of new Set([lefts, rights])) pieces.begin(cutsMs[0], cutsMs[cutsMs.length - 1]);
    for (let interval = 0; interval + 1 < cutsMs.length; interval++) {
      checkCancelled();
      // No distance beyond the h-th best score so far can be part of a winning one.
      const topCm =
        job.top && (interval < 2 || interval % 16 === 0)
          ? (job.board.scoresCm.slice().sort()[job.top.h - 1] ?? UNBOUNDED_CM)
          : UNBOUNDED_CM;
      this.hasTopBound ||= topCm < UNBOUNDED_CM;
      this.capCm = Math.min(this.capCm, topCm, toCm(job.maxMm));
      [this.fromMs, this.toMs] = [cutsMs[interval], cutsMs[interval + 1]];
      lefts.cut(this.fromMs, this.toMs);
      if (lefts.count === 0) continue;
      if (rights !== lefts) rights.cut(this.fromMs, this.toMs);
      this.searchAll();
      this.counters.intervals++;
      this.counters.piecesCompared += this.tree.compared;
      this.tree.compared = 0;
      this.counters.pieces += lefts.count;
    }
  }

  private reachOf(object: number): number {
    return metresToChord(Math.min(this.capCm, this.job.board.boundsCm[object]) / 100 + 0.01);
  }

  private searchAll(): void {
    const { lefts, reaches, job, tree } = this;
    let hasShared = false;
    for (let piece = 0; piece < lefts.count; piece++) {
      // An object still short of k neighbours has no bound yet, and must be free to tighten it as it goes.
      const isBounded = this.hasTopBound || job.board.boundsCm[lefts.object[piece]] < UNBOUNDED_CM;
      reaches[piece] = isBounded ? this.reachOf(lefts.object[piece]) : 0;
      hasShared ||= isBounded && job.isMutual;
    }
    // For a few left pieces, scanning costs less than arranging.
    tree.build(job.isMutual ? reaches : undefined, lefts.count < LEAF_PIECES);
    for (let i = 0; i < lefts.count; i++) {
      this.piece = job.isMutual ? tree.pieceAt(i) : i;
      const reach = reaches[this.piece];
      if (reach === 0) {
        this.reach = this.reachOf(lefts.object[this.piece]);
        this.descend(1, 0, this.rights.count, 0);
      }
      // Within one fleet, the first of a pair measures for both.
      if (hasShared || reach > 0)
        this.measureFound(tree.from(hasShared ? i + 1 : 0, lefts, this.piece, reach), reach, hasShared);
    }
  }

  /** For a piece without a bound: the nearer side first, so that it soon has one. */
  private descend(node: number, start: number, end: number, depth: number): void {
    const { tree, lefts, piece } = this;
    if (depth === tree.depth) {
      for (let first = start; first < end; first += LEAF_PIECES) {
        const count = tree.compare(first, Math.min(end, first + LEAF_PIECES), lefts.motions, piece, this.reach, 0);
        this.measureFound(count, this.reach, false);
        this.reach = this.reachOf(lefts.object[piece]);
      }
      return;
    }
    const middle = middleOf(start, end);
    const first = boxesApartSquared(lefts.boxes, piece * 6, tree.nodes, node * 12);
    const second = boxesApartSquared(lefts.boxes, piece * 6, tree.nodes, node * 12 + 6);
    if (second < first && second <= this.reach * this.reach) this.descend(2 * node + 1, middle, end, depth + 1);
    if (first <= this.reach * this.reach) this.descend(2 * node, start, middle, depth + 1);
    if (second >= first && second <= this.reach * this.reach) this.descend(2 * node + 1, middle, end, depth + 1);
  }

  private measureFound(count: number, reach: number, isForBoth: boolean): void {
    const { tree, rights, reaches } = this;
    const self = this.job.selfRanks?.[this.lefts.object[this.piece]];
    for (let i = 0; i < count; i++) {
      const other = tree.pieceAt(tree.found[i]);
      this.reach = isForBoth ? Math.max(reach, reaches[other]) : reach;
      if (rights.object[other] !== self && this.reach > 0) this.measure(other);
    }
  }

  /** Measures each pair of steps over all the time that they share, so what is found does not depend on the intervals. */
  private measure(other: number): void {
    const { left, right, maxGapMs, board, top, maxMm } = this.job;
    const { approach } = this;
    const a = this.lefts.object[this.piece];
    const b = this.rights.object[other];
    let i = this.lefts.firstFix[this.piece];
    let j = this.rights.firstFix[other];
    this.counters.pairsMeasured++;
    while (
      i < left.starts[a + 1] &&
      j < right.starts[b + 1] &&
      Math.max(left.timeMs[i], right.timeMs[j]) <= this.toMs
    ) {
      const iEnd = stepEnd(left, a, i, maxGapMs);
      const jEnd = stepEnd(right, b, j, maxGapMs);
      const fromMs = Math.max(this.job.fromMs, left.timeMs[i], right.timeMs[j]);
      const toMs = Math.min(this.job.toMs, left.timeMs[iEnd], right.timeMs[jEnd]);
      if (fromMs <= toMs) {
        writePlace(approach.places, 0, left, i, iEnd, fromMs);
        writePlace(approach.places, 2, left, i, iEnd, toMs);
        writePlace(approach.places, 4, right, j, jEnd, fromMs);
        writePlace(approach.places, 6, right, j, jEnd, toMs);
        const microns = approach.measure(this.reach)
          ? Math.round(chordSquaredToMetres(approach.chord ** 2) * 1e6)
          : Number.NaN;
        if (toMm(microns) <= maxMm) {
          const atMs = fromMs + Math.round(approach.share * (toMs - fromMs));
          offer(board, a, b, microns, atMs, top?.by);
          if (this.job.isMutual && toMm(microns) <= board.boundsCm[b] * 10) offer(board, b, a, microns, atMs, top?.by);
        }
      }
      // Move on along whichever has its next fix first.
      const leftNextMs = i + 1 < left.starts[a + 1] ? left.timeMs[i + 1] : Infinity;
      const rightNextMs = j + 1 < right.starts[b + 1] ? right.timeMs[j + 1] : Infinity;
      if (leftNextMs <= rightNextMs) i++;
      if (rightNextMs <= leftNextMs) j++;
    }
  }
}

export function sweepTask(job: SweepJob): (cutsMs: Float64Array) => object {
  const sweep = new Sweep(job);
  return (cutsMs) => {
    sweep.run(cutsMs);
    return takeCounters(sweep.counters);
  };
}
