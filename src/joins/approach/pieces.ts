import { sagOf, writeUnitVector } from "../../geometry/vectors.js";
import { fixAtOrBefore, stepEnd, type Tracks, writePlace } from "./tracks.js";

/** A piece's motion in `motions`: where it begins in space, where it ends, and how far the object strays from that. */
export const MOTION_DOUBLES = 7;
export const STRAY = 6;

const places = new Float64Array(4);
const vertex = new Float64Array(3);

/** What each object does in one interval of time, as one even motion through space and a bound on its error. */
export class Pieces {
  count = 0;
  readonly object: Uint32Array;
  /** The object's last fix at or before the interval, or its first. */
  readonly firstFix: Uint32Array;
  readonly motions: Float64Array;
  readonly boxes: Float64Array;
  readonly tracks: Tracks;
  private readonly maxGapMs: number;
  private readonly wanted: Uint32Array | undefined;
  /** The objects that have fixes on both sides of, or in, the time at hand, and where each has got to. */
  private active: number[] = [];
  private cursors: number[] = [];
  /** By object: x and y of the last place that was made a vector, and that vector. */
  private readonly lastPlaces: Float64Array;

  constructor(tracks: Tracks, maxGapMs: number, wanted?: Uint32Array) {
    const capacity = wanted?.length ?? tracks.starts.length - 1;
    this.tracks = tracks;
    this.maxGapMs = maxGapMs;
    this.wanted = wanted;
    this.lastPlaces = new Float64Array(5 * tracks.starts.length).fill(Number.NaN);
    this.object = new Uint32Array(capacity);
    this.firstFix = new Uint32Array(capacity);
    this.motions = new Float64Array(capacity * MOTION_DOUBLES);
    this.boxes = new Float64Array(capacity * 6);
  }

  /** Prepares for intervals that follow each other within a range. */
  begin(fromMs: number, toMs: number): void {
    const { starts, timeMs } = this.tracks;
    const objects = Array.from(this.wanted ?? this.object.keys());
    this.active = objects.filter(
      (object) =>
        starts[object] < starts[object + 1] &&
        timeMs[starts[object]] <= toMs &&
        timeMs[starts[object + 1] - 1] >= fromMs,
    );
    this.cursors = this.active.map((object) => fixAtOrBefore(this.tracks, object, fromMs));
  }

  cut(fromMs: number, toMs: number): void {
    const { tracks, active, cursors } = this;
    const { starts, timeMs } = tracks;
    this.count = 0;
    for (let i = 0; i < active.length; i++) {
      const object = active[i];
      const lastFix = starts[object + 1] - 1;
      while (cursors[i] < lastFix && timeMs[cursors[i] + 1] <= fromMs) cursors[i]++;
      let fix = cursors[i];
      if (timeMs[fix] < fromMs && stepEnd(tracks, object, fix, this.maxGapMs) === fix) fix++;
      if (fix > lastFix || timeMs[fix] > toMs) continue;
      let last = fix;
      while (last < lastFix && timeMs[last + 1] <= toMs) last++;
      this.add(object, fix, last, fromMs, toMs);
    }
  }

  /** A piece mostly begins where its object's last one ended. */
  private writeVector(object: number, at: number, x: number, y: number): void {
    const { lastPlaces, motions } = this;
    const own = object * 5;
    if (lastPlaces[own] !== x || lastPlaces[own + 1] !== y) {
      lastPlaces[own] = x;
      lastPlaces[own + 1] = y;
      writeUnitVector(lastPlaces, own + 2, x, y);
    }
    for (let axis = 0; axis < 3; axis++) motions[at + axis] = lastPlaces[own + 2 + axis];
  }

  /** An object that is not there for all of the interval counts as waiting at its nearest fix meanwhile. */
  private add(object: number, fix: number, last: number, fromMs: number, toMs: number): void {
    const { tracks, motions, boxes } = this;
    const { timeMs, lonE7, latE7 } = tracks;
    const piece = this.count++;
    const at = piece * MOTION_DOUBLES;
    this.object[piece] = object;
    this.firstFix[piece] = fix;
    let sag = 0;
    for (let from = fix; from <= last; from++) {
      const end = stepEnd(tracks, object, from, this.maxGapMs);
      writePlace(places, 0, tracks, from, end, Math.max(fromMs, timeMs[from]));
      writePlace(places, 2, tracks, from, end, Math.min(toMs, timeMs[end]));
      sag = Math.max(sag, sagOf(places[0], places[1], places[2], places[3]));
      if (from === fix) this.writeVector(object, at, places[0], places[1]);
    }
    this.writeVector(object, at + 3, places[2], places[3]);
    const box = piece * 6;
    for (let axis = 0; axis < 3; axis++) {
      boxes[box + axis] = Math.min(motions[at + axis], motions[at + axis + 3]);
      boxes[box + axis + 3] = Math.max(motions[at + axis], motions[at + axis + 3]);
    }
    // Between fixes both motions are even, so they are furthest apart at one.
    let straySquared = 0;
    for (let within = timeMs[fix] > fromMs ? fix : fix + 1; within <= last; within++) {
      const share = (timeMs[within] - fromMs) / (toMs - fromMs);
      let squared = 0;
      writeUnitVector(vertex, 0, lonE7[within], latE7[within]);
      for (let axis = 0; axis < 3; axis++) {
        squared += (motions[at + axis] + share * (motions[at + axis + 3] - motions[at + axis]) - vertex[axis]) ** 2;
        boxes[box + axis] = Math.min(boxes[box + axis], vertex[axis]);
        boxes[box + axis + 3] = Math.max(boxes[box + axis + 3], vertex[axis]);
      }
      straySquared = Math.max(straySquared, squared);
    }
    motions[at + STRAY] = Math.sqrt(straySquared) + sag;
    for (let axis = 0; axis < 3; axis++) {
      boxes[box + axis] -= sag;
      boxes[box + axis + 3] += sag;
    }
  }
}
