import type { PropertyCondition } from "../../protocol/relations.js";
import type { Where } from "../../protocol/values.js";
import type { StoredFix } from "../trajectories/newest.js";
import { compareFields, fieldOf, fixTest } from "../where.js";
import type { Buffers } from "./buffers.js";
import { type FeatureTable, propertyOf, versionAt } from "./features.js";

/** What a fix must meet, beyond a fence's own shape, to be inside. */
export interface FenceConditions {
  where?: Where;
  on?: PropertyCondition[];
  /** Metres, or the property that holds them. */
  buffer?: number | string;
}

export function hasConditions({ where, on, buffer }: FenceConditions): boolean {
  return where !== undefined || (on?.length ?? 0) > 0 || buffer !== undefined;
}

/** Applies `where`, `on` and `buffer` to one step of an object at a time, for watches and queries alike. */
export class Gate {
  id = "";
  /** The fixes that open and close the step. The first is unknown at the start of a track. */
  from: StoredFix | undefined;
  to: StoredFix | undefined;
  /** With a buffer, these take the place of the layer's own grid. */
  readonly buffers: Buffers | undefined;
  private readonly on: PropertyCondition[];
  private readonly features: FeatureTable;
  private readonly test: ReturnType<typeof fixTest>;

  constructor({ where, on = [] }: FenceConditions, features: FeatureTable, buffers: Buffers | undefined) {
    this.on = on;
    this.features = features;
    this.test = fixTest(where);
    this.buffers = buffers;
  }

  /** Whether a fix meets `where` and `on` for a feature as it stands at a time. */
  admits(fix: StoredFix | undefined, feature: number, timeMs: number): boolean {
    if (!fix || this.test?.(fix.fixes, fix.row) === false) return false;
    if (this.on.length === 0) return true;
    const version = versionAt(this.features, feature, timeMs);
    if (!version) return false;
    return this.on.every((condition) => {
      const { left, right } = condition;
      const value = right === "@id" ? this.features.idOf(feature) : propertyOf(version, right);
      return compareFields(condition, fieldOf(fix, this.id, left), value);
    });
  }
}
