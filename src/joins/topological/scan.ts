import { HALF_TURN } from "../../geometry/plane.js";
import type { Outlines } from "../../indexes/outlines/outlines.js";
import type { Gate } from "../../indexes/polygons/gate.js";
import { type LevelZero, MIXED } from "../../indexes/polygons/level-zero.js";
import type { GridReader } from "../../indexes/polygons/reader.js";
import type { Step } from "../../indexes/polygons/trace.js";
import { type Tracker, UNSETTLED } from "../../indexes/polygons/tracker.js";
import { latAt, lonAt, timeAt } from "../../indexes/trajectories/columns.js";
import { RUN_BITS, RUN_FIXES } from "../../indexes/trajectories/packed/bits.js";
import { RunReader } from "../../indexes/trajectories/runs.js";
import type { Slice } from "../../indexes/trajectories/slice.js";
import { runStartOf, stageRuns } from "../../indexes/trajectories/stage.js";
import type { Piece } from "../../indexes/trajectories/track.js";
import { BlockScanner, type ScanCounters } from "./blocks.js";
import * as findings from "./findings.js";
import { Kernel } from "./kernel.js";

// An import is looked up at each use, while these are compiled into the loops.
const { UNDECIDED } = findings;
const [FOUND_FIX, FOUND_FEATURE, FOUND_WORDS] = [findings.FOUND_FIX, findings.FOUND_FEATURE, findings.FOUND_BYTES].map(
  (bytes) => bytes >> 2,
);
/** Where the outlines leave more than this many fixes of each run undecided, the grid does better by itself. */
const [MOST_UNDECIDED_PER_RUN, TRIAL_RUNS] = [4, 1000];

/** With neither `outlines` nor `tableOf`, every fix goes to the tracker, as it must under a gate and among side grids. */
interface ScanOptions {
  slices: readonly Slice[];
  maxGapMs: number;
  outlines: Outlines | undefined;
  tableOf: ((epoch: number) => LevelZero) | undefined;
  gate: Gate | undefined;
}

/** The last fix that was scanned. Its time is seldom needed, and is read only then. */
class LastFix {
  slice: Slice | undefined;
  row = 0;
  x = 0;
  y = 0;

  locate(): void {
    this.x = lonAt(this.slice as Slice, this.row);
    this.y = latAt(this.slice as Slice, this.row);
  }

  timeMs(): number {
    return this.slice ? timeAt(this.slice, this.row) : -Infinity;
  }
}

/** Tells a tracker how a track passes the fences, by the quickest means that the query allows. */
export class TrackScanner {
  readonly last = new LastFix();
  readonly counters: ScanCounters = { runs: 0, runsSettled: 0, fixesTestedExactly: 0 };
  private readonly step: Step = { fromMs: 0.5, fromX: 0, fromY: 0, toMs: 0.5, toX: 0, toY: 0 };
  private readonly grid: GridReader;
  private readonly tracker: Tracker;
  private readonly gate: Gate | undefined;
  /** Steps no longer than this are linear; under the step rule it is negative. */
  private readonly maxGapMs: number;
  private readonly run = new RunReader();
  private outlines: Outlines | undefined;
  private undecidedAllowed = MOST_UNDECIDED_PER_RUN * TRIAL_RUNS;
  private readonly tableOf: ScanOptions["tableOf"];
  private readonly blocks: BlockScanner | undefined;

  constructor(grid: GridReader, tracker: Tracker, { slices, maxGapMs, outlines, tableOf, gate }: ScanOptions) {
    this.gate = gate;
    this.grid = grid;
    this.tracker = tracker;
    this.maxGapMs = maxGapMs;
    this.outlines = outlines;
    this.tableOf = grid.snapshot.roots.length === 1 ? tableOf : undefined;
    this.blocks = tableOf && maxGapMs < 0 ? new BlockScanner(slices, grid, tracker, tableOf, this.counters) : undefined;
  }

  beginObject(id: string): void {
    if (this.blocks && this.undecidedAllowed < 0) this.outlines = undefined;
    this.tracker.reset();
    this.last.slice = undefined;
    if (this.gate) Object.assign(this.gate, { id, to: undefined });
  }

  /** Takes the next fix of the track, without any shortcut. */
  scanFix(slice: Slice, row: number): void {
    this.moveTo(slice, row, lonAt(slice, row), latAt(slice, row));
  }

  /** Takes the next fixes of a track that has had its first. */
  scanPieces(pieces: readonly Piece[], count: number): void {
    const { blocks, last, outlines } = this;
    const kernel = outlines && Kernel.holding(outlines);
    kernel?.code.begin(last.x, last.y);
    for (let i = 0; i < count; i++) {
      const piece = pieces[i];
      if (piece.start === piece.end) continue;
      if (kernel) this.scanOutlines(kernel, piece);
      else if (blocks) blocks.add(piece);
      else this.scanRuns(piece);
      last.slice = piece.slice;
      last.row = piece.end - 1;
    }
    blocks?.flush();
    if (kernel && this.maxGapMs >= 0) last.locate();
  }

