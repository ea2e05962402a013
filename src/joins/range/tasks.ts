import type { Latest } from "../../indexes/trajectories/latest.js";
import { latAt, lonAt } from "../../indexes/trajectories/reader.js";
import { fixRef, refRow, refSlice, TrackReader } from "../../indexes/trajectories/track.js";
import type { ObjectPlan, Span, TrackScope } from "../object-plan.js";
import { type Columns, checkCancelled, RowBuffer, takeCounters } from "../task.js";
import { type FilterSpec, FixFilter } from "./filter.js";

const foundTypes = { object: Uint32Array, ref: Float64Array };

/** Fixes by reference, so that props are read only for the rows that someone takes. */
export type FoundFixes = Columns<typeof foundTypes> & { count: number; counters: object };

export interface RangeJob extends TrackScope {
  plan: ObjectPlan;
  filter: FilterSpec;
}

export function fixesTask(job: RangeJob & { onePerObject: boolean }): (span: Span) => FoundFixes {
  const tracks = new TrackReader(job.slices);
  const filter = new FixFilter(job.filter, job.slices);
  return (span) => {
    const rows = new RowBuffer(foundTypes);
    for (const rank of job.plan.ranks.subarray(span.start, span.end)) {
      checkCancelled();
      tracks.read(job.objects[rank], job.window.fromMs, job.window.toMsExclusive);
      for (let i = 0, isDone = false; i < tracks.count && !isDone; i++) {
        const piece = tracks.pieces[i];
        isDone = filter.scan(piece, (fix) => {
          const row = rows.add();
          rows.columns.object[row] = rank;
          rows.columns.ref[row] = fixRef(piece.sliceIndex, fix);
          return job.onePerObject;
        });
      }
    }
    return { ...rows.finish(), counters: takeCounters(filter.counters) };
  };
}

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
      if (!latest && !filter.isInArea(lonAt(job.slices[slice], fix), latAt(job.slices[slice], fix))) continue;
      if (!filter.passesWhere(slice, fix)) continue;
      const row = rows.add();
      rows.columns.object[row] = rank;
      rows.columns.ref[row] = tracks.foundRef;
    }
    return { ...rows.finish(), counters: { objectsPruned: span.end - span.start - rows.count } };
  };
}
