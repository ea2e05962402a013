import { type Box, E7, HALF_TURN, POLE } from "./plane.js";

export const EARTH_RADIUS_M = 6_371_008.8;
export const RADIANS_PER_UNIT = Math.PI / 180 / E7;
export const METRES_PER_UNIT = EARTH_RADIUS_M * RADIANS_PER_UNIT;

/** The squared straight distance between two points of the unit sphere. It grows with the true distance. */
export function chordSquared(ax: number, ay: number, bx: number, by: number): number {
  const north = Math.sin((by - ay) * (RADIANS_PER_UNIT / 2));
  const east = Math.sin((bx - ax) * (RADIANS_PER_UNIT / 2));
  return 4 * (north * north + Math.cos(ay * RADIANS_PER_UNIT) * Math.cos(by * RADIANS_PER_UNIT) * east * east);
}

export function chordSquaredToMetres(squared: number): number {
  // Under 60 km the first terms of the series are as exact, and several times as fast.
  if (squared < 1e-4) return EARTH_RADIUS_M * Math.sqrt(squared) * (1 + squared * (1 / 24 + (squared * 3) / 640));
  return 2 * EARTH_RADIUS_M * Math.asin(Math.min(1, Math.sqrt(squared) / 2));
}

export function metresToChord(metres: number): number {
  const angle = metres / EARTH_RADIUS_M;
  if (angle < 1e-2) return angle * (1 - angle * angle * (1 / 24 - (angle * angle) / 1920));
  return metres >= Math.PI * EARTH_RADIUS_M ? 2 : 2 * Math.sin(metres / (2 * EARTH_RADIUS_M));
}

/** Distances are ranked, and given out, in whole millimetres. */
export function toMillimetres(metres: number): number {
  return Math.floor(metres * 1000 + 0.5);
}

export function distanceM(ax: number, ay: number, bx: number, by: number): number {
  return chordSquaredToMetres(chordSquared(ax, ay, bx, by));
}

/** The width of a unit of longitude, as a share of one at the equator, where it is widest between two latitudes. */
export function widestCos(y0: number, y1: number): number {
  if (y0 > 0 !== y1 > 0) return 1;
  return Math.cos(Math.min(Math.abs(y0), Math.abs(y1), POLE) * RADIANS_PER_UNIT);
}

/** At least the length of the path that is straight in lon/lat. */
export function pathBoundM(ax: number, ay: number, bx: number, by: number): number {
  const east = (bx - ax) * widestCos(ay, by);
  return Math.sqrt(east * east + (by - ay) * (by - ay)) * METRES_PER_UNIT;
}

/** A box that holds everything within `metres` of `box`. It may reach past ±180°. */
export function widenBox(box: Box, metres: number): Box {
  const reach = Math.ceil(metres / METRES_PER_UNIT) + 1;
  const south = Math.max(-POLE, box.south - reach);
  const north = Math.min(POLE, box.north + reach);
  if (south === -POLE || north === POLE) return { west: -HALF_TURN, south, east: HALF_TURN, north };
  const narrowest = Math.cos(Math.max(-box.south, box.north) * RADIANS_PER_UNIT);
  const angle = reach * RADIANS_PER_UNIT;
  // A short reach needs no more trigonometry: the arcsine of a thousandth is a millionth more than that.
  const across = Math.ceil(
    angle < 1e-3 * narrowest
      ? (reach / narrowest) * 1.000001
      : Math.asin(Math.min(1, Math.sin(angle) / narrowest)) / RADIANS_PER_UNIT,
  );
  return { west: box.west - across, south, east: box.east + across, north };
}
