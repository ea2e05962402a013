import { chordSquared, EARTH_RADIUS_M } from "./sphere.js";
import { sagOf } from "./vectors.js";

/** A graze that goes less deep than this into a circle, or out of it, may be missed. */
const GRAZE_M = 0.001;

/**
 * Calls `onCrossing`, in order, with each share of the way from a to b (straight in lon/lat) at which
 * that path passes the rim of a circle. `rim` is the squared chord of its radius.
 */
export function circleCrossings(
  [centreX, centreY, rim]: readonly [x: number, y: number, rim: number],
  [ax, ay, bx, by]: readonly [ax: number, ay: number, bx: number, by: number],
  onCrossing: (share: number) => void,
): void {
  const beyond = (share: number): number =>
    chordSquared(centreX, centreY, ax + share * (bx - ax), ay + share * (by - ay)) - rim;
  // `beyond` is smooth, and strays from a straight line by at most twice the path's sag.
  const wholeSag = 2 * sagOf(ax, ay, bx, by);
  const graze = (2 * Math.sqrt(rim) + GRAZE_M / EARTH_RADIUS_M) * (GRAZE_M / EARTH_RADIUS_M);

  const search = (low: number, atLow: number, high: number, atHigh: number): void => {
    const sag = wholeSag * (high - low) ** 2;
    if (atLow <= 0 === atHigh <= 0) {
      if (sag <= graze || Math.min(Math.abs(atLow), Math.abs(atHigh)) > sag) return;
    } else if (sag <= graze || Math.abs(atHigh - atLow) > 8 * sag) {
      onCrossing(bisect(beyond, low, high, atLow <= 0));
      return;
    }
    const middle = (low + high) / 2;
    const atMiddle = beyond(middle);
    search(low, atLow, middle, atMiddle);
    search(middle, atMiddle, high, atHigh);
  };
  search(0, beyond(0), 1, beyond(1));
}

function bisect(beyond: (share: number) => number, from: number, to: number, startsInside: boolean): number {
  let low = from;
  let high = to;
  while (high - low > 1e-10) {
    const middle = (low + high) / 2;
    if (beyond(middle) <= 0 === startsInside) low = middle;
    else high = middle;
  }
  return (low + high) / 2;
}
