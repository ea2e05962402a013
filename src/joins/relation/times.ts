import type { TimeRelation } from "../../protocol/relations.js";

/** For the left range [a, b] and the right range [c, d]. */
export interface TimeRule {
  holds(a: number, b: number, c: number, d: number): boolean;
  /**
   * The earliest and the latest c at which it can hold, when d - c is at most `longest`. For instants it
   * then holds at all of those or at none.
   */
  earliest(a: number, b: number, longest: number): number;
  latest(a: number, b: number): number;
}

const rule = (holds: TimeRule["holds"], earliest: TimeRule["earliest"], latest: TimeRule["latest"]): TimeRule => ({
  holds,
  earliest,
  latest,
});
const atStart = (a: number): number => a;
const atEnd = (_a: number, b: number): number => b;
const afterStart = (a: number): number => a + 1;
const beforeStart = (a: number): number => a - 1;
const beforeEnd = (_a: number, b: number): number => b - 1;
const reachingStart = (a: number, _b: number, longest: number): number => a - longest;
const reachingEnd = (_a: number, b: number, longest: number): number =>
  longest === Infinity ? -Infinity : b - longest;

const namedRules = {
  intersects: rule((a, b, c, d) => a <= d && c <= b, reachingStart, atEnd),
  equals: rule((a, b, c, d) => a === c && b === d, atStart, atStart),
  during: rule((a, b, c, d) => c < a && b < d, reachingEnd, beforeStart),
  contains: rule((a, b, c, d) => a < c && d < b, afterStart, beforeEnd),
  starts: rule((a, b, c, d) => a === c && b < d, atStart, atStart),
  startedBy: rule((a, b, c, d) => a === c && d < b, atStart, atStart),
  finishes: rule((a, b, c, d) => b === d && c < a, reachingEnd, beforeStart),
  finishedBy: rule((a, b, c, d) => b === d && a < c, reachingEnd, atEnd),
  meets: rule((_a, b, c) => b === c, atEnd, atEnd),
  metBy: rule((a, _b, _c, d) => a === d, reachingStart, atStart),
  overlaps: rule((a, b, c, d) => a < c && c < b && b < d, afterStart, beforeEnd),
  overlappedBy: rule((a, b, c, d) => c < a && a < d && d < b, reachingStart, beforeStart),
};

export function timeRuleOf(relation: TimeRelation): TimeRule {
  if (typeof relation === "string") return namedRules[relation];
  const [gap] = Object.values(relation);
  const reachingNear: TimeRule["earliest"] = (a, _b, longest) => a - gap - longest;
  if ("near" in relation)
    return rule(
      (a, b, c, d) => c - b <= gap && a - d <= gap,
      reachingNear,
      (_a, b) => b + gap,
    );
  if ("nearBefore" in relation)
    return rule(
      (_a, b, c) => c - b > 0 && c - b <= gap,
      (_a, b) => b + 1,
      (_a, b) => b + gap,
    );
  return rule((a, _b, _c, d) => a - d > 0 && a - d <= gap, reachingNear, beforeStart);
}
