// Points against points that are near in both space and time.
import { HALF_TURN } from "../../geometry/plane.js";
import { distanceM, EARTH_RADIUS_M, RADIANS_PER_UNIT } from "../../geometry/sphere.js";
import { gather, radixOrder } from "../../indexes/arrays.js";
import type { Span } from "../object-plan.js";
import type { Items } from "../sources/items.js";
import { cellsOf, GRID_BYTES_PER_POINT, GridWindow, gridPoints, type PointGrid } from "../sources/point-grid.js";
import { checkCancelled } from "../task.js";
import { type Conditions, Matcher, NO_MATCH } from "./matcher.js";
import { type Pairs, sinkFor, type Tallies } from "./sinks.js";

/** A grid with, in its order, each point's place and time. */
export interface NearGrid extends PointGrid {
  lonE7: Int32Array;
  latE7: Int32Array;
  timeMs: Float64Array;
}

export const NEAR_GRID_BYTES_PER_POINT = GRID_BYTES_PER_POINT + 16;

export function nearGridTask({ items, apartMs }: { items: Items; apartMs: number }): () => NearGrid {
  return () => {
    const grid = gridPoints(items, apartMs);
    const [lonE7, latE7] = [gather(items.lonE7, grid.item), gather(items.latE7, grid.item)];
    return { ...grid, lonE7, latE7, timeMs: gather(items.startMs, grid.item) };
  };
}

interface NearJob extends Conditions {
  grid: NearGrid;
  metres: number;
  apartMs: number;
  values: Float64Array[] | undefined;
}

export async function probeNearTask(job: NearJob): Promise<(span: Span) => Pairs | Tallies> {
  const { grid, left, apartMs } = job;
  const { lonE7, latE7, timeMs, item } = grid;
  const [matcher, window] = [await Matcher.of(job), new GridWindow(grid)];
  const angle = (job.metres + 0.001) / EARTH_RADIUS_M;
  const reach = angle / RADIANS_PER_UNIT + 2;
  const hasOthers = job.on.length > 0 || job.selfOwners !== undefined;
  return ({ start, end }) => {
    const sink = sinkFor(job.values, { start, end });
    const order = radixOrder(cellsOf(grid, left, start, end), end - start);
    const [xs, ys] = [left.lonE7, left.latE7].map((column) => gather(column.subarray(start, end), order));
    const times = gather(left.startMs.subarray(start, end), order);
    for (let at = 0; at < order.length; at++) {
      if (at % 64 === 0) checkCancelled();
      const x = xs[at];
      const y = ys[at];
      const time = times[at];
      const cosLat = Math.cos(y * RADIANS_PER_UNIT);
      // Away from the poles and ±180°, no match is further in the plane of the narrowest latitude within reach.
      const isFlat = 100 * angle < cosLat && Math.abs(x) + (2 * reach) / cosLat < HALF_TURN;
      const flat = isFlat ? cosLat - angle : 0;
      window.setTimes(time - apartMs, time + apartMs);
      const length = window.around(x, y, cosLat, angle);
      for (let i = 0, { ranges } = window; i < length; i += 2) {
        for (let point = ranges[i], last = ranges[i + 1]; point < last; point++) {
          const dx = (lonE7[point] - x) * flat;
          const dy = latE7[point] - y;
          if (!(+(dx * dx + dy * dy <= 1.001 * reach * reach) & +(Math.abs(timeMs[point] - time) <= apartMs))) continue;
          if (hasOthers && !matcher.passesOthers(start + order[at], item[point])) continue;
          const mm =
            dy === 0 && lonE7[point] === x ? 0 : matcher.withinReach(distanceM(x, y, lonE7[point], latE7[point]));
          if (mm !== NO_MATCH) sink.add(start + order[at], item[point], mm);
        }
      }
    }
    return sink.finish();
  };
}
