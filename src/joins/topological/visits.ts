import type { Outlines } from "../../indexes/outlines/outlines.js";
import { Buffers } from "../../indexes/polygons/buffers.js";
import type { DatedFeature, FeatureTable } from "../../indexes/polygons/features.js";
import { type FenceConditions, Gate } from "../../indexes/polygons/gate.js";
import type { GridSnapshot } from "../../indexes/polygons/grid.js";
import { levelZeroTables } from "../../indexes/polygons/level-zero.js";
import { GridReader } from "../../indexes/polygons/reader.js";
import { Tracker, type TransitionSink } from "../../indexes/polygons/tracker.js";
import { timeAt } from "../../indexes/trajectories/columns.js";
import { refRow, refSlice, TrackReader } from "../../indexes/trajectories/track.js";
import type { ObjectPlan, TrackScope } from "../object-plan.js";
import { Odometer } from "../reports/odometer.js";
import { FlatTrack, stretchesOf } from "../sources/episodes.js";
import { TrackScanner } from "./scan.js";

export const ENTERED = 1;
export const LEFT = 2;

export interface VisitJob extends TrackScope {
  plan: ObjectPlan;
  grid: GridSnapshot;
  /** Of the wanted fences; absent where fixes are looked up in the grid. */
  outlines: Outlines | undefined;
  /** The rank of each feature number. */
  featureRanks: Uint32Array;
  featureNumbers: Uint32Array;
  wantedFeatures: Uint8Array | undefined;
  /** As `Tracker.move` takes it. */
  maxGapMs: number;
  /** At least `maxGapMs`. */
  splitGapMs: number;
  minDurationMs: number;
  /** Set if distances are wanted. */
  minMoveM: number | undefined;
  /** The flags that a visit must have. */
  required: number;
  /** With `where`, `on` or `buffer`. The lists are by rank, and empty unless they are needed. */
  conditions:
    | (FenceConditions & {
        ids: readonly string[];
        featureIds: readonly string[];
        versions: readonly (readonly DatedFeature[])[];
      })
    | undefined;
}

export interface Visit {
  /** The feature's rank. */
  feature: number;
  startMs: number;
  endMs: number;
  flags: number;
}

/** A visit that belongs further back than this is left to a full sort. */
const FEW_MOVES = 32;
const byStartAndFeature = (a: Visit, b: Visit): number => a.startMs - b.startMs || a.feature - b.feature;

function gateOf({ conditions, featureRanks, featureNumbers }: VisitJob): Gate | undefined {
  if (!conditions) return undefined;
  // A number that is not in use has the rank 0, which is another's.
  const rankOf = (feature: number): number =>
    featureNumbers[featureRanks[feature]] === feature ? featureRanks[feature] : -1;
  const features: FeatureTable = {
    span: featureRanks.length,
    idOf: (feature) => conditions.featureIds[rankOf(feature)],
    versionsAt: (feature) => conditions.versions[rankOf(feature)] ?? [],
  };
  const { buffer } = conditions;
  return new Gate(conditions, features, buffer === undefined ? undefined : new Buffers(buffer, features));
}

/** Finds the visits of one object after another. */
export class VisitFinder implements TransitionSink {
  /** The first `count` are the visits that the last `find` found, in order. They are reused by the next. */
  readonly visits: Visit[] = [];
  count = 0;
  readonly scanner: TrackScanner;
  /** For the visits that the last `find` found, if distances are wanted. */
  readonly odometer: Odometer | undefined;
  private readonly track = new FlatTrack();
  private readonly job: VisitJob;
  private readonly tracks: TrackReader;
  /** For each feature number, the index of its open visit. */
  private readonly open: Uint32Array;

  constructor(job: VisitJob) {
    const grid = new GridReader(job.grid);
    const gate = gateOf(job);
    const tracker = new Tracker(grid, job.featureRanks.length, this, job.wantedFeatures, gate);
    this.job = job;
    this.odometer = job.minMoveM === undefined ? undefined : new Odometer(this.track, job.minMoveM);
    this.tracks = new TrackReader(job.slices);
    const { slices, maxGapMs, outlines, wantedFeatures, plan } = job;
    const tableOf = gate || grid.hasSides || wantedFeatures ? undefined : levelZeroTables(grid, plan.fixes);
    this.scanner = new TrackScanner(grid, tracker, { slices, maxGapMs, outlines, tableOf, gate });
    this.open = new Uint32Array(job.featureRanks.length);
  }

