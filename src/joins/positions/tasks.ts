import { distanceM, toMillimetres } from "../../geometry/sphere.js";
import { latAt, lonAt } from "../../indexes/trajectories/columns.js";
import type { Latest } from "../../indexes/trajectories/latest.js";
import { refRow, refSlice, TrackReader } from "../../indexes/trajectories/track.js";
import type { Span, TrackScope } from "../object-plan.js";
import { type FilterSpec, FixFilter } from "../range/filter.js";
import { type FoundFixes, foundTypes } from "../range/tasks.js";
import { RowBuffer } from "../task.js";

export interface PositionsJob extends TrackScope {
  filter: FilterSpec;
  /** When the present positions are asked for: these rule objects out without a look at any slice. */
  latest: Latest | undefined;
}

/** Each object's last fix in the window, if that fix passes the filter. */
export function positionsTask(job: PositionsJob): (span: Span) => FoundFixes {
  const { latest, window } = job;
  const tracks = new TrackReader(job.slices);
  const filter = new FixFilter(job.filter, job.slices);
  return (span) => {
    const rows = new RowBuffer(foundTypes);
    for (let rank = span.start; rank < span.end; rank++) {
      const object = job.objects[rank];
      if (
        latest &&
        (latest.timeMs[object] < window.fromMs || !filter.isInArea(latest.lonE7[object], latest.latE7[object]))
      )
        continue;
      const timeMs = tracks.timeBefore(object, window.toMsExclusive);
      if (timeMs === -Infinity || timeMs < window.fromMs) continue;
      const [slice, fix] = [refSlice(tracks.foundRef), refRow(tracks.foundRef)];
      if (!latest && !filter.isRowInArea(job.slices[slice], fix)) continue;
      if (!filter.passesWhere(slice, fix)) continue;
      const row = rows.add();
      rows.columns.object[row] = rank;
      rows.columns.ref[row] = tracks.foundRef;
    }
    return { ...rows.finish(), counters: { objectsPruned: span.end - span.start - rows.count } };
  };
}

export interface Nearness {
  x: number;
  y: number;
  k: number;
  maxMm: number;
}

/** The nearest `k` of each span, nearest first. */
export function nearestPositionsTask(
  job: PositionsJob & { near: Nearness },
): (span: Span) => FoundFixes & { mm: Float64Array } {
  const [find, { x, y, k, maxMm }] = [positionsTask(job), job.near];
  return (span) => {
    const { object, ref, counters } = find(span);
    const mm = ref.map((one) => {
      const [slice, row] = [job.slices[refSlice(one)], refRow(one)];
      return toMillimetres(distanceM(x, y, lonAt(slice, row), latAt(slice, row)));
    });
    const mostMm = k < mm.length ? Math.min(maxMm, mm.toSorted()[k - 1]) : maxMm;
    // The sort is stable and objects come in order of id, which decides ties.
    const kept = [...mm.keys()]
      .filter((i) => mm[i] <= mostMm)
      .sort((a, b) => mm[a] - mm[b])
      .slice(0, k);
    return {
      count: kept.length,
      object: Uint32Array.from(kept, (i) => object[i]),
      ref: Float64Array.from(kept, (i) => ref[i]),
      mm: Float64Array.from(kept, (i) => mm[i]),
      counters,
    };
  };
}
