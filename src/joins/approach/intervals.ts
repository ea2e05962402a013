import { distanceM } from "../../geometry/sphere.js";
import { fixAtOrBefore, stepEnd, type Tracks, writePlace } from "./tracks.js";

export interface IntervalJob {
  left: Tracks;
  right: Tracks;
  fromMs: number;
  toMs: number;
  maxGapMs: number;
}

const MOST_SAMPLED_TIMES = 1 << 17;
/** Gaps between single samples vary by chance, and a long interval costs far more than a short one saves. */
const SAMPLES_PER_KNOT = 128;
const PROBED_INSTANTS = 5;
const PROBED_OBJECTS = 24;
/** An interval is as long as an object takes to pass about this many others. */
const NEIGHBOURS_PASSED = 24;
/** The least and the most fixes that one object has in an interval, on average. */
const LEAST_FIXES = 1 / 16;
const MOST_FIXES = 64;

const median = (values: number[]): number => values.sort((a, b) => a - b)[values.length >> 1];

/** How many fixes an interval should hold around one instant, and how many objects there are then. */
function probe(tracks: Tracks, atMs: number, maxGapMs: number): { fixes: number; alive: number } {
  const places: number[][] = [];
  const place = new Float64Array(2);
  let [fixesPerMs, metresPerMs] = [0, 0];
  for (let object = 0; object + 1 < tracks.starts.length; object++) {
    const fix = fixAtOrBefore(tracks, object, atMs);
    const end = stepEnd(tracks, object, fix, maxGapMs);
    if (end === fix || tracks.timeMs[fix] > atMs) continue;
    const stepMs = tracks.timeMs[end] - tracks.timeMs[fix];
    writePlace(place, 0, tracks, fix, end, atMs);
    places.push([place[0], place[1]]);
    fixesPerMs += 1 / stepMs;
    metresPerMs += distanceM(tracks.lonE7[fix], tracks.latE7[fix], tracks.lonE7[end], tracks.latE7[end]) / stepMs;
  }
  const alive = Math.max(1, places.length);
  const spacings = places
    .filter((_, i) => i % Math.ceil(alive / PROBED_OBJECTS) === 0)
    .map(
      ([x, y]) =>
        Float64Array.from(places, (other) => distanceM(x, y, other[0], other[1])).sort()[NEIGHBOURS_PASSED] ?? Infinity,
    );
  const perObject = (median(spacings) * fixesPerMs) / metresPerMs;
  return {
    fixes: alive * Math.max(LEAST_FIXES, Number.isNaN(perObject) ? MOST_FIXES : Math.min(perObject, MOST_FIXES)),
    alive,
  };
}

/** Cuts the window where fixes are dense into short intervals, and where they are sparse into long ones. */
export function intervalsTask({
  left,
  right,
  fromMs,
  toMs,
  maxGapMs,
}: IntervalJob): () => { cutsMs: Float64Array; alive: number } {
  return () => {
    const { timeMs } = right;
    const least = (times: Float64Array): number => times.reduce((a, b) => Math.min(a, b), Infinity);
    const most = (times: Float64Array): number => times.reduce((a, b) => Math.max(a, b), -Infinity);
    const [firstMs, lastMs] = [
      Math.max(fromMs, least(left.timeMs), least(timeMs)),
      Math.min(toMs, most(left.timeMs), most(timeMs)),
    ];
    if (firstMs > lastMs) return { cutsMs: new Float64Array(0), alive: 1 };
    // The golden ratio spreads the sample over objects and times, whatever the length of a track.
    const sampled = Float64Array.from(
      { length: Math.min(MOST_SAMPLED_TIMES, 16 * timeMs.length) },
      (_, i) => timeMs[Math.floor(((i * 0.618_033_988_75) % 1) * timeMs.length)],
    );
    const times = [
      firstMs,
      ...sampled.sort().filter((time, i) => i % SAMPLES_PER_KNOT === 0 && time > firstMs && time < lastMs),
      lastMs,
    ];
    const quantile = (share: number): number => {
      const at = Math.min(Math.floor(share * (times.length - 1)), times.length - 2);
      return times[at] + (share * (times.length - 1) - at) * (times[at + 1] - times[at]);
    };
    const probes = Array.from({ length: PROBED_INSTANTS }, (_, i) =>
      probe(right, quantile((i + 0.5) / PROBED_INSTANTS), maxGapMs),
    );
    const count = Math.ceil(timeMs.length / median(probes.map(({ fixes }) => fixes)));
    const cuts = new Set(Array.from({ length: count }, (_, i) => Math.floor(quantile(i / count))));
    return { cutsMs: Float64Array.from([...cuts, lastMs]), alive: median(probes.map(({ alive }) => alive)) };
  };
}
