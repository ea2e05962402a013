import { type Outlines, outlinesOf } from "../../indexes/outlines/outlines.js";
import { GridReader } from "../../indexes/polygons/reader.js";
import type { Span } from "../object-plan.js";
import { Grouper, type Grouping, type Sums } from "../reports/groups.js";
import { type Columns, checkCancelled, RowBuffer, takeCounters } from "../task.js";
import { codeAt, type VersionCodes } from "./fence-fields.js";
import { VisitFinder, type VisitJob } from "./visits.js";

const visitTypes = {
  object: Uint32Array,
  feature: Uint32Array,
  startMs: Float64Array,
  endMs: Float64Array,
  flags: Uint8Array,
  mm: Float64Array,
};

interface Counted {
  count: number;
  counters: object;
}
export type VisitColumns = Columns<typeof visitTypes> & Counted;

export function outlinesTask({
  grid,
  parts,
  wantedFeatures,
}: Pick<VisitJob, "grid" | "wantedFeatures"> & { parts: Uint32Array }): () => Outlines | undefined {
  const reader = new GridReader(grid);
  return () =>
    outlinesOf(grid, wantedFeatures ? parts.filter((part) => wantedFeatures[reader.featureOf(part)]) : parts);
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
  // Tasks weigh about the same, so the last one's rows tell how many to make room for.
  let expectedRows = 0;
  return (span) => {
    const rows = new RowBuffer(visitTypes, expectedRows);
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
        if (finder.odometer) columns.mm[row] = finder.odometer.begin(visit.startMs, visit.endMs).mmAt(visit.endMs);
      }
    });
    expectedRows = 1.1 * rows.count;
    return { ...rows.finish(), counters };
  };
}

export interface GroupJob extends VisitJob {
  grouping: Grouping;
  /** Absent unless groups depend on the fence. */
  codes: VersionCodes | undefined;
}

export function visitGroupsTask(job: GroupJob): (span: Span) => Sums & Counted {
  const [finder, grouper] = [new VisitFinder(job), new Grouper(job.grouping)];
  return (span) => {
    const counters = eachObject(finder, job, span, (rank) => {
      for (let i = 0; i < finder.count; i++) {
        const { feature, startMs, endMs } = finder.visits[i];
        grouper.add(rank, job.codes ? codeAt(job.codes, feature, startMs) : 0, startMs, endMs, finder.odometer);
      }
    });
    return { ...grouper.take(), counters };
  };
}
