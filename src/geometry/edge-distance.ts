import { chordSquared, EARTH_RADIUS_M } from "./sphere.js";
import { clampShare, sagOf, writeUnitVector } from "./vectors.js";

/** Paths are halved until they are this close to their chords: 5 mm, and a little more when far apart. */
export function isFlatEnough(sag: number, chord: number): boolean {
  return sag <= 0.005 / EARTH_RADIUS_M + chord * 1e-6;
}

const ends = new Float64Array(12);
const shares = new Float64Array(2);

/** The least distance between the chords `ends[0..6]` and `ends[6..12]`. Where it is goes to `shares`. */
function chordsApart(): number {
  const ux = ends[3] - ends[0];
  const uy = ends[4] - ends[1];
  const uz = ends[5] - ends[2];
  const vx = ends[9] - ends[6];
  const vy = ends[10] - ends[7];
  const vz = ends[11] - ends[8];
  const wx = ends[0] - ends[6];
  const wy = ends[1] - ends[7];
  const wz = ends[2] - ends[8];
  const uu = ux * ux + uy * uy + uz * uz;
  const vv = vx * vx + vy * vy + vz * vz;
  const uv = ux * vx + uy * vy + uz * vz;
  const uw = ux * wx + uy * wy + uz * wz;
  const vw = vx * wx + vy * wy + vz * wz;
  // The nearest points of the two lines, then each clamped to its chord in turn. 0 / 0 clamps to 0.
  const first = clampShare((uv * vw - vv * uw) / (uu * vv - uv * uv));
  const t = clampShare((uv * first + vw) / vv);
  const s = clampShare((uv * t - uw) / uu);
  shares[0] = s;
  shares[1] = t;
  return Math.sqrt((wx + s * ux - t * vx) ** 2 + (wy + s * uy - t * vy) ** 2 + (wz + s * uz - t * vz) ** 2);
}

/**
 * The least straight distance on the unit sphere between edges a→b and c→d, which are straight in
 * lon/lat and may have no length; or `best`, if that is less.
 */
export function edgesChord(
  ax: number,
  ay: number,
  bx: number,
  by: number,
  cx: number,
  cy: number,
  dx: number,
  dy: number,
  best: number,
): number {
  writeUnitVector(ends, 0, ax, ay);
  writeUnitVector(ends, 3, bx, by);
  writeUnitVector(ends, 6, cx, cy);
  writeUnitVector(ends, 9, dx, dy);
  const firstSag = sagOf(ax, ay, bx, by);
  const secondSag = sagOf(cx, cy, dx, dy);
  const least = chordsApart() - firstSag - secondSag;
  if (least >= best) return best;

  const [s, t] = shares;
  const found = Math.min(
    best,
    Math.sqrt(chordSquared(ax + s * (bx - ax), ay + s * (by - ay), cx + t * (dx - cx), cy + t * (dy - cy))),
  );
  if (isFlatEnough(Math.min(firstSag + secondSag, found - least), found)) return found;
  if (secondSag > firstSag) return splitFirst(cx, cy, dx, dy, ax, ay, bx, by, t, found);
  return splitFirst(ax, ay, bx, by, cx, cy, dx, dy, s, found);
}

/** Tries the half that holds `share` first, since that makes the other cheap to rule out. */
function splitFirst(
  ax: number,
  ay: number,
  bx: number,
  by: number,
  cx: number,
  cy: number,
  dx: number,
  dy: number,
  share: number,
  best: number,
): number {
  const midX = (ax + bx) / 2;
  const midY = (ay + by) / 2;
  if (share > 0.5)
    return edgesChord(ax, ay, midX, midY, cx, cy, dx, dy, edgesChord(midX, midY, bx, by, cx, cy, dx, dy, best));
  return edgesChord(midX, midY, bx, by, cx, cy, dx, dy, edgesChord(ax, ay, midX, midY, cx, cy, dx, dy, best));
}
