import { isFlatEnough } from "./edge-distance.js";
import { chordSquared, EARTH_RADIUS_M, RADIANS_PER_UNIT } from "./sphere.js";
import { clampShare, sagOf, writeUnitVector } from "./vectors.js";

/** A later instant must be nearer by this much, a micrometre, to count as nearer: less is rounding. */
const NOISE = 1e-6 / EARTH_RADIUS_M;

/** Up to this angle, a chord is over 0.999 of its arc. */
const CLOSE_BY = 0.1 / RADIANS_PER_UNIT;

const ends = new Float64Array(12);

/** The share of the way at which two even motions in space are nearest. Each is its start and then its end. */
function nearestShare(a: Float64Array, i: number, b: Float64Array, j: number): number {
  const x = a[i] - b[j];
  const y = a[i + 1] - b[j + 1];
  const z = a[i + 2] - b[j + 2];
  const dx = a[i + 3] - b[j + 3] - x;
  const dy = a[i + 4] - b[j + 4] - y;
  const dz = a[i + 5] - b[j + 5] - z;
  return clampShare(-(x * dx + y * dy + z * dz) / (dx * dx + dy * dy + dz * dz));
}

function motionsApartSquared(a: Float64Array, i: number, b: Float64Array, j: number, share: number): number {
  const x = (1 - share) * (a[i] - b[j]) + share * (a[i + 3] - b[j + 3]);
  const y = (1 - share) * (a[i + 1] - b[j + 1]) + share * (a[i + 4] - b[j + 4]);
  const z = (1 - share) * (a[i + 2] - b[j + 2]) + share * (a[i + 5] - b[j + 5]);
  return x * x + y * y + z * z;
}

/** The closest approach of two objects that each move evenly in lon/lat over the same time. */
export class Approach {
  /** x and y of the first object at the start and at the end, then of the second. */
  readonly places = new Float64Array(8);
  // 0.5 and not 0, so that V8 stores these as doubles from the start.
  /** The least chord between them, and the share of the time at which they first have it. */
  chord = 0.5;
  share = 0.5;
  private sag = 0.5;

  /** Says whether they come within `reach`. What is found does not depend on `reach`. */
  measure(reach: number): boolean {
    const p = this.places;
    if (this.isBeyondInPlane(reach)) return false;
    this.sag = sagOf(p[0], p[1], p[2], p[3]) + sagOf(p[4], p[5], p[6], p[7]);
    this.chord = this.chordAt(0);
    this.share = 0;
    this.search(0, 1, reach);
    return this.chord <= reach;
  }

  /** Close by, no chord is shorter than in the plane of the latitude furthest from the equator. It needs no trigonometry. */
  private isBeyondInPlane(reach: number): boolean {
    const p = this.places;
    const lat = Math.max(Math.abs(p[1]), Math.abs(p[3]), Math.abs(p[5]), Math.abs(p[7])) * RADIANS_PER_UNIT;
    // Cut off after a negative term, the series is below the cosine.
    const scale = Math.max(0, 1 - ((lat * lat) / 2) * (1 - ((lat * lat) / 12) * (1 - (lat * lat) / 30)));
    const x = p[0] - p[4];
    const y = p[1] - p[5];
    const dx = p[2] - p[6] - x;
    const dy = p[3] - p[7] - y;
    if (Math.abs(x) + Math.abs(y) + Math.abs(dx) + Math.abs(dy) > CLOSE_BY) return false;
    const share = clampShare(-(x * dx * scale * scale + y * dy) / (dx * dx * scale * scale + dy * dy));
    const east = (x + share * dx) * scale;
    const north = y + share * dy;
    return (0.999 * Math.sqrt(east * east + north * north) - 1) * RADIANS_PER_UNIT > reach;
  }

  private chordAt(share: number): number {
    const p = this.places;
    return Math.sqrt(
      chordSquared(
        p[0] + share * (p[2] - p[0]),
        p[1] + share * (p[3] - p[1]),
        p[4] + share * (p[6] - p[4]),
        p[5] + share * (p[7] - p[5]),
      ),
    );
  }

  /** The least distance if both moved along their chords. Leaves those in `ends`. */
  private leastOver(from: number, to: number): number {
    const p = this.places;
    for (let end = 0; end < 4; end++) {
      const at = (end >> 1) * 4;
      const share = end & 1 ? to : from;
      writeUnitVector(ends, end * 3, p[at] + share * (p[at + 2] - p[at]), p[at + 1] + share * (p[at + 3] - p[at + 1]));
    }
    return Math.sqrt(motionsApartSquared(ends, 0, ends, 6, nearestShare(ends, 0, ends, 6)));
  }

  private search(from: number, to: number, reach: number): void {
    const sag = this.sag * (to - from) ** 2;
    const least = this.leastOver(from, to);
    if (least - sag > Math.min(reach, this.chord)) return;
    if (!isFlatEnough(sag, least)) {
      this.search(from, (from + to) / 2, reach);
      this.search((from + to) / 2, to, reach);
      return;
    }
    const share = from + (to - from) * nearestShare(ends, 0, ends, 6);
    const chord = this.chordAt(share);
    if (chord < this.chord - NOISE) [this.chord, this.share] = [chord, share];
  }
}
