import { RADIANS_PER_UNIT, widestCos } from "./sphere.js";

/** Writes the point of the unit sphere at lon x, lat y into `out[at..at + 3]`. */
export function writeUnitVector(out: Float64Array, at: number, x: number, y: number): void {
  const cosLat = Math.cos(y * RADIANS_PER_UNIT);
  out[at] = cosLat * Math.cos(x * RADIANS_PER_UNIT);
  out[at + 1] = cosLat * Math.sin(x * RADIANS_PER_UNIT);
  out[at + 2] = Math.sin(y * RADIANS_PER_UNIT);
}

/**
 * How far, on the unit sphere, even motion from a to b in lon/lat can be from even motion along the
 * straight chord between them. It quarters when the path is halved.
 */
export function sagOf(ax: number, ay: number, bx: number, by: number): number {
  const east = Math.abs(bx - ax) * RADIANS_PER_UNIT;
  const north = Math.abs(by - ay) * RADIANS_PER_UNIT;
  return (north * north + 2 * north * east + east * east * widestCos(ay, by)) / 8;
}

/** NaN clamps to 0. */
export function clampShare(share: number): number {
  return share > 0 ? Math.min(share, 1) : 0;
}
