import { HALF_TURN } from "../../geometry/plane.js";
import {
  CLEARANCE_BITS,
  type LevelZero,
  MIXED,
  TILE_BITS,
  TILE_CELL,
  TILE_CODES,
} from "../../indexes/polygons/level-zero.js";
import { BLOCK_POINTS, Locator, staysInSet } from "../../indexes/polygons/locator.js";
import type { GridReader } from "../../indexes/polygons/reader.js";
import type { Step } from "../../indexes/polygons/trace.js";
import type { Tracker } from "../../indexes/polygons/tracker.js";
import { RUN_FIXES, rowAtOrAfter, type Slice } from "../../indexes/trajectories/slice.js";
import { type Piece, runBoxAt } from "../../indexes/trajectories/track.js";

/**
 * Feeds a tracker those fixes of a track that may change something, and passes over the rest. It works
 * on a block of fixes in phases, for the reason that `Locator` gives.
 */
export class TrackScanner {
  readonly counters = { runs: 0, runsSettled: 0, fixesTestedExactly: 0 };
  /** The time of the last fix scanned; -Infinity before an object's first. */
  lastMs = -Infinity;
  private lastX = 0;
  private lastY = 0;
  private readonly step: Step = { fromMs: 0.5, fromX: 0, fromY: 0, toMs: 0.5, toX: 0, toY: 0 };
  private readonly grid: GridReader;
  private readonly tracker: Tracker;
  private readonly locator: Locator;
  private readonly tableOf: (epoch: number) => LevelZero;
  /** Steps no longer than this are linear; under the step rule it is negative. */
  private readonly maxGapMs: number;
  /** For each run of the block: the set that holds all of it, or MIXED. */
  private readonly runSets = new Int32Array(BLOCK_POINTS);
  /** For each point in the locator: its row. */
  private readonly rows = new Int32Array(BLOCK_POINTS + 1);
  private readonly changes = new Uint16Array(BLOCK_POINTS + 1);
  private readonly times = new Float64Array(BLOCK_POINTS);
  /** Takes values that are loaded only to have them in the cache. */
  private readonly sink = new Int32Array(1);

  constructor(grid: GridReader, tracker: Tracker, tableOf: (epoch: number) => LevelZero, maxGapMs: number) {
    this.grid = grid;
    this.tracker = tracker;
    this.locator = new Locator(grid);
    this.tableOf = tableOf;
    this.maxGapMs = maxGapMs;
  }

  beginObject(): void {
    this.tracker.reset();
    this.lastMs = -Infinity;
  }

  /** Takes the next fix of the track, without any shortcut. */
  scanFix(slice: Slice, row: number): void {
    const { step, grid } = this;
    step.fromMs = this.lastMs;
    step.fromX = this.lastX;
    step.fromY = this.lastY;
    this.lastMs = step.toMs = slice.baseMs + slice.time[row];
    this.lastX = step.toX = slice.lonE7[row];
    this.lastY = step.toY = slice.latE7[row];
    this.tracker.move(step, grid.cellAt(grid.epochAt(step.toMs), step.toX, step.toY), this.maxGapMs);
  }

  scanPiece(piece: Piece): void {
    const { slice } = piece;
    const { epochFromMs } = this.grid.snapshot;
    for (let start = piece.start, end = start; start < piece.end; start = end) {
      const epoch = epochFromMs.length === 1 ? 0 : this.grid.epochAt(slice.baseMs + slice.time[start]);
      end = Math.min(piece.end, start + BLOCK_POINTS);
      if (epoch + 1 < epochFromMs.length) end = rowAtOrAfter(slice, epochFromMs[epoch + 1], start, end);
      const table = this.tableOf(epoch);
      if (this.maxGapMs < 0) this.scanJumps(piece, start, end, table);
      else this.scanSteps(piece, start, end, table);
    }
    if (piece.start < piece.end) this.lastMs = slice.baseMs + slice.time[piece.end - 1];
  }

  /** Fills `runSets` for the runs that hold the rows start..end, and gives the row at which the first begins. */
  private settleRuns(piece: Piece, start: number, end: number, table: LevelZero): number {
    const { runSets } = this;
    const boxes = piece.slice.runBoxes;
    const firstRow = start - ((start - piece.originRow) % RUN_FIXES);
    const runs = Math.ceil((end - firstRow) / RUN_FIXES);
    for (let run = 0, box = runBoxAt(piece, start); run < runs; run++, box += 4) {
      runSets[run] = table.setOver(boxes[box], boxes[box + 1], boxes[box + 2], boxes[box + 3]);
    }
    this.counters.runs += runs;
    return firstRow;
  }

