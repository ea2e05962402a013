import { chordSquaredToMetres, metresToChord, toMillimetres } from "../../geometry/sphere.js";
import { writeUnitVector } from "../../geometry/vectors.js";
import { gather, radixOrder, shared, withRoom } from "../../indexes/arrays.js";
import type { Span } from "../object-plan.js";
import type { Items } from "../sources/items.js";
import { cellsOf, GRID_BYTES_PER_POINT, GridWindow, gridPoints, type PointGrid } from "../sources/point-grid.js";
import { checkCancelled, checkResultBytes } from "../task.js";
import type { Neighbours, SearchJob } from "./search.js";

/** A grid with, in its order, each point's unit vector and time. */
export interface VectorGrid extends PointGrid {
  xyz: Float64Array;
  timeMs: Float64Array | undefined;
}

export const VECTOR_GRID_BYTES_PER_POINT = GRID_BYTES_PER_POINT + 32;
const ROW_BYTES = 22;
/** No two points of the unit sphere are further apart. */
const WHOLE_SPHERE = 4.001;
/** Past so many points and ranges for each neighbour, on average, trees are faster. */
const MOST_WORK_PER_NEIGHBOUR = 60;

export function vectorGridTask({ items, apartMs }: { items: Items; apartMs: number }): () => VectorGrid {
  return () => {
    const [grid, xyz] = [gridPoints(items, apartMs), shared(Float64Array, 3 * items.count)];
    const [x, y] = [gather(items.lonE7, grid.item), gather(items.latE7, grid.item)];
    for (let point = 0; point < items.count; point++) writeUnitVector(xyz, 3 * point, x[point], y[point]);
    return { ...grid, xyz, timeMs: apartMs < Infinity ? gather(items.startMs, grid.item) : undefined };
  };
}

export type GridJob = Pick<SearchJob, "left" | "selfOwners" | "k" | "apartMs" | "maxMm" | "boundsMm"> & {
  grid: VectorGrid;
  rightOwners: Uint32Array;
};

/** No point that is so many millimetres away, once rounded, has a greater squared chord. */
function squaredBound(mm: number): number {
  const chord = metresToChord((mm + 0.501) / 1000);
  return Math.min(WHOLE_SPHERE, chord * chord * (1 + 1e-12));
}

/** The fields of `probe`. */
const [X, Y, Z, FROM_MS, TO_MS, REACH, KTH] = [0, 1, 2, 3, 4, 5, 6];

/**
 * Many points against many points. Each left point looks a little further than the one before it had to, and further
 * still if that finds too few. Items are in order of id and start, so their indexes settle ties.
 */
class GridSearch {
  work = 0;
  /** The neighbours of the last search, nearest first. */
  readonly mm: Float64Array;
  readonly item: Uint32Array;
  private readonly job: GridJob;
  private readonly window: GridWindow;
  private readonly growth: number;
  /** Reaches are squared chords. Doubles in an array are never boxed. */
  private readonly probe = Float64Array.of(0, 0, 0, 0, 0, 0, 1e-12);
  /** The points within reach, with their squared chords, and their indexes in about that order. */
  private points = new Int32Array(256);
  private squared = new Float64Array(256);
  private order = new Int32Array(256);
  private buckets = new Int32Array(2 * 256 + 1);

  constructor(job: GridJob) {
    this.job = job;
    this.window = new GridWindow(job.grid);
    this.growth = 1 + 2.4 / Math.sqrt(job.k);
    this.mm = new Float64Array(job.k + 1);
    this.item = new Uint32Array(job.k + 1);
  }

  /** Says how many neighbours a left item has. */
  search(left: number, lonE7: number, latE7: number, timeMs: number): number {
    const { job, probe, window } = this;
    const { k } = job;
    const maxMm = job.boundsMm ? job.boundsMm[left] : job.maxMm;
    const most = maxMm < Infinity ? squaredBound(maxMm) : WHOLE_SPHERE;
    writeUnitVector(probe, X, lonE7, latE7);
    probe[FROM_MS] = timeMs - job.apartMs;
    probe[TO_MS] = timeMs + job.apartMs;
    window.setTimes(probe[FROM_MS], probe[TO_MS]);
    const cosLat = Math.sqrt(probe[X] * probe[X] + probe[Y] * probe[Y]);
    for (let reach = probe[KTH] * this.growth; ; ) {
      reach = Math.min(most, reach);
      const length = window.around(lonE7, latE7, cosLat, Math.sqrt(reach) * (1 + reach / 4));
      probe[REACH] = reach;
      let count = this.scan(length);
      if (job.selfOwners) count = this.dropOwn(count, job.selfOwners[job.left.owner[left]]);
      if (count >= k || reach === most) {
        const found = this.select(count, maxMm);
        const kth = found === k ? squaredBound(this.mm[k - 1]) : most;
        // A point just beyond the reach might tie with the last.
        if (kth <= reach || reach === most) {
          if (found === k) probe[KTH] = probe[KTH] > 4 * kth ? kth : (probe[KTH] + kth) / 2;
          return found;
        }
      }
      reach = window.isEverywhere ? most : reach * Math.max(1.5, (this.growth * k) / (count + 1));
    }
  }

