import { convexHull } from "../../geometry/hull.js";
import { FULL_TURN } from "../../geometry/plane.js";
import { chainsPart, LINE, POLYGON, pointPart, type Shape } from "../../geometry/shape.js";
import { distanceM, METRES_PER_UNIT } from "../../geometry/sphere.js";
import { withRoom } from "../../indexes/arrays.js";
import { copyPiece, RunReader } from "../../indexes/trajectories/runs.js";
import type { TrackReader } from "../../indexes/trajectories/track.js";
import type { FleetSource } from "../../protocol/sources.js";

/** One object's fixes, side by side. Its columns are reused for the next. */
export class FlatTrack {
  count = 0;
  timeMs = new Float64Array(0);
  x = new Int32Array(0);
  y = new Int32Array(0);
  ref = new Float64Array(0);
  private readonly run = new RunReader();

  /** Takes the `count` fixes that `tracks` last read. */
  load(tracks: TrackReader, count: number): void {
    this.timeMs = withRoom(this.timeMs, count);
    this.x = withRoom(this.x, count);
    this.y = withRoom(this.y, count);
    this.ref = withRoom(this.ref, count);
    this.count = 0;
    for (let i = 0; i < tracks.count; i++) this.count = copyPiece(this.run, tracks.pieces[i], this, this.count);
  }

  /** Latitudes alone mostly tell, which spares the trigonometry. */
  isBeyond(a: number, b: number, radiusM: number): boolean {
    return Math.abs(this.y[a] - this.y[b]) * METRES_PER_UNIT > radiusM + 1 || this.apartM(a, b) > radiusM;
  }

  apartM(a: number, b: number): number {
    return distanceM(this.x[a], this.y[a], this.x[b], this.y[b]);
  }
}

/** A trip or a stay: a track's fixes from `first` to `last`. A stay may last until the fix after those. */
export type Episode = [first: number, last: number, until?: number];

/** The parts of a track that have no longer gap. */
export function* stretchesOf({ timeMs, count }: FlatTrack, maxGapMs: number): Generator<Episode> {
  for (let first = 0, last = 0; first < count; first = ++last) {
    while (last + 1 < count && timeMs[last + 1] - timeMs[last] <= maxGapMs) last++;
    yield [first, last];
  }
}

type StayRule = Pick<Extract<FleetSource, { as: "stays" }>, "radius" | "minDuration" | "splitGap" | "untilNextFix">;
type TripRule = Pick<Extract<FleetSource, { maxGap: number }>, "maxGap" | "minStop" | "stopRadius">;

const STOP_RADIUS_M = 100;

function* staysIn(
  track: FlatTrack,
  [start, end]: Episode,
  { radius, minDuration, untilNextFix }: StayRule,
): Generator<Episode> {
  const [{ timeMs }, beyond] = [track, Number(untilNextFix === true)];
  for (let first = start, due = start; first <= end; first++) {
    // A stay must last until the first fix that is late enough, and most tries fail on that one.
    due = Math.max(due, first);
    while (due <= end && timeMs[due] - timeMs[first] < minDuration) due++;
    if (due > end) return;
    if (track.isBeyond(first, Math.max(first, due - beyond), radius)) continue;
    let last = first;
    while (last < end && track.apartM(first, last + 1) <= radius) last++;
    if (last + beyond < due) continue;
    yield [first, last, Math.min(end, last + beyond)];
    first = last;
  }
}

export function* staysOf(track: FlatTrack, rule: StayRule): Generator<Episode> {
  for (const stretch of stretchesOf(track, rule.splitGap ?? Infinity)) yield* staysIn(track, stretch, rule);
}

function getsBeyond(track: FlatTrack, [first, last]: Episode, radius: number): boolean {
  for (let fix = last; fix > first; fix--) if (track.apartM(first, fix) > radius) return true;
  return false;
}

/** With `minStop`, a piece that stays within `stopRadius` of its start is no trip. */
export function* tripsOf(
  track: FlatTrack,
  { maxGap, minStop, stopRadius = STOP_RADIUS_M }: TripRule,
): Generator<Episode> {
  if (minStop === undefined) return yield* stretchesOf(track, maxGap);
  for (const stretch of stretchesOf(track, maxGap)) {
    const stops = [...staysIn(track, stretch, { radius: stopRadius, minDuration: minStop })];
    const ends = [stretch[0], ...stops.flatMap((stop) => [stop[0], stop[1]]), stretch[1]];
    for (let i = 0; i < ends.length; i += 2)
      if (getsBeyond(track, [ends[i], ends[i + 1]], stopRadius)) yield [ends[i], ends[i + 1]];
  }
}

/** The fixes as x, y pairs, with x continuous over the antimeridian. */
function chainOf({ x, y }: FlatTrack, [first, last]: Episode): number[] {
  const chain = [x[first], y[first]];
  for (let fix = first + 1; fix <= last; fix++) {
    const turns = (x[fix] - chain[chain.length - 2]) / FULL_TURN;
    // A step of exactly half a turn is taken as written.
    const whole =
      Math.abs(x[fix] - x[fix - 1]) === FULL_TURN / 2
        ? (x[fix - 1] - chain[chain.length - 2]) / FULL_TURN
        : Math.round(turns);
    if (x[fix] !== x[fix - 1] || y[fix] !== y[fix - 1]) chain.push(x[fix] - whole * FULL_TURN, y[fix]);
  }
  return chain;
}

/** A line, or a point for a trip that never moves. */
export function tripShape(track: FlatTrack, trip: Episode): Shape {
  const chain = chainOf(track, trip);
  return [chain.length === 2 ? pointPart(chain[0], chain[1]) : chainsPart(LINE, [chain])];
}

export function stayShape(track: FlatTrack, stay: Episode): Shape {
  const hull = convexHull(chainOf(track, stay));
  if (hull.length === 2) return [pointPart(hull[0], hull[1])];
  return [hull.length === 4 ? chainsPart(LINE, [hull]) : chainsPart(POLYGON, [[...hull, hull[0], hull[1]]])];
}