  private scanJumps(piece: Piece, start: number, end: number, table: LevelZero): void {
    const { locator, changes, times, rows, tracker } = this;
    const { cells } = locator;
    const { words } = this.grid;
    const { time, baseMs } = piece.slice;
    const points = this.gatherJumps(piece.slice, this.settleRuns(piece, start, end, table), start, end, table);
    locator.locate(points, table.shift);

    let count = 0;
    for (let point = 0, before = tracker.set; point < points; point++) {
      const differs = cells[point] ^ before;
      before = cells[point];
      changes[count] = point;
      count += (differs | -differs | before) >>> 31;
    }
    let loaded = 0;
    for (let i = 0; i < count; i++) {
      const cell = cells[changes[i]];
      times[i] = baseMs + time[rows[changes[i]]];
      loaded ^= words[cell & ~(cell >> 31)];
    }
    this.sink[0] = loaded;
    for (let i = 0; i < count; i++) {
      const point = changes[i];
      this.counters.fixesTestedExactly += cells[point] >>> 31;
      tracker.jump(cells[point], times[i], locator.x[point], locator.y[point]);
    }
  }

  /** Hands the locator each fix whose level 0 cell is no set, or another set than the one before it. */
  private gatherJumps({ lonE7, latE7 }: Slice, firstRow: number, start: number, end: number, table: LevelZero): number {
    const { runSets, rows } = this;
    const { x, y, cells } = this.locator;
    const { shift, firstColumn, firstRow: tableRow, columns, entries, tiles } = table;
    const lastColumn = columns - 1;
    const lastLine = table.rows - 1;
    const fineShift = shift - TILE_BITS;
    let points = 0;
    let settled = 0;
    let before = this.tracker.set;
    for (let run = 0, runRow = firstRow; runRow < end; run++, runRow += RUN_FIXES) {
      if (runSets[run] !== MIXED) {
        settled++;
        if (runSets[run] === before) continue;
        rows[points] = Math.max(start, runRow);
        cells[points++] = before = runSets[run];
        continue;
      }
      for (let row = Math.max(start, runRow), last = Math.min(end, runRow + RUN_FIXES); row < last; row++) {
        const lon = lonE7[row];
        const lat = latE7[row];
        // This is `table.cellAt`, with the table's fields held in registers.
        const column = (lon >> shift) - firstColumn;
        const line = (lat >> shift) - tableRow;
        const isWithin = (column | line | (lastColumn - column) | (lastLine - line)) >= 0;
        const tile = isWithin ? entries[(Math.imul(line, columns) + column) | 0] >> CLEARANCE_BITS : 0;
        const codes = tiles[(tile + TILE_CODES + ((lat >> fineShift) & 15)) | 0];
        const cell = tiles[(tile + ((codes >> ((lon >> fineShift) << 1)) & 3)) | 0];
        const differs = cell ^ before;
        x[points] = lon;
        y[points] = lat;
        rows[points] = row;
        cells[points] = before = cell;
        points += (differs | -differs | cell) >>> 31;
      }
    }
    this.counters.runsSettled += settled;
    return points;
  }

  /** The linear rule: only a step that may leave its set is traced. */
  private scanSteps(piece: Piece, start: number, end: number, table: LevelZero): void {
    const { locator, rows, step, tracker } = this;
    const { slice } = piece;
    this.scanFix(slice, start);
    const points = this.gatherSteps(piece, this.settleRuns(piece, start, end, table), start, end, table);
    locator.locate(points, table.shift);
    for (let point = 1; point < points; point++) {
      const row = rows[point];
      if (row !== rows[point - 1] + 1 || staysInSet(locator, point - 1, point)) continue;
      this.counters.fixesTestedExactly++;
      step.fromMs = slice.baseMs + slice.time[row - 1];
      step.fromX = locator.x[point - 1];
      step.fromY = locator.y[point - 1];
      step.toMs = slice.baseMs + slice.time[row];
      step.toX = locator.x[point];
      step.toY = locator.y[point];
      tracker.move(step, locator.cells[point], this.maxGapMs);
    }
    this.lastMs = slice.baseMs + slice.time[end - 1];
    this.lastX = slice.lonE7[end - 1];
    this.lastY = slice.latE7[end - 1];
  }

  /** Hands the locator both ends of every step that neither its run nor the tiles show to stay in one set. */
  private gatherSteps(piece: Piece, firstRow: number, start: number, end: number, table: LevelZero): number {
    const { runSets, rows } = this;
    const { lonE7, latE7, runBoxes } = piece.slice;
    const { x, y, cells } = this.locator;
    let points = 0;
    for (
      let run = 0, runRow = firstRow, box = runBoxAt(piece, start);
      runRow < end;
      run++, runRow += RUN_FIXES, box += 4
    ) {
      // So wide a box may hold a step that goes the other way round the Earth.
      const isSettled = runSets[run] !== MIXED && runBoxes[box + 2] - runBoxes[box] <= HALF_TURN;
      if (isSettled) this.counters.runsSettled++;
      // The step into a settled run still begins outside it.
      for (
        let row = Math.max(start + 1, runRow), last = Math.min(end, runRow + (isSettled ? 1 : RUN_FIXES));
        row < last;
        row++
      ) {
        if (table.isStepInOneSet(lonE7[row - 1], latE7[row - 1], lonE7[row], latE7[row])) continue;
        for (let added = points > 0 && rows[points - 1] === row - 1 ? row : row - 1; added <= row; added++) {
          rows[points] = added;
          x[points] = lonE7[added];
          y[points] = latE7[added];
          cells[points++] = table.tiles[table.tileAt(lonE7[added], latE7[added]) + TILE_CELL];
        }
      }
    }
    return points;
  }
}