  private scanOutlines(kernel: Kernel, piece: Piece): void {
    const { counters, last } = this;
    const { code } = kernel;
    for (let row = piece.start; row < piece.end; ) {
      const origin = runStartOf(piece, row);
      const end = stageRuns(piece, origin, kernel);
      const runs = (end - origin + RUN_FIXES - 1) >> RUN_BITS;
      if (this.outlines?.hasDates) {
        kernel.doubles[kernel.timesAt] = row === piece.start ? last.timeMs() : timeAt(piece.slice, row - 1);
        for (let run = 1; run <= runs; run++)
          kernel.doubles[kernel.timesAt + run] = timeAt(piece.slice, Math.min(end, origin + run * RUN_FIXES) - 1);
      }
      while (row < end) {
        row = origin + code.scan(row - origin, end - origin, this.maxGapMs >= 0);
        counters.runsSettled += code.runsSettled();
        this.takeFindings(kernel, piece, origin);
      }
      counters.runs += runs;
      this.undecidedAllowed += MOST_UNDECIDED_PER_RUN * runs;
    }
  }

  private takeFindings({ words, doubles, findingsAt, code }: Kernel, { slice, start }: Piece, origin: number): void {
    const { last, maxGapMs, tracker } = this;
    let doneRow = -1;
    let timedRow = -1;
    let fromMs = 0.5;
    let toMs = 0.5;
    for (let at = findingsAt, end = at + FOUND_WORDS * code.findingCount(); at < end; at += FOUND_WORDS) {
      const row = origin + words[at + FOUND_FIX];
      const feature = words[at + FOUND_FEATURE];
      if (row === doneRow) continue;
      if (row !== timedRow && feature !== UNDECIDED) {
        timedRow = row;
        toMs = timeAt(slice, row);
        fromMs = maxGapMs < 0 ? toMs : row === start ? last.timeMs() : timeAt(slice, row - 1);
      }
      if (feature !== UNDECIDED && (maxGapMs < 0 || toMs - fromMs <= maxGapMs)) {
        tracker.cross(feature, fromMs + Math.round(doubles[at >> 1] * (toMs - fromMs)));
        continue;
      }
      if (row > start) {
        last.slice = slice;
        last.row = row - 1;
      }
      if (maxGapMs >= 0) last.locate();
      this.scanFix(slice, row);
      doneRow = row;
      this.undecidedAllowed--;
    }
  }

  /** Gives the tracker every step, except in a run that the table shows to lie in one set. */
  private scanRuns(piece: Piece): void {
    const { run, last, counters } = this;
    const table = this.tableOf?.(0);
    for (let row = piece.start; row < piece.end; counters.runs++) {
      row = run.open(piece, row);
      run.unpack();
      const west = Math.min(run.west, last.x);
      const east = Math.max(run.east, last.x);
      // So wide a box may hold a step that goes the other way round the Earth.
      const isNarrow = east - west <= HALF_TURN;
      const set = isNarrow && table?.setOver(west, Math.min(run.south, last.y), east, Math.max(run.north, last.y));
      if (typeof set !== "number" || set === MIXED) {
        for (let i = run.first; i < run.end; i++) this.moveTo(run.slice, run.row + i, run.x[i], run.y[i]);
        continue;
      }
      counters.runsSettled++;
      last.slice = run.slice;
      last.row = row - 1;
      last.x = run.x[run.end - 1];
      last.y = run.y[run.end - 1];
    }
  }

  private moveTo(slice: Slice, row: number, x: number, y: number): void {
    const { step, grid, gate, last, tracker } = this;
    if (gate) [gate.from, gate.to] = [gate.to, { fixes: slice, row }];
    step.fromMs = this.maxGapMs < 0 ? -Infinity : last.timeMs();
    step.fromX = last.x;
    step.fromY = last.y;
    step.toMs = timeAt(slice, row);
    last.x = step.toX = x;
    last.y = step.toY = y;
    last.slice = slice;
    last.row = row;
    // A traced step needs no cell.
    const isTraced = step.toMs - step.fromMs <= this.maxGapMs && !gate;
    const cell = isTraced ? UNSETTLED : grid.cellAt(grid.epochAt(step.toMs), x, y);
    if (cell === tracker.set && this.maxGapMs < 0 && !gate) return;
    this.counters.fixesTestedExactly++;
    tracker.move(step, cell, this.maxGapMs);
  }
}
