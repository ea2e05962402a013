import { convexHull } from "../../geometry/hull.js";
import { FULL_TURN } from "../../geometry/plane.js";
import { chainsPart, LINE, POLYGON, pointPart, type Shape } from "../../geometry/shape.js";
import { distanceM } from "../../geometry/sphere.js";
import { withRoom } from "../../indexes/arrays.js";
import { copyPiece, RunReader } from "../../indexes/trajectories/runs.js";
import type { TrackReader } from "../../indexes/trajectories/track.js";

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

  apartM(a: number, b: number): number {
    return distanceM(this.x[a], this.y[a], this.x[b], this.y[b]);
  }
}

/** A trip or a stay: a track's fixes from `first` to `last`. */
export type Episode = [first: number, last: number];

export function* tripsOf({ timeMs, count }: FlatTrack, maxGapMs: number): Generator<Episode> {
  for (let first = 0, last = 0; first < count; first = ++last) {
    while (last + 1 < count && timeMs[last + 1] - timeMs[last] <= maxGapMs) last++;
    yield [first, last];
  }
}

export function* staysOf(track: FlatTrack, radiusM: number, minDurationMs: number): Generator<Episode> {
  const { timeMs, count } = track;
  for (let first = 0, due = 0; first < count; first++) {
    // A stay must hold the first fix that is late enough, and most tries fail on that one.
    due = Math.max(due, first);
    while (due < count && timeMs[due] - timeMs[first] < minDurationMs) due++;
    if (due === count) return;
    if (track.apartM(first, due) > radiusM) continue;
    let last = first;
    while (last + 1 < count && track.apartM(first, last + 1) <= radiusM) last++;
    if (last < due) continue;
    yield [first, last];
    first = last;
  }
}

export function lengthM(track: FlatTrack, [first, last]: Episode): number {
  let metres = 0;
  for (let fix = first; fix < last; fix++) metres += track.apartM(fix, fix + 1);
  return metres;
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
