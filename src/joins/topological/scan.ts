import { HALF_TURN } from "../../geometry/plane.js";
import type { FenceBoxes } from "../../indexes/polygons/fence-boxes.js";
import type { Gate } from "../../indexes/polygons/gate.js";
import { type LevelZero, MIXED } from "../../indexes/polygons/level-zero.js";
import type { GridReader } from "../../indexes/polygons/reader.js";
import type { Step } from "../../indexes/polygons/trace.js";
import { type Tracker, UNSETTLED } from "../../indexes/polygons/tracker.js";
import { latAt, lonAt, timeAt } from "../../indexes/trajectories/columns.js";
import { lowestBit, RunReader } from "../../indexes/trajectories/runs.js";
import type { Slice } from "../../indexes/trajectories/slice.js";
import type { Piece } from "../../indexes/trajectories/track.js";
import { BlockScanner, type ScanCounters } from "./blocks.js";
import { RunFences } from "./run-fences.js";

/** With neither `boxes` nor `tableOf`, every fix goes to the tracker, as it must under a gate and among side grids. */
interface ScanOptions {
  slices: readonly Slice[];
  maxGapMs: number;
  featureSpan: number;
  boxes: FenceBoxes | undefined;
  tableOf: ((epoch: number) => LevelZero) | undefined;
  gate: Gate | undefined;
}

/** The last fix that was scanned. Its time is seldom needed, and is read only then. */
class LastFix {
  slice: Slice | undefined;
  row = 0;
  x = 0;
  y = 0;

  timeMs(): number {
    return this.slice ? timeAt(this.slice, this.row) : -Infinity;
  }
}

/**
 * Tells a tracker how a track passes the fences. A visit can begin or end only in a run whose box meets a fence's outline,
 * so most runs cost one look-up, and of the others only the fixes near a fence are unpacked.
 */
export class TrackScanner {
  readonly last = new LastFix();
  private readonly counted: ScanCounters = { runs: 0, runsSettled: 0, fixesTestedExactly: 0 };
  private readonly step: Step = { fromMs: 0.5, fromX: 0, fromY: 0, toMs: 0.5, toX: 0, toY: 0 };
  private readonly grid: GridReader;
  private readonly tracker: Tracker;
  private readonly gate: Gate | undefined;
  /** Steps no longer than this are linear; under the step rule it is negative. */
  private readonly maxGapMs: number;
  private readonly run = new RunReader();
  private readonly fences: RunFences | undefined;
  /** By feature: the fixes of the run at hand that it covers. `touched` lists those that cover any. */
  private readonly masks: Uint16Array;
  private readonly touched: Int32Array;

  /** It settles most runs at less cost than a search for their fences. */
  private readonly table: LevelZero | undefined;
  private readonly blocks: BlockScanner | undefined;

  constructor(
    grid: GridReader,
    tracker: Tracker,
    { slices, maxGapMs, featureSpan, boxes, tableOf, gate }: ScanOptions,
  ) {
    this.gate = gate;
    this.grid = grid;
    this.tracker = tracker;
    this.table = boxes && grid.snapshot.roots.length === 1 ? tableOf?.(0) : undefined;
    this.blocks = tableOf && !boxes ? new BlockScanner(slices, grid, tracker, tableOf, this.counted) : undefined;
    this.maxGapMs = maxGapMs;
    this.fences = boxes && new RunFences(boxes, grid, this.run);
    this.masks = new Uint16Array(featureSpan);
    this.touched = new Int32Array(this.fences?.found.length ?? 0);
  }

  get counters(): Record<string, number> {
    this.counted.fixesTestedExactly += this.fences?.exactTests ?? 0;
    if (this.fences) this.fences.exactTests = 0;
    return this.counted;
  }

  beginObject(id: string): void {
    this.tracker.reset();
    this.last.slice = undefined;
    if (this.gate) Object.assign(this.gate, { id, to: undefined });
  }

  /** Takes the next fix of the track, without any shortcut. */
  scanFix(slice: Slice, row: number): void {
    this.moveTo(slice, row, lonAt(slice, row), latAt(slice, row));
  }