  enter(feature: number, timeMs: number): void {
    if (this.count === this.visits.length) this.visits.push({ feature: 0, startMs: 0.5, endMs: 0.5, flags: 0 });
    this.open[feature] = this.count;
    const visit = this.visits[this.count++];
    visit.feature = this.job.featureRanks[feature];
    visit.startMs = timeMs;
    visit.flags = ENTERED;
  }

  leave(feature: number, timeMs: number): void {
    const visit = this.visits[this.open[feature]];
    visit.endMs = timeMs;
    visit.flags |= LEFT;
  }

  find(rank: number): void {
    const object = this.job.objects[rank];
    const { tracks, track } = this;
    const { window, splitGapMs } = this.job;
    this.count = 0;
    if (splitGapMs < Infinity) track.load(tracks, tracks.read(object, window.fromMs, window.toMsExclusive));
    if (splitGapMs === Infinity || track.count === 0) this.scan(rank, window.fromMs, window.toMsExclusive);
    else {
      for (const [first, last] of stretchesOf(track, splitGapMs)) {
        const toMsExclusive = last + 1 < track.count ? track.timeMs[last] + 1 : window.toMsExclusive;
        this.scan(rank, first > 0 ? track.timeMs[first] : window.fromMs, toMsExclusive);
      }
    }
    if (this.odometer && this.count > 0) {
      const [fromMs, toMs] = [tracks.timeBefore(object, window.fromMs), tracks.timeFrom(object, window.toMsExclusive)];
      track.load(tracks, tracks.read(object, fromMs, toMs + 1));
    }
  }

  /** Adds the visits of some fixes that have no gap to cut at. */
  private scan(rank: number, fromMs: number, toMsExclusive: number): void {
    const object = this.job.objects[rank];
    const { tracks, scanner, count: first } = this;
    const { maxGapMs, splitGapMs } = this.job;
    const hasFixes = tracks.read(object, fromMs, toMsExclusive) > 0;
    if (!hasFixes && maxGapMs < 0) return;

    // Where the first fix is inside, nothing was seen to enter.
    scanner.beginObject(this.job.conditions?.ids[rank] ?? "");
    const beforeMs = tracks.timeBefore(object, fromMs);
    const isCut =
      hasFixes &&
      splitGapMs < Infinity &&
      timeAt(tracks.pieces[0].slice, tracks.pieces[0].start) - beforeMs > splitGapMs;
    if (beforeMs > -Infinity && !isCut) this.scanFound();
    else if (hasFixes) scanner.scanFix(tracks.pieces[0].slice, tracks.pieces[0].start++);
    else return;
    for (let i = first; i < this.count; i++) this.visits[i].flags = 0;

    scanner.scanPieces(tracks.pieces, tracks.count);
    const glidesOn = maxGapMs >= 0 && tracks.timeFrom(object, toMsExclusive) - scanner.last.timeMs() <= maxGapMs;
    if (glidesOn) this.scanFound();
    if (hasFixes || glidesOn) this.clipAndSort(first);
    else this.count = first;
  }

  private scanFound(): void {
    const ref = this.tracks.foundRef;
    this.scanner.scanFix(this.job.slices[refSlice(ref)], refRow(ref));
  }

  private clipAndSort(first: number): void {
    const { visits } = this;
    const { fromMs, toMsExclusive } = this.job.window;
    const { required, minDurationMs } = this.job;
    let kept = first;
    let isSorted = true;
    for (let i = first; i < this.count; i++) {
      const visit = visits[i];
      if ((visit.flags & LEFT) === 0) visit.endMs = this.scanner.last.timeMs();
      if (visit.endMs < fromMs || visit.startMs >= toMsExclusive) continue;
      if (visit.startMs < fromMs) {
        visit.startMs = fromMs;
        visit.flags &= ~ENTERED;
      }
      if (visit.endMs >= toMsExclusive) {
        visit.endMs = toMsExclusive;
        visit.flags &= ~LEFT;
      }
      if ((visit.flags & required) !== required || visit.endMs - visit.startMs < minDurationMs) continue;
      visits[i] = visits[kept];
      // Only the visits that begin within one run can be out of order.
      let at = kept++;
      for (; at > 0 && kept - at <= FEW_MOVES && byStartAndFeature(visits[at - 1], visit) > 0; at--)
        visits[at] = visits[at - 1];
      visits[at] = visit;
      isSorted &&= kept - at <= FEW_MOVES;
    }
    this.count = kept;
    if (!isSorted) for (const [i, visit] of visits.slice(0, kept).sort(byStartAndFeature).entries()) visits[i] = visit;
  }
}
