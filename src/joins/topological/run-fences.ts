import { FROM_MS, TO_MS } from "../../indexes/polygons/arena.js";
import * as boxes from "../../indexes/polygons/fence-boxes.js";
import { CLEAR, COVERED, coverAt, coverOver, UNSURE } from "../../indexes/polygons/raster.js";
import type { GridReader } from "../../indexes/polygons/reader.js";
import { lowestBit, type RunReader } from "../../indexes/trajectories/runs.js";

// An import is looked up at each use, while these are compiled into the loops.
const { COARSE_RASTER, FENCE_FEATURE, FENCE_PART, FINE_RASTER, IS_DATED } = boxes;

/** Holds the run at hand against the fences around it, one at a time. A fence goes by its first word in `FenceBoxes`. */
export class RunFences {
  /** What the last `find` found. */
  readonly found = new Int32Array(1024);
  exactTests = 0;
  private readonly index: boxes.FenceBoxes;
  private readonly fences: Int32Array;
  private readonly grid: GridReader;
  private readonly run: RunReader;

  constructor(index: boxes.FenceBoxes, grid: GridReader, run: RunReader) {
    this.index = index;
    this.fences = index.fences;
    this.grid = grid;
    this.run = run;
  }

  /** How many fences meet a box; -1 if they are too many to look for. */
  find(west: number, south: number, east: number, north: number): number {
    return boxes.fencesMeeting(this.index, west, south, east, north, this.found);
  }

  featureOf(fence: number): number {
    return this.fences[fence + FENCE_FEATURE];
  }

  /** The run's fixes that a fence covers. One near its outline may count because another part of its feature does. */
  fixesIn(fence: number): number {
    const { run, fences, grid } = this;
    const west = fences[fence];
    const south = fences[fence + 1];
    const east = fences[fence + 2];
    const north = fences[fence + 3];
    const alive = fences[fence + IS_DATED] ? this.fixesWhileAlive(fence) : run.all;
    const whole = alive === 0 ? CLEAR : this.coverOfRun(fence, run.west, run.south, run.east, run.north);
    if (whole !== UNSURE) return whole === COVERED ? alive : 0;
    const near = alive & run.mayMeet(west, south, east, north, false);
    if (near === 0) return 0;
    run.load(near);
    let mask = 0;
    for (let left = near; left !== 0; left &= left - 1) {
      const i = lowestBit(left);
      const x = run.x[i];
      const y = run.y[i];
      if (x < west || x > east || y < south || y > north) continue;
      let cover = coverAt(grid.words, fences[fence + FINE_RASTER], x, y);
      if (cover >= UNSURE) {
        this.exactTests++;
        const part = fences[fence + FENCE_PART];
        cover = grid.isSmallPolygon(part)
          ? +grid.polygonCovers(part, x, y)
          : +grid.covers(run.timeAt(i), x, y, fences[fence + FENCE_FEATURE]);
      }
      mask |= cover << i;
    }
    return mask;
  }

  /**
   * At least the fixes on the way to which a fence's outline is met, or its life begins or ends. `from` is the fix before
   * the run's first, and `known` has the fixes that need no test any more.
   */
  stepsAcross(fence: number, from: { x: number; y: number; timeMs(): number }, known: number): number {
    const { run, fences, grid } = this;
    let isSteady = true;
    if (fences[fence + IS_DATED]) {
      const [bornMs, diesMs] = [
        grid.doubles[fences[fence + FENCE_PART] + FROM_MS],
        grid.doubles[fences[fence + FENCE_PART] + TO_MS],
      ];
      const [firstMs, lastMs] = [from.timeMs(), run.timeAt(run.end - 1)];
      if (bornMs > lastMs || diesMs < firstMs) return 0;
      isSteady = bornMs <= firstMs && diesMs >= lastMs;
    }
    const west = Math.min(run.west, from.x);
    const south = Math.min(run.south, from.y);
    if (
      isSteady &&
      this.coverOfRun(fence, west, south, Math.max(run.east, from.x), Math.max(run.north, from.y)) !== UNSURE
    )
      return 0;
    const near = ~known & run.mayMeet(fences[fence], fences[fence + 1], fences[fence + 2], fences[fence + 3], true);
    if (!isSteady) return near;
    run.load((near | (near >> 1)) & run.all);
    let mask = 0;
    for (let left = near; left !== 0; left &= left - 1) {
      const i = lowestBit(left);
      const x = i > run.first ? run.x[i - 1] : from.x;
      const y = i > run.first ? run.y[i - 1] : from.y;
      const cover = this.coverOfBox(
        fence,
        FINE_RASTER,
        Math.min(x, run.x[i]),
        Math.min(y, run.y[i]),
        Math.max(x, run.x[i]),
        Math.max(y, run.y[i]),
      );
      if (cover === UNSURE) mask |= 1 << i;
    }
    return mask;
  }

  /** A run that is not much smaller than the fence is seldom clear of its outline, so it is not tried. */
  private coverOfRun(fence: number, west: number, south: number, east: number, north: number): number {
    const { fences } = this;
    const isSmall =
      3 * (east - west) < fences[fence + 2] - fences[fence] &&
      3 * (north - south) < fences[fence + 3] - fences[fence + 1];
    return isSmall ? this.coverOfBox(fence, COARSE_RASTER, west, south, east, north) : UNSURE;
  }

  private coverOfBox(fence: number, raster: number, west: number, south: number, east: number, north: number): number {
    const { fences } = this;
    const left = Math.max(west, fences[fence]);
    const bottom = Math.max(south, fences[fence + 1]);
    const right = Math.min(east, fences[fence + 2]);
    const top = Math.min(north, fences[fence + 3]);
    if (left > right || bottom > top) return CLEAR;
    const cover = coverOver(this.grid.words, fences[fence + raster], left, bottom, right, top);
    return cover === COVERED && (left > west || bottom > south || right < east || top < north) ? UNSURE : cover;
  }

  private fixesWhileAlive(fence: number): number {
    const { run } = this;
    const part = this.fences[fence + FENCE_PART];
    const bornMs = this.grid.doubles[part + FROM_MS];
    const diesMs = this.grid.doubles[part + TO_MS];
    const firstMs = run.timeAt(run.first);
    if (diesMs < firstMs) return 0;
    const lastMs = run.timeAt(run.end - 1);
    if (bornMs > lastMs) return 0;
    if (bornMs <= firstMs && diesMs >= lastMs) return run.all;
    let mask = 0;
    for (let i = run.first; i < run.end; i++) if (run.timeAt(i) >= bornMs && run.timeAt(i) <= diesMs) mask |= 1 << i;
    return mask;
  }
}
