// What conditions read of a layer's features.
import type { Feature } from "geojson";
import { radiusOf, readGeometry } from "../../geometry/geojson.js";
import { Outline } from "../../geometry/outline.js";
import type { Box } from "../../geometry/plane.js";
import type { Scalar } from "../../protocol/fixes.js";
import { asScalar } from "../where.js";

export interface DatedFeature {
  fromMs: number;
  toMs: number;
  json: string;
  box: Box;
}

/** A layer's features by number. A number that is not in use has no versions. */
export interface FeatureTable {
  span: number;
  idOf(feature: number): string | undefined;
  versionsAt(feature: number): readonly DatedFeature[];
}

type Properties = Record<string, unknown>;

const MOST_REMEMBERED = 1 << 16;

/** Versions are immutable, so what is read of one outlasts the changes to the rest of its layer. It begins afresh when it is full. */
function remembering<Value>(read: (feature: Feature) => Value): (version: DatedFeature) => Value {
  let [known, count] = [new WeakMap<DatedFeature, Value>(), 0];
  return (version) => {
    let value = known.get(version);
    if (value !== undefined) return value;
    if (++count > MOST_REMEMBERED) [known, count] = [new WeakMap(), 1];
    value = read(JSON.parse(version.json));
    known.set(version, value);
    return value;
  };
}

export const propertiesOf = remembering(({ properties }): Properties => properties ?? {});

export const outlineOf = remembering(
  ({ geometry, properties }) => new Outline(readGeometry(geometry, radiusOf(properties)).shape),
);

export function propertyOf(version: DatedFeature, key: string): Scalar | undefined {
  const properties = propertiesOf(version);
  return Object.hasOwn(properties, key) ? asScalar(properties[key]) : undefined;
}

export function versionAt(features: FeatureTable, feature: number, timeMs: number): DatedFeature | undefined {
  const versions = features.versionsAt(feature);
  let at = versions.length - 1;
  while (at >= 0 && versions[at].fromMs > timeMs) at--;
  return at >= 0 && timeMs <= versions[at].toMs ? versions[at] : undefined;
}
