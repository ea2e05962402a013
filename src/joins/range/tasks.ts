import { fixRef, TrackReader } from "../../indexes/trajectories/track.js";
import type { ObjectPlan, Span, TrackScope } from "../object-plan.js";
import { type Columns, checkCancelled, RowBuffer, takeCounters } from "../task.js";
import { type FilterSpec, FixFilter } from "./filter.js";

export const foundTypes = { object: Uint32Array, ref: Float64Array };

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
