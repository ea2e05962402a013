import { refRow, refSlice, TrackReader } from "../../indexes/trajectories/track.js";
import type { FleetSource } from "../../protocol/sources.js";
import type { Span } from "../object-plan.js";
import { FixFilter } from "../range/filter.js";
import type { RangeJob } from "../range/tasks.js";
import { Grouper, type Grouping, type Sums } from "../reports/groups.js";
import { Odometer } from "../reports/odometer.js";
import { checkCancelled } from "../task.js";
import { type Episode, FlatTrack, stayShape, staysOf, tripShape, tripsOf } from "./episodes.js";
import { ItemBuilder, type Items } from "./items.js";

export type EpisodeRule = Extract<FleetSource, { as: "stays" | "trips" | "tripStarts" | "tripEnds" }>;
type EpisodeJob = RangeJob & { rule: EpisodeRule };

/** Finds the trips or the stays of one object after another. */
class EpisodeFinder {
  readonly track = new FlatTrack();
  readonly odometer: Odometer;
  private readonly job: EpisodeJob;
  private readonly tracks: TrackReader;
  private readonly filter: FixFilter;

  constructor(job: EpisodeJob) {
    this.job = job;
    this.tracks = new TrackReader(job.slices);
    this.filter = new FixFilter(job.filter, job.slices);
    this.odometer = new Odometer(this.track, job.rule.as === "stays" ? 0 : job.rule.minMove);
  }

  readonly mmOf = ([first, last]: Episode): number => {
    const { timeMs } = this.track;
    return this.odometer.begin(timeMs[first], timeMs[last]).mmAt(timeMs[last]);
  };

  each({ start, end }: Span, onEpisode: (rank: number, episode: Episode) => void): void {
    const { track, tracks, job } = this;
    const { rule } = job;
    for (const rank of job.plan.ranks.subarray(start, end)) {
      checkCancelled();
      track.load(tracks, tracks.read(job.objects[rank], job.window.fromMs, job.window.toMsExclusive));
      for (const episode of rule.as === "stays" ? staysOf(track, rule) : tripsOf(track, rule))
        if (this.passes(episode)) onEpisode(rank, episode);
    }
  }

  private passes([first, last]: Episode): boolean {
    const { filter, track } = this;
    for (let fix = first; fix <= last; fix++)
      if (
        filter.isInArea(track.x[fix], track.y[fix]) &&
        filter.passesWhere(refSlice(track.ref[fix]), refRow(track.ref[fix]))
      )
        return true;
    return false;
  }
}

/** An item's owner is its object's rank. */
export function episodeItemsTask(job: EpisodeJob): (span: Span) => Items {
  const [{ as }, finder] = [job.rule, new EpisodeFinder(job)];
  const { track } = finder;
  return (span) => {
    const builder = new ItemBuilder(as === "trips" || as === "stays", as === "trips" ? ["fixes", "distance"] : []);
    finder.each(span, (rank, episode) => {
      const { timeMs, x, y, ref } = track;
      const [first, last, until = last] = episode;
      const end = as === "tripEnds" ? last : first;
      if (as === "stays") builder.addShape(rank, timeMs[first], timeMs[until], stayShape(track, episode), ref[first]);
      else if (as !== "trips") builder.addPoint(rank, timeMs[end], x[end], y[end], ref[end]);
      else {
        const derived = { fixes: last - first + 1, distance: finder.mmOf(episode) / 1000 };
        builder.addShape(rank, timeMs[first], timeMs[last], tripShape(track, episode), ref[first], derived);
      }
    });
    return builder.finish();
  };
}

export function episodeGroupsTask(job: EpisodeJob & { grouping: Grouping }): (span: Span) => Sums {
  const [finder, grouper] = [new EpisodeFinder(job), new Grouper(job.grouping)];
  const odometer = job.rule.as === "trips" ? finder.odometer : undefined;
  return (span) => {
    finder.each(span, (rank, [first, last, until = last]) =>
      grouper.add(rank, 0, finder.track.timeMs[first], finder.track.timeMs[until], odometer),
    );
    return grouper.take();
  };
}