  /** Keeps the points of the window that are within reach, without a branch. */
  private scan(length: number): number {
    const { ranges } = this.window;
    const { xyz, timeMs } = this.job.grid;
    const { probe } = this;
    let total = 0;
    for (let at = 0; at < length; at += 2) total += ranges[at + 1] - ranges[at];
    this.work += total + length;
    if (total >= this.points.length) this.grow(total + 1);
    const { points, squared } = this;
    const x = probe[X];
    const y = probe[Y];
    const z = probe[Z];
    const reach = probe[REACH];
    let count = 0;
    for (let at = 0; at < length; at += 2) {
      for (let point = ranges[at], end = ranges[at + 1]; point < end; point = (point + 1) | 0) {
        const first = Math.imul(point, 3);
        const dx = xyz[first] - x;
        const dy = xyz[(first + 1) | 0] - y;
        const dz = xyz[(first + 2) | 0] - z;
        const apart = dx * dx + dy * dy + dz * dz;
        points[count] = point;
        squared[count] = apart;
        count = (count + +(apart <= reach)) | 0;
      }
    }
    return timeMs ? this.keepTimely(count, timeMs) : count;
  }

  private keepTimely(count: number, timeMs: Float64Array): number {
    const { points, squared, probe } = this;
    let kept = 0;
    for (let i = 0; i < count; i++) {
      const time = timeMs[points[i]];
      points[kept] = points[i];
      squared[kept] = squared[i];
      kept += +(time >= probe[FROM_MS]) & +(time <= probe[TO_MS]);
    }
    return kept;
  }

  private dropOwn(count: number, owner: number): number {
    const { points, squared, job } = this;
    let kept = 0;
    for (let i = 0; i < count; i++) {
      points[kept] = points[i];
      squared[kept] = squared[i];
      kept += +(job.rightOwners[job.grid.item[points[i]]] !== owner);
    }
    return kept;
  }

  /** Squared distances are spread evenly up to the reach, so counting puts them nearly in order. */
  private presort(count: number): void {
    const { squared, order, buckets } = this;
    const size = 2 * count;
    const scale = (size - 1) / this.probe[REACH];
    for (let bucket = 0; bucket <= size; bucket++) buckets[bucket] = 0;
    for (let i = 0; i < count; i++) buckets[((squared[i] * scale) | 0) + 1]++;
    for (let bucket = 1; bucket < size; bucket++) buckets[bucket] += buckets[bucket - 1];
    for (let i = 0; i < count; i++) order[buckets[(squared[i] * scale) | 0]++] = i;
  }

  private select(count: number, maxMm: number): number {
    const { points, squared, order, mm, item } = this;
    const { k, grid } = this.job;
    this.presort(count);
    let found = 0;
    for (let i = 0, bound = WHOLE_SPHERE; i < count; i++) {
      if (squared[order[i]] > bound) continue;
      const apartMm = toMillimetres(chordSquaredToMetres(squared[order[i]]));
      const own = grid.item[points[order[i]]];
      if (apartMm > maxMm) continue;
      let place = found;
      for (; place > 0 && (mm[place - 1] > apartMm || (mm[place - 1] === apartMm && item[place - 1] > own)); place--) {
        mm[place] = mm[place - 1];
        item[place] = item[place - 1];
      }
      mm[place] = apartMm;
      item[place] = own;
      if (found < k && ++found === k) bound = squaredBound(mm[k - 1]);
    }
    return found;
  }

  private grow(length: number): void {
    this.points = withRoom(this.points, length);
    this.squared = new Float64Array(this.points.length);
    this.order = new Int32Array(this.points.length);
    this.buckets = new Int32Array(2 * this.points.length + 1);
  }
}

/** Closes the gaps that left items with under k neighbours leave, and numbers the rows. */
function toRows(
  counts: Uint8Array,
  k: number,
  firstLeft: number,
  right: Uint32Array,
  mm: Float64Array,
): Omit<Neighbours, "counters"> {
  const [left, rank] = [new Uint32Array(mm.length), new Uint32Array(mm.length)];
  let count = 0;
  for (let i = 0; i < counts.length; i++) {
    for (let place = 0; count < i * k && place < counts[i]; place++) {
      right[count + place] = right[i * k + place];
      mm[count + place] = mm[i * k + place];
    }
    for (let place = 0; place < counts[i]; place++) {
      left[count] = firstLeft + i;
      rank[count++] = place + 1;
    }
  }
  return { count, left, forest: new Uint16Array(count), right, rank, mm };
}

/** Gives nothing for a span whose points are too far from the others, or too many at one spot, for a grid to pay. */
export function gridSearchTask(job: GridJob): (span: Span) => Neighbours | undefined {
  const { k, left } = job;
  return ({ start, end }) => {
    checkResultBytes((end - start) * k * ROW_BYTES);
    const [search, order] = [new GridSearch(job), radixOrder(cellsOf(job.grid, left, start, end), end - start)];
    const [right, mm, counts] = [
      new Uint32Array(order.length * k),
      new Float64Array(order.length * k),
      new Uint8Array(order.length),
    ];
    const [x, y] = [left.lonE7, left.latE7].map((column) => gather(column.subarray(start, end), order));
    const timeMs = job.apartMs < Infinity ? gather(left.startMs.subarray(start, end), order) : undefined;
    const spareWork = MOST_WORK_PER_NEIGHBOUR * (k + 4) * order.length;
    for (let at = 0; at < order.length; at++) {
      if (at % 256 === 0) checkCancelled();
      if (search.work > spareWork) return undefined;
      const i = order[at];
      const found = search.search(start + i, x[at], y[at], timeMs ? timeMs[at] : 0);
      counts[i] = found;
      for (let place = 0; place < found; place++) {
        right[i * k + place] = search.item[place];
        mm[i * k + place] = search.mm[place];
      }
    }
    return {
      ...toRows(counts, k, start, right, mm),
      counters: { leftItems: order.length, itemsMeasured: search.work },
    };
  };
}
