import { type FenceBoxes, indexFenceBoxes } from "../../indexes/polygons/fence-boxes.js";
import { GridReader } from "../../indexes/polygons/reader.js";
import type { Span } from "../object-plan.js";
import { type Columns, checkCancelled, RowBuffer, takeCounters } from "../task.js";
import { VisitFinder, type VisitJob } from "./visits.js";

const visitTypes = {
  object: Uint32Array,
  feature: Uint32Array,
  startMs: Float64Array,
  endMs: Float64Array,
  flags: Uint8Array,
};
const groupTypes = {
  object: Uint32Array,
  feature: Uint32Array,
  visits: Float64Array,
  objects: Uint32Array,
  durationMs: Float64Array,
};

interface Counted {
  count: number;
  counters: object;
}
export type VisitColumns = Columns<typeof visitTypes> & Counted;
export type GroupColumns = Columns<typeof groupTypes> & Counted;

export function fenceBoxesTask({
  grid,
  parts,
  wantedFeatures,
}: Pick<VisitJob, "grid" | "wantedFeatures"> & { parts: Uint32Array }): () => FenceBoxes {
  const reader = new GridReader(grid);
  return () =>
    indexFenceBoxes(grid, wantedFeatures ? parts.filter((part) => wantedFeatures[reader.featureOf(part)]) : parts);
}

/** Finds the visits of each object of a span, and gives what the scan counted. */
function eachObject(finder: VisitFinder, job: VisitJob, span: Span, onVisits: (rank: number) => void): object {
  for (let i = span.start; i < span.end; i++) {
    checkCancelled();
    finder.find(job.plan.ranks[i]);
    if (finder.count > 0) onVisits(job.plan.ranks[i]);
  }
  return takeCounters(finder.scanner.counters);
}

export function visitsTask(job: VisitJob): (span: Span) => VisitColumns {
  const finder = new VisitFinder(job);
  return (span) => {
    const rows = new RowBuffer(visitTypes);
    const counters = eachObject(finder, job, span, (rank) => {
      for (let i = 0; i < finder.count; i++) {
        const visit = finder.visits[i];
        const row = rows.add();
        const { columns } = rows;
        columns.object[row] = rank;
        columns.feature[row] = visit.feature;
        columns.startMs[row] = visit.startMs;
        columns.endMs[row] = visit.endMs;
        columns.flags[row] = visit.flags;
      }
    });
    return { ...rows.finish(), counters };
  };
}

export interface GroupJob extends VisitJob {
  byObject: boolean;
  byFeature: boolean;
}

/** Sums visits by group, one object at a time. Groups by feature alone are partial: the manager adds them up. */
export function visitGroupsTask(job: GroupJob): (span: Span) => GroupColumns {
  const finder = new VisitFinder(job);
  return (span) => {
    const rows = new RowBuffer(groupTypes);
    const rowOf = new Map<number, number>();
    const counters = eachObject(finder, job, span, (rank) => {
      if (job.byObject) rowOf.clear();
      for (const visit of finder.visits.slice(0, finder.count).sort((a, b) => a.feature - b.feature)) {
        const key = job.byFeature ? visit.feature : 0;
        const row = rowOf.get(key) ?? rows.add();
        const { columns } = rows;
        rowOf.set(key, row);
        if (columns.visits[row]++ === 0 || columns.object[row] !== rank) columns.objects[row]++;
        columns.object[row] = rank;
        columns.feature[row] = key;
        columns.durationMs[row] += visit.endMs - visit.startMs;
      }
    });
    return { ...rows.finish(), counters };
  };
}
