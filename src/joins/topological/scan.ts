import { HALF_TURN } from "../../geometry/plane.js";
import { type Cell, isNode } from "../../indexes/polygons/arena.js";
import { type LevelZero, MIXED } from "../../indexes/polygons/level-zero.js";
import type { GridReader } from "../../indexes/polygons/reader.js";
import type { Step } from "../../indexes/polygons/trace.js";
import type { Tracker } from "../../indexes/polygons/tracker.js";
import { RUN_FIXES, rowAtOrAfter, type Slice } from "../../indexes/trajectories/slice.js";
import { type Piece, runBoxAt, runEnd } from "../../indexes/trajectories/track.js";

/** Feeds a tracker those fixes of a track that may change something, and passes over the rest. */
export class TrackScanner {
  readonly counters = { runs: 0, runsSettled: 0, fixesTestedExactly: 0 };
  /** The time of the last fix scanned; -Infinity before an object's first. */
  lastMs = -Infinity;
  private lastX = 0;
  private lastY = 0;
  private epoch = 0;
  private readonly step: Step = { fromMs: 0.5, fromX: 0, fromY: 0, toMs: 0.5, toX: 0, toY: 0 };
  private readonly grid: GridReader;
  private readonly tracker: Tracker;
  private readonly tableOf: (epoch: number) => LevelZero;
  /** Steps no longer than this are linear; under the step rule it is negative. */
  private readonly maxGapMs: number;

  constructor(grid: GridReader, tracker: Tracker, tableOf: (epoch: number) => LevelZero, maxGapMs: number) {
    this.grid = grid;
    this.tracker = tracker;
    this.tableOf = tableOf;
    this.maxGapMs = maxGapMs;
  }

  beginObject(): void {
    this.tracker.reset();
    this.lastMs = -Infinity;
  }

  /** Takes the next fix of the track, without any shortcut. */
  scanFix(slice: Slice, row: number): void {
    const timeMs = slice.baseMs + slice.time[row];
    this.epoch = this.grid.epochAt(timeMs);
    this.move(this.lastMs, this.lastX, this.lastY, slice, row);
    this.noteLast(slice, row);
  }

  scanPiece(piece: Piece): void {
    const { slice } = piece;
    const { epochFromMs } = this.grid.snapshot;
    for (let start = piece.start, end = start; start < piece.end; start = end) {
      this.epoch = this.grid.epochAt(slice.baseMs + slice.time[start]);
      end =
        this.epoch + 1 < epochFromMs.length
          ? rowAtOrAfter(slice, epochFromMs[this.epoch + 1], start, piece.end)
          : piece.end;
      if (this.maxGapMs < 0) this.scanJumps(piece, start, end, this.tableOf(this.epoch));
      else {
        this.scanFix(slice, start);
        this.scanSteps(piece, start + 1, end, this.tableOf(this.epoch));
      }
      this.noteLast(slice, end - 1);
    }
  }

  private noteLast(slice: Slice, row: number): void {
    this.lastMs = slice.baseMs + slice.time[row];
    this.lastX = slice.lonE7[row];
    this.lastY = slice.latE7[row];
  }

  /** The step rule. A run within the set that the object is already in costs one look-up. */
  private scanJumps(piece: Piece, start: number, end: number, table: LevelZero): void {
    const { tracker, counters } = this;
    const { slice } = piece;
    const boxes = slice.runBoxes;
    let unsettled = 0;
    const firstBox = runBoxAt(piece, start);
    let box = firstBox;
    for (let row = start, next = runEnd(piece, row); row < end; row = next, next += RUN_FIXES, box += 4) {
      if (table.setOver(boxes[box], boxes[box + 1], boxes[box + 2], boxes[box + 3]) === tracker.set) continue;
      unsettled++;
      this.jumpThrough(slice, row, Math.min(next, end), table);
    }
    counters.runs += (box - firstBox) / 4;
    counters.runsSettled += (box - firstBox) / 4 - unsettled;
  }

  private jumpThrough(slice: Slice, start: number, end: number, table: LevelZero): void {
    const { tracker, grid } = this;
    const { lonE7, latE7 } = slice;
    for (let row = start; row < end; row++) {
      const x = lonE7[row];
      const y = latE7[row];
      let cell = table.cellAt(x, y);
      if (cell === tracker.set) continue;
      if (cell < 0) cell = isNode(cell) ? grid.descend(cell, table.shift, x, y) : grid.cellAt(this.epoch, x, y);
      if (cell === tracker.set) continue;
      if (cell < 0) this.counters.fixesTestedExactly++;
      tracker.jump(cell, slice.baseMs + slice.time[row], x, y);
    }
  }

  /** The linear rule, for the steps that end at the rows start..end. */
  private scanSteps(piece: Piece, start: number, end: number, table: LevelZero): void {
    const { tracker, counters } = this;
    const { slice } = piece;
    const { lonE7, latE7, runBoxes: boxes } = slice;
    for (
      let row = start, next = runEnd(piece, row), box = runBoxAt(piece, row);
      row < end;
      row = next, next += RUN_FIXES, box += 4
    ) {
      counters.runs++;
      if (
        setOverBoth(
          table,
          boxes[box],
          boxes[box + 1],
          boxes[box + 2],
          boxes[box + 3],
          lonE7[row - 1],
          latE7[row - 1],
        ) === tracker.set
      ) {
        counters.runsSettled++;
        continue;
      }
      for (let last = Math.min(next, end); row < last; row++) {
        const x = lonE7[row];
        const y = latE7[row];
        if (setOverBoth(table, x, y, x, y, lonE7[row - 1], latE7[row - 1]) === tracker.set) continue;
        counters.fixesTestedExactly++;
        this.move(slice.baseMs + slice.time[row - 1], lonE7[row - 1], latE7[row - 1], slice, row);
      }
    }
  }

  private move(fromMs: number, fromX: number, fromY: number, slice: Slice, row: number): void {
    const { step } = this;
    step.fromMs = fromMs;
    step.fromX = fromX;
    step.fromY = fromY;
    step.toMs = slice.baseMs + slice.time[row];
    step.toX = slice.lonE7[row];
    step.toY = slice.latE7[row];
    this.tracker.move(step, this.grid.cellAt(this.epoch, step.toX, step.toY), this.maxGapMs);
  }
}

/** The one set that holds a box, a point, and every step between them. */
function setOverBoth(
  table: LevelZero,
  west: number,
  south: number,
  east: number,
  north: number,
  x: number,
  y: number,
): Cell {
  const left = Math.min(west, x);
  const right = Math.max(east, x);
  // So wide a box may hold a step that goes the other way round the Earth.
  return right - left > HALF_TURN ? MIXED : table.setOver(left, Math.min(south, y), right, Math.max(north, y));
}
