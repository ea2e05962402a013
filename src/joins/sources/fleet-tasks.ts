import { latAt, lonAt, timeAt } from "../../indexes/trajectories/columns.js";
import { copyPiece } from "../../indexes/trajectories/runs.js";
import { fixRef, refRow, refSlice, TrackReader } from "../../indexes/trajectories/track.js";
import type { Span } from "../object-plan.js";
import { type PositionsJob, positionsTask } from "../positions/tasks.js";
import { FixFilter } from "../range/filter.js";
import type { RangeJob } from "../range/tasks.js";
import { checkCancelled } from "../task.js";
import { ItemBuilder, type Items, newPoints } from "./items.js";

interface FixItemsJob extends RangeJob {
  /** Whether each track also takes its fix before the window and its fix after. */
  withMargins: boolean;
}

/** In all of these tasks, an item's owner is its object's rank. */
export function fixItemsTask(job: FixItemsJob): (span: Span) => Items {
  const tracks = new TrackReader(job.slices);
  const filter = new FixFilter(job.filter, job.slices);
  const { run } = filter;
  const { fromMs, toMsExclusive } = job.window;
  function read(rank: number): number {
    const object = job.objects[rank];
    checkCancelled();
    return job.withMargins
      ? tracks.read(object, tracks.timeBefore(object, fromMs), tracks.timeFrom(object, toMsExclusive) + 1)
      : tracks.read(object, fromMs, toMsExclusive);
  }

  /** Counting first spares growing the columns, and copying them. */
  function allFixes(ranks: Uint32Array): Items {
    const items = newPoints(ranks.reduce((sum, rank) => sum + read(rank), 0));
    const into = { timeMs: items.startMs, x: items.lonE7, y: items.latE7, ref: items.ref };
    let at = 0;
    for (const rank of ranks) {
      items.owner.fill(rank, at, at + read(rank));
      for (let i = 0; i < tracks.count; i++) at = copyPiece(run, tracks.pieces[i], into, at);
    }
    return items;
  }

  function passingFixes(ranks: Uint32Array): Items {
    const builder = new ItemBuilder(false);
    for (const rank of ranks) {
      read(rank);
      for (const piece of tracks.pieces.slice(0, tracks.count)) {
        filter.scan(piece, (row) => {
          const i = row - run.row;
          run.unpack();
          builder.addPoint(rank, timeAt(piece.slice, row), run.x[i], run.y[i], fixRef(piece.sliceIndex, row));
          return false;
        });
      }
    }
    return builder.finish();
  }
  return ({ start, end }) => (filter.passesAll ? allFixes : passingFixes)(job.plan.ranks.subarray(start, end));
}

interface PositionItemsJob extends PositionsJob {
  /** Without it, and without `at` or `where`, no slice is read at all. */
  needsProps: boolean;
}

export function positionItemsTask(job: PositionItemsJob): (span: Span) => Items {
  const { latest, slices, objects, window } = job;
  const filter = new FixFilter(job.filter, slices);
  const find = positionsTask(job);
  return (span) => {
    const builder = new ItemBuilder(false);
    if (latest && !job.needsProps && !filter.hasWhere) {
      for (let rank = span.start; rank < span.end; rank++) {
        const [timeMs, x, y] = [latest.timeMs[objects[rank]], latest.lonE7[objects[rank]], latest.latE7[objects[rank]]];
        if (timeMs >= window.fromMs && filter.isInArea(x, y)) builder.addPoint(rank, timeMs, x, y, Number.NaN);
      }
    } else {
      const found = find(span);
      found.ref.forEach((ref, i) => {
        const [slice, row] = [slices[refSlice(ref)], refRow(ref)];
        builder.addPoint(found.object[i], timeAt(slice, row), lonAt(slice, row), latAt(slice, row), ref);
      });
    }
    return builder.finish();
  };
}
