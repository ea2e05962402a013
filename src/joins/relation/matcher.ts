import { AWAY, type Outline, outlinesApartM, WITHIN } from "../../geometry/outline.js";
import { type Box, FULL_TURN, splitAtAntimeridian } from "../../geometry/plane.js";
import type { relates } from "../../geometry/relate.js";
import { POLYGON } from "../../geometry/shape.js";
import { distanceM, toMillimetres, widenBox } from "../../geometry/sphere.js";
import type { SpaceRelation, TimeRelation } from "../../protocol/relations.js";
import { boxAt, type Items, isPoint, outlinesOf } from "../sources/items.js";
import { type CodedCondition, codesSatisfy } from "./fields.js";
import { type TimeRule, timeRuleOf } from "./times.js";

/** Both sides of a join, and all that a pair must satisfy. */
export interface Conditions {
  left: Items;
  right: Items;
  space: SpaceRelation | undefined;
  time: TimeRelation | undefined;
  on: CodedCondition[];
  /** With `excludeSelf`: for each left owner, the right owner of the same id. */
  selfOwners: Int32Array | undefined;
}

export const NO_MATCH = -1;

type NamedRelation = Exclude<SpaceRelation, object>;

/** Decides single pairs. Every strategy ends here, so they cannot differ in what they mean. */
export class Matcher {
  readonly nearM: number | undefined;
  readonly timeRule: TimeRule | undefined;
  private readonly conditions: Conditions;
  private readonly relates: typeof relates | undefined;
  private readonly leftOutline: (item: number) => Outline;
  private readonly rightOutline: (item: number) => Outline;

  static async of(conditions: Conditions): Promise<Matcher> {
    const { left, right, space } = conditions;
    const isGeneral =
      typeof space === "string" && space !== "intersects" && (left.shapes ?? right.shapes) !== undefined;
    return new Matcher(conditions, isGeneral ? (await import("../../geometry/relate.js")).relates : undefined);
  }

  private constructor(conditions: Conditions, general: typeof relates | undefined) {
    this.relates = general;
    const { left, right, space, time } = conditions;
    this.conditions = conditions;
    this.nearM = typeof space === "object" ? space.near : undefined;
    this.timeRule = time && timeRuleOf(time);
    this.leftOutline = outlinesOf(left);
    this.rightOutline = right === left ? this.leftOutline : outlinesOf(right);
  }

  /** The one or two boxes, within ±180°, that anything an item can match must meet. */
  reachOf(items: Items, item: number): Box[] {
    const box = boxAt(items, item);
    return splitAtAntimeridian(this.nearM === undefined ? box : widenBox(box, this.nearM + 0.001));
  }

  /** Every condition but the one on space. */
  passesOthers(l: number, r: number): boolean {
    const { left, right, on, selfOwners } = this.conditions;
    if (selfOwners && selfOwners[left.owner[l]] === right.owner[r]) return false;
    if (
      this.timeRule?.holds(
        left.startMs[l],
        (left.endMs ?? left.startMs)[l],
        right.startMs[r],
        (right.endMs ?? right.startMs)[r],
      ) === false
    )
      return false;
    for (let i = 0; i < on.length; i++) if (!codesSatisfy(on[i].left[l], on[i].op, on[i].right[r])) return false;
    return true;
  }

  /** The distance in millimetres under `near`, 0 under any other condition that holds, or NO_MATCH. */
  inSpace(l: number, r: number): number {
    const { left, right, space } = this.conditions;
    if (space === undefined) return 0;
    const leftIsPoint = isPoint(left, l);
    const rightIsPoint = isPoint(right, r);
    if (typeof space === "object") {
      const apartM =
        leftIsPoint && rightIsPoint
          ? distanceM(left.lonE7[l], left.latE7[l], right.lonE7[r], right.latE7[r])
          : outlinesApartM(this.leftOutline(l), this.rightOutline(r), space.near + 0.001);
      return this.withinReach(apartM);
    }
    let holds: boolean;
    if (leftIsPoint && rightIsPoint) {
      const isSame = (left.lonE7[l] - right.lonE7[r]) % FULL_TURN === 0 && left.latE7[l] === right.latE7[r];
      holds = isSame && space !== "touches" && space !== "crosses" && space !== "overlaps";
    } else {
      const simple = leftIsPoint
        ? pointRelates(this.rightOutline(r), left, l, space, "within")
        : rightIsPoint
          ? pointRelates(this.leftOutline(l), right, r, space, "contains")
          : undefined;
      holds = simple ?? this.shapesRelate(this.leftOutline(l), space, this.rightOutline(r));
    }
    return holds ? 0 : NO_MATCH;
  }

  /** Under `near`: a distance in millimetres, or NO_MATCH. */
  withinReach(apartM: number): number {
    return toMillimetres(apartM) <= toMillimetres(this.nearM as number) ? toMillimetres(apartM) : NO_MATCH;
  }

  private shapesRelate(a: Outline, relation: NamedRelation, b: Outline): boolean {
    return (
      outlinesApartM(a, b, 0) === 0 && (relation === "intersects" || (this.relates as typeof relates)(a, relation, b))
    );
  }
}

/** What a point's place in a polygon settles; `inner` is the relation that holds for a point within. */
export function placeRelates(isOnEdge: boolean, relation: NamedRelation, inner: "within" | "contains"): boolean {
  return relation === "intersects" || relation === (isOnEdge ? "touches" : inner);
}

/** Nothing where the answer takes the general case: on a line, a circle, or an edge of one of several parts. */
function pointRelates(
  outline: Outline,
  points: Items,
  point: number,
  relation: NamedRelation,
  inner: "within" | "contains",
): boolean | undefined {
  const x = points.lonE7[point];
  const y = points.latE7[point];
  const { shape, radiusM } = outline;
  if (radiusM > 0)
    return distanceM(shape[0].coords[0], shape[0].coords[1], x, y) <= radiusM && placeRelates(false, relation, inner);
  const place = outline.locate(x, y);
  if (place === AWAY) return false;
  const isPlain = place === WITHIN || relation === "intersects" || (shape.length === 1 && shape[0].kind === POLYGON);
  return isPlain ? placeRelates(place !== WITHIN, relation, inner) : undefined;
}
