import { HALF_TURN } from "../../geometry/plane.js";
import type { Gate } from "../../indexes/polygons/gate.js";
import { type LevelZero, MIXED } from "../../indexes/polygons/level-zero.js";
import { BLOCK_POINTS, block, Locator, staysInSet } from "../../indexes/polygons/locator.js";
import type { GridReader } from "../../indexes/polygons/reader.js";
import type { Step } from "../../indexes/polygons/trace.js";
import type { Tracker } from "../../indexes/polygons/tracker.js";
import { latAt, lonAt, placesOf, timeAt } from "../../indexes/trajectories/reader.js";
import { RUN_BITS, rowAtOrAfter, type Slice } from "../../indexes/trajectories/slice.js";
import { type Piece, runBoxAt } from "../../indexes/trajectories/track.js";

/** An import is looked up at each use, while this is compiled into the loops. */
const RUN_FIXES = 1 << RUN_BITS;

// A thread scans one track at a time, so its scanners share these. As constants they cost the loops no registers.
const { x, y, cells, rows } = block;
/** For each run under scan: the set that holds all of it, or MIXED. */
const runSets = new Int32Array(BLOCK_POINTS);
const sliceOfPoint = new Int32Array(BLOCK_POINTS);
const changes = new Uint16Array(BLOCK_POINTS + 1);
const times = new Float64Array(BLOCK_POINTS);
/** Takes values that are loaded only to have them in the cache. */
const sink = new Int32Array(1);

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
  private readonly gate: Gate | undefined;
  private readonly locator: Locator;
  private readonly tableOf: (epoch: number) => LevelZero;
  /** Steps no longer than this are linear; under the step rule it is negative. */
  private readonly maxGapMs: number;
  private readonly slices: readonly Slice[];
  /** How many points wait in the block, and the table that they were looked up in. */
  private points = 0;
  private table: LevelZero | undefined;

  constructor(
    slices: readonly Slice[],
    grid: GridReader,
    tracker: Tracker,
    tableOf: (epoch: number) => LevelZero,
    maxGapMs: number,
    gate: Gate | undefined,
  ) {
    this.gate = gate;
    this.slices = slices;
    this.grid = grid;
    this.tracker = tracker;
    this.locator = new Locator(grid);
    this.tableOf = tableOf;
    this.maxGapMs = maxGapMs;
  }

  beginObject(id: string): void {
    this.tracker.reset();
    this.lastMs = -Infinity;
    if (this.gate) Object.assign(this.gate, { id, to: undefined });
  }

  /** Takes the next fix of the track, without any shortcut. */
  scanFix(slice: Slice, row: number): void {
    const { step, grid, gate } = this;
    if (gate) [gate.from, gate.to] = [gate.to, { fixes: slice, row }];
    step.fromMs = this.lastMs;
    step.fromX = this.lastX;
    step.fromY = this.lastY;
    this.lastMs = step.toMs = timeAt(slice, row);
    this.lastX = step.toX = lonAt(slice, row);
    this.lastY = step.toY = latAt(slice, row);
    this.tracker.move(step, grid.cellAt(grid.epochAt(step.toMs), step.toX, step.toY), this.maxGapMs);
  }

  /** Takes the next fixes of the track. A large fleet's pieces are short, so under the step rule they share a block. */
  scanPieces(pieces: readonly Piece[], count: number): void {
    for (let i = 0; i < count; i++) {
      if (!this.gate && !this.grid.hasSides) this.scanPiece(pieces[i]);
      else for (let row = pieces[i].start; row < pieces[i].end; row++) this.scanFix(pieces[i].slice, row);
    }
    this.takeJumps();
    if (count === 0) return;
    const last = pieces[count - 1];
    if (last.start < last.end) this.lastMs = timeAt(last.slice, last.end - 1);
  }

  private scanPiece(piece: Piece): void {
    const { slice } = piece;
    const { epochFromMs } = this.grid.snapshot;
    for (let start = piece.start, end = start; start < piece.end; start = end) {
      const epoch = epochFromMs.length === 1 ? 0 : this.grid.epochAt(timeAt(slice, start));
      end = Math.min(piece.end, start + BLOCK_POINTS);
      if (epoch + 1 < epochFromMs.length) end = rowAtOrAfter(slice, epochFromMs[epoch + 1], start, end);
      const table = this.tableOf(epoch);
      if (this.maxGapMs < 0) this.gatherJumps(piece, start, end, table);
      else this.scanSteps(piece, start, end, table);
    }
  }

  /** Fills `runSets` for the runs that hold the rows start..end, and gives the row at which the first begins. */
  private locateRuns(piece: Piece, start: number, end: number, table: LevelZero): number {
    const boxes = placesOf(piece).runBoxes;
    const firstRow = start - ((start - piece.originRow) % RUN_FIXES);
    const runs = Math.ceil((end - firstRow) / RUN_FIXES);
    for (let run = 0, box = runBoxAt(piece, start); run < runs; run++, box += 4) {
      runSets[run] = table.setOver(boxes[box], boxes[box + 1], boxes[box + 2], boxes[box + 3]);
    }
    this.counters.runs += runs;
    return firstRow;
  }

  /** Adds to the block each fix whose level 0 cell is no set, or another set than the one before it. */
  private gatherJumps(piece: Piece, start: number, end: number, table: LevelZero): void {
    if (table !== this.table || this.points + end - start > BLOCK_POINTS) this.takeJumps();
    this.table = table;
    const { lonE7, latE7 } = placesOf(piece);
    const first = this.points;
    let points = first;
    let settled = 0;
    let before = points > 0 ? cells[points - 1] : this.tracker.set;
    for (let run = 0, row = this.locateRuns(piece, start, end, table); row < end; ) {
      const from = Math.max(start, row);
      const set = runSets[run];
      const firstRun = run;
      for (; row < end && runSets[run] === set; run++) row += RUN_FIXES;
      if (set === MIXED) points = table.sift(lonE7, latE7, from, Math.min(end, row), points, before);
      else {
        settled += run - firstRun;
        if (set === before) continue;
        rows[points] = from;
        cells[points++] = set;
      }
      if (points > 0) before = cells[points - 1];
    }
    for (let point = first; point < points; point++) {
      x[point] = lonE7[rows[point]];
      y[point] = latE7[rows[point]];
      sliceOfPoint[point] = piece.sliceIndex;
    }
    this.points = points;
    this.counters.runsSettled += settled;
  }

  /** Locates the block, and tells the tracker of each point that is in a leaf or in another set than the one before it. */
  private takeJumps(): void {
    const { points, tracker, slices } = this;
    const { words } = this.grid;
    if (!this.table || points === 0) return;
    this.points = 0;
    this.locator.locate(points, this.table.shift);

    let count = 0;
    for (let point = 0, before = tracker.set; point < points; point++) {
      const differs = cells[point] ^ before;
      before = cells[point];
      changes[count] = point;
      count += (differs | -differs | before) >>> 31;
    }
    let loaded = 0;
    for (let i = 0; i < count; i++) {
      const point = changes[i];
      times[i] = timeAt(slices[sliceOfPoint[point]], rows[point]);
      loaded ^= words[cells[point] & ~(cells[point] >> 31)];
    }
    sink[0] = loaded;
    for (let i = 0; i < count; i++) {
      const point = changes[i];
      this.counters.fixesTestedExactly += cells[point] >>> 31;
      tracker.jump(cells[point], times[i], x[point], y[point]);
    }
  }

  /** The linear rule: only a step that may leave its set is traced. */
  private scanSteps(piece: Piece, start: number, end: number, table: LevelZero): void {
    const { locator, step, tracker } = this;
    const { slice } = piece;
    this.scanFix(slice, start);
    const points = this.gatherSteps(piece, this.locateRuns(piece, start, end, table), start, end, table);
    locator.locate(points, table.shift);
    for (let point = 1; point < points; point++) {
      const row = rows[point];
      if (row !== rows[point - 1] + 1 || staysInSet(point - 1, point)) continue;
      this.counters.fixesTestedExactly++;
      step.fromMs = timeAt(slice, row - 1);
      step.fromX = x[point - 1];
      step.fromY = y[point - 1];
      step.toMs = timeAt(slice, row);
      step.toX = x[point];
      step.toY = y[point];
      tracker.move(step, cells[point], this.maxGapMs);
    }
    this.lastMs = timeAt(slice, end - 1);
    this.lastX = lonAt(slice, end - 1);
    this.lastY = latAt(slice, end - 1);
  }

  /** Hands the locator both ends of every step that neither its run nor the tiles show to stay in one set. */
  private gatherSteps(piece: Piece, firstRow: number, start: number, end: number, table: LevelZero): number {
    const { lonE7, latE7, runBoxes } = placesOf(piece);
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
          cells[points++] = table.wholeCellAt(lonE7[added], latE7[added]);
        }
      }
    }
    return points;
  }
}
