import { orient } from "./plane.js";

/** The corners of the convex hull of x, y pairs, anticlockwise: one for a point, two for a line. */
export function convexHull(chain: readonly number[]): number[] {
  const points = Array.from({ length: chain.length / 2 }, (_, i) => [chain[2 * i], chain[2 * i + 1]]);
  points.sort((a, b) => a[0] - b[0] || a[1] - b[1]);
  const distinct = points.filter(([x, y], i) => i === 0 || x !== points[i - 1][0] || y !== points[i - 1][1]);
  if (distinct.length === 1) return distinct[0];
  const side = (ordered: number[][]): number[] => {
    const kept: number[] = [];
    for (const [x, y] of ordered) {
      for (let n = kept.length; n >= 4 && orient(kept[n - 4], kept[n - 3], kept[n - 2], kept[n - 1], x, y) <= 0; n -= 2)
        kept.length -= 2;
      kept.push(x, y);
    }
    return kept.slice(0, -2);
  };
  return side(distinct).concat(side(distinct.toReversed()));
}
