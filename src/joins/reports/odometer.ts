import { unwrapX } from "../../geometry/plane.js";
import { distanceM, toMillimetres } from "../../geometry/sphere.js";
import { lowerBound } from "../../indexes/arrays.js";
import type { FlatTrack } from "../sources/episodes.js";

/** Measures a track from one time to another. Between two fixes, distance grows evenly with time. */
export class Odometer {
  private readonly track: FlatTrack;
  private readonly minMoveM: number;
  private endMs = 0.5;
  /** The next fix to take. */
  private next = 0;
  /** The place that last counted. */
  private x = 0.5;
  private y = 0.5;
  /** The step at hand, and the metres up to each of its ends. */
  private fromMs = 0.5;
  private fromM = 0.5;
  private toMs = 0.5;
  private toM = 0.5;

  /** Distance grows only at a fix that is at least `minMoveM` from the last that counted. */
  constructor(track: FlatTrack, minMoveM: number = 0) {
    this.track = track;
    this.minMoveM = minMoveM;
  }

  /** The track must have fixes at or beyond both ends. */
  begin(startMs: number, endMs: number): this {
    this.next = lowerBound(this.track.timeMs, startMs + 1, 0, this.track.count);
    this.endMs = endMs;
    this.fromMs = this.toMs = startMs;
    this.fromM = this.toM = 0;
    [this.x, this.y] = this.placeAt(startMs);
    return this;
  }

  /** Whole millimetres from the start, so that parts add up exactly. Times must not go back. */
  mmAt(timeMs: number): number {
    while (this.toMs < timeMs) this.takeStep();
    const { fromMs, fromM, toMs, toM } = this;
    return toMillimetres(timeMs === toMs ? toM : fromM + ((toM - fromM) * (timeMs - fromMs)) / (toMs - fromMs));
  }

  private takeStep(): void {
    const { track, next } = this;
    const isWhole = track.timeMs[next] <= this.endMs;
    const end = isWhole ? undefined : this.placeAt(this.endMs);
    const x = end ? end[0] : track.x[next];
    const y = end ? end[1] : track.y[next];
    const apartM = distanceM(this.x, this.y, x, y);
    this.fromMs = this.toMs;
    this.fromM = this.toM;
    this.toMs = isWhole ? track.timeMs[this.next++] : this.endMs;
    if (apartM < this.minMoveM) return;
    this.toM += apartM;
    this.x = x;
    this.y = y;
  }

  /** At a time in the step that leads to the next fix. */
  private placeAt(atMs: number): [x: number, y: number] {
    const [{ timeMs, x, y }, to, from] = [this.track, this.next, this.next - 1];
    if (timeMs[from] === atMs) return [x[from], y[from]];
    const share = (atMs - timeMs[from]) / (timeMs[to] - timeMs[from]);
    return [x[from] + share * (unwrapX(x[to], x[from]) - x[from]), y[from] + share * (y[to] - y[from])];
  }
}