  /** Takes the next fixes of the track. */
  scanPieces(pieces: readonly Piece[], count: number): void {
    const { blocks, last } = this;
    for (let i = 0; i < count; i++) {
      const piece = pieces[i];
      if (piece.start === piece.end) continue;
      if (blocks) blocks.add(piece);
      else this.scanRuns(piece);
      last.slice = piece.slice;
      last.row = piece.end - 1;
    }
    blocks?.flush();
  }

  private scanRuns(piece: Piece): void {
    const { run, fences, last } = this;
    for (let row = piece.start; row < piece.end; this.counted.runs++) {
      row = run.open(piece, row);
      if (!fences) this.follow(run.all);
      else if (this.maxGapMs < 0) this.scanJumps(fences);
      else this.scanSteps(fences);
      last.slice = piece.slice;
      last.row = row - 1;
    }
  }

  private scanJumps(fences: RunFences): void {
    const { run, masks, touched, tracker } = this;
    const count = fences.find(run.west, run.south, run.east, run.north);
    if (count < 0) {
      this.follow(run.all);
      return;
    }
    let features = 0;
    for (let i = 0; i < count; i++) {
      const mask = fences.fixesIn(fences.found[i]);
      if (mask === 0) continue;
      const feature = fences.featureOf(fences.found[i]);
      if (masks[feature] === 0) touched[features++] = feature;
      masks[feature] |= mask;
    }
    if (features === 0 && tracker.insideCount === 0) {
      this.counted.runsSettled++;
      return;
    }
    for (let i = tracker.insideCount - 1; i >= 0; i--) {
      const feature = tracker.insideAt(i);
      this.report(feature, masks[feature], true);
      masks[feature] = 0;
    }
    for (let i = 0; i < features; i++) {
      if (masks[touched[i]] !== 0) this.report(touched[i], masks[touched[i]], false);
      masks[touched[i]] = 0;
    }
  }

  /** A feature's transitions are at the fixes whose bits differ from those before them. */
  private report(feature: number, mask: number, wasInside: boolean): void {
    const { run } = this;
    for (let left = (mask ^ ((mask << 1) | (+wasInside << run.first))) & run.all; left !== 0; left &= left - 1) {
      const i = lowestBit(left);
      this.tracker.cross(feature, ((mask >> i) & 1) === 1, run.timeAt(i));
    }
  }

  /** The linear rule: only a step that may meet an outline is traced. */
  private scanSteps(fences: RunFences): void {
    const { run, last } = this;
    const west = Math.min(run.west, last.x);
    const east = Math.max(run.east, last.x);
    const south = Math.min(run.south, last.y);
    const north = Math.max(run.north, last.y);
    // So wide a box may hold a step that goes the other way round the Earth.
    let count = east - west > HALF_TURN ? -1 : 0;
    if (count === 0 && (!this.table || this.table.setOver(west, south, east, north) === MIXED))
      count = fences.find(west, south, east, north);
    let steps = count < 0 ? run.all : 0;
    for (let i = 0; i < count; i++) steps |= fences.stepsAcross(fences.found[i], last, steps);
    if (steps === 0) this.counted.runsSettled++;
    else this.follow(steps);
    run.load(1 << (run.end - 1));
    last.x = run.x[run.end - 1];
    last.y = run.y[run.end - 1];
  }

  /** Gives the tracker the steps that lead to some fixes of the run. */
  private follow(mask: number): void {
    const { run, last } = this;
    run.load((mask | (mask >> 1)) & run.all);
    for (let left = mask; left !== 0; left &= left - 1) {
      const i = lowestBit(left);
      if (i > run.first) {
        last.slice = run.slice;
        last.row = run.row + i - 1;
        last.x = run.x[i - 1];
        last.y = run.y[i - 1];
      }
      this.moveTo(run.slice, run.row + i, run.x[i], run.y[i]);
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
    this.counted.fixesTestedExactly++;
    tracker.move(step, cell, this.maxGapMs);
  }
}
