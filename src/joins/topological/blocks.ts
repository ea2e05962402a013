import { type LevelZero, MIXED } from "../../indexes/polygons/level-zero.js";
import { BLOCK_POINTS, block, Locator } from "../../indexes/polygons/locator.js";
import type { GridReader } from "../../indexes/polygons/reader.js";
import type { Tracker } from "../../indexes/polygons/tracker.js";
import { timeAt } from "../../indexes/trajectories/columns.js";
import { RunReader } from "../../indexes/trajectories/runs.js";
import { rowAtOrAfter, type Slice } from "../../indexes/trajectories/slice.js";
import type { Piece } from "../../indexes/trajectories/track.js";

// A thread scans one track at a time, so its scanners share these. As constants they cost the loops no registers.
const { x, y, cells, rows } = block;
const sliceOfPoint = new Int32Array(BLOCK_POINTS);
const unpackedX = new Int32Array(BLOCK_POINTS);
const unpackedY = new Int32Array(BLOCK_POINTS);
/** For each stretch of those places: where it ends, and what turns its indexes into rows. */
const stretchEnds = new Int32Array(BLOCK_POINTS);
const stretchOffsets = new Int32Array(BLOCK_POINTS);
const changes = new Uint16Array(BLOCK_POINTS + 1);
const times = new Float64Array(BLOCK_POINTS);
/** Takes values that are loaded only to have them in the cache. */
const sink = new Int32Array(1);

export interface ScanCounters extends Record<string, number> {
  runs: number;
  runsSettled: number;
  fixesTestedExactly: number;
}

/**
 * The step rule against a whole layer, whose rasters together would not stay in the cache. It feeds a tracker those fixes
 * that may change something, a block at a time and in phases, for the reason that `Locator` gives.
 */
export class BlockScanner {
  private readonly slices: readonly Slice[];
  private readonly grid: GridReader;
  private readonly tracker: Tracker;
  private readonly tableOf: (epoch: number) => LevelZero;
  private readonly counters: ScanCounters;
  private readonly locator: Locator;
  private readonly run = new RunReader();
  /** How many points wait in the block, and the table that they were looked up in. */
  private points = 0;
  private table: LevelZero | undefined;

  constructor(
    slices: readonly Slice[],
    grid: GridReader,
    tracker: Tracker,
    tableOf: (epoch: number) => LevelZero,
    counters: ScanCounters,
  ) {
    this.slices = slices;
    this.grid = grid;
    this.tracker = tracker;
    this.tableOf = tableOf;
    this.counters = counters;
    this.locator = new Locator(grid);
  }

  /** A large fleet's pieces are short, so they share a block, until `flush`. */
  add(piece: Piece): void {
    const { slice } = piece;
    const { epochFromMs } = this.grid.snapshot;
    for (let start = piece.start, end = start; start < piece.end; start = end) {
      const epoch = epochFromMs.length === 1 ? 0 : this.grid.epochAt(timeAt(slice, start));
      end = Math.min(piece.end, start + BLOCK_POINTS);
      if (epoch + 1 < epochFromMs.length) end = rowAtOrAfter(slice, epochFromMs[epoch + 1], start, end);
      const table = this.tableOf(epoch);
      if (table !== this.table || this.points + end - start > BLOCK_POINTS) this.flush();
      this.table = table;
      this.gather(piece, start, end, table);
    }
  }

  /** Locates the block, and tells the tracker of each point that is in a leaf or in another set than the one before it. */
  flush(): void {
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

  /** Of a run that lies in one set, at most the first fix is unpacked. */
  private gather(piece: Piece, start: number, end: number, table: LevelZero): void {
    const { run, counters } = this;
    let count = 0;
    let stretches = 0;
    let before = MIXED;
    for (let row = start, next = row; row < end; row = next, counters.runs++) {
      next = Math.min(end, run.open(piece, row));
      const set = table.setOver(run.west, run.south, run.east, run.north);
      if (set !== MIXED) counters.runsSettled++;
      if (set === MIXED || set !== before) {
        const fixes = set === MIXED ? next - row : 1;
        run.copy(run.first + fixes, unpackedX, unpackedY, count);
        stretchOffsets[stretches] = row - count;
        count += fixes;
        stretchEnds[stretches++] = count;
      }
      before = set;
    }
    const first = this.points;
    const points = table.sift(unpackedX, unpackedY, count, first, first > 0 ? cells[first - 1] : this.tracker.set);
    for (let point = first, stretch = 0; point < points; point++) {
      const at = rows[point];
      while (stretchEnds[stretch] <= at) stretch++;
      x[point] = unpackedX[at];
      y[point] = unpackedY[at];
      rows[point] = at + stretchOffsets[stretch];
      sliceOfPoint[point] = piece.sliceIndex;
    }
    this.points = points;
  }
}
