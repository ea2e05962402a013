import Flatbush from "flatbush";
import type { Feature } from "geojson";
import { radiusOf, readGeometry } from "../../geometry/geojson.js";
import { Outline, outlinesApartM } from "../../geometry/outline.js";
import { type Box, splitAtAntimeridian } from "../../geometry/plane.js";
import { POINT, pointPart, shapeBox } from "../../geometry/shape.js";
import { widenBox } from "../../geometry/sphere.js";
import type { Scalar } from "../../protocol/fixes.js";
import type { PropertyCondition } from "../../protocol/relations.js";
import type { Where } from "../../protocol/values.js";
import type { StoredFix } from "../trajectories/newest.js";
import { asScalar, compareFields, fieldOf, fixTest } from "../where.js";

/** What a fix must meet, beyond a fence's own shape, to be inside. */
export interface FenceConditions {
  where?: Where;
  on?: PropertyCondition[];
  /** Metres, or the property that holds them. */
  buffer?: number | string;
}

export interface DatedFeature {
  fromMs: number;
  toMs: number;
  json: string;
}

/** A layer's features by number. A number that is not in use has no versions. */
export interface FeatureTable {
  span: number;
  idOf(feature: number): string | undefined;
  versionsAt(feature: number): readonly DatedFeature[];
}

type Properties = Record<string, unknown>;

// Versions are immutable, so what is read of one outlasts the changes to the rest of its layer.
const knownProperties = new WeakMap<DatedFeature, Properties>();
const knownOutlines = new WeakMap<DatedFeature, { whole: Outline; box: Box }>();

export function propertiesOf(version: DatedFeature): Properties {
  const properties = knownProperties.get(version) ?? (JSON.parse(version.json) as Feature).properties ?? {};
  knownProperties.set(version, properties);
  return properties;
}

function outlineOf(version: DatedFeature): { whole: Outline; box: Box } {
  let known = knownOutlines.get(version);
  if (!known) {
    const { geometry, properties } = JSON.parse(version.json) as Feature;
    const { shape } = readGeometry(geometry, radiusOf(properties));
    known = { whole: new Outline(shape), box: shapeBox(shape) };
    knownOutlines.set(version, known);
  }
  return known;
}

export function hasConditions({ where, on, buffer }: FenceConditions): boolean {
  return where !== undefined || (on?.length ?? 0) > 0 || buffer !== undefined;
}

interface Buffered {
  feature: number;
  version: DatedFeature;
  outline: Outline;
  metres: number;
}

/** Applies `where`, `on` and `buffer` to one step of an object at a time, for watches and queries alike. */
export class Gate {
  id = "";
  /** The fixes that open and close the step. The first is unknown at the start of a track. */
  from: StoredFix | undefined;
  to: StoredFix | undefined;
  private readonly conditions: FenceConditions;
  private readonly features: FeatureTable;
  private readonly test: ReturnType<typeof fixTest>;
  private readonly buffered: Buffered[] = [];
  private readonly tree: Flatbush | undefined;

  constructor(conditions: FenceConditions, features: FeatureTable) {
    this.conditions = conditions;
    this.features = features;
    this.test = fixTest(conditions.where);
    if (this.isBuffered) this.tree = this.indexBuffers();
  }

  get isBuffered(): boolean {
    return this.conditions.buffer !== undefined;
  }

  /** Whether a fix meets `where` and `on` for a feature as it stands at a time. */
  admits(fix: StoredFix | undefined, feature: number, timeMs: number): boolean {
    const { on = [] } = this.conditions;
    if (!fix || this.test?.(fix.fixes, fix.row) === false) return false;
    const version = on.length > 0 && this.versionAt(feature, timeMs);
    return on.every((condition) => {
      const { left, right } = condition;
      const value = right === "@id" ? this.features.idOf(feature) : version && scalarOf(propertiesOf(version), right);
      return (
        version !== undefined && compareFields(condition, fieldOf(fix, this.id, left), value as Scalar | undefined)
      );
    });
  }

  /** With a buffer: the features that reach a point. */
  reaching(timeMs: number, x: number, y: number): number[] {
    const near = (this.tree?.search(x, y, x, y) ?? []).map((entry) => this.buffered[entry]);
    const alive = near.filter(({ version }) => version.fromMs <= timeMs && timeMs <= version.toMs);
    const point = alive.length > 0 && new Outline([pointPart(x, y)]);
    return alive
      .filter(({ outline, metres }) => point && outlinesApartM(outline, point, metres) <= metres)
      .map(({ feature }) => feature);
  }

  /** With a buffer: whether a feature reaches to within a margin of a point. */
  isWithin(feature: number, timeMs: number, x: number, y: number, marginM: number): boolean {
    const version = this.versionAt(feature, timeMs);
    const fence = version && this.bufferOf(feature, version);
    if (!fence) return false;
    const metres = fence.metres + marginM;
    return outlinesApartM(fence.outline, new Outline([pointPart(x, y)]), metres) <= metres;
  }

  private versionAt(feature: number, timeMs: number): DatedFeature | undefined {
    const version = this.features.versionsAt(feature).findLast(({ fromMs }) => fromMs <= timeMs);
    return version && timeMs <= version.toMs ? version : undefined;
  }

  /** Without metres of its own a feature is the fence that it would be anyway, of which a point is no part. */
  private bufferOf(feature: number, version: DatedFeature): Buffered | undefined {
    const [{ buffer }, { whole }] = [this.conditions, outlineOf(version)];
    const metres = typeof buffer === "string" ? scalarOf(propertiesOf(version), buffer) : buffer;
    if (typeof metres === "number" && metres >= 0) return { feature, version, outline: whole, metres };
    const fences = whole.shape.filter(({ kind }) => kind !== POINT);
    if (fences.length === 0) return undefined;
    return { feature, version, outline: fences.length < whole.shape.length ? new Outline(fences) : whole, metres: 0 };
  }

  private indexBuffers(): Flatbush | undefined {
    const boxes: Box[] = [];
    for (let feature = 0; feature < this.features.span; feature++) {
      for (const version of this.features.versionsAt(feature)) {
        const fence = this.bufferOf(feature, version);
        for (const box of fence ? splitAtAntimeridian(widenBox(outlineOf(version).box, fence.metres)) : []) {
          this.buffered.push(fence as Buffered);
          boxes.push(box);
        }
      }
    }
    if (boxes.length === 0) return undefined;
    const tree = new Flatbush(boxes.length);
    for (const { west, south, east, north } of boxes) tree.add(west, south, east, north);
    tree.finish();
    return tree;
  }
}

function scalarOf(properties: Properties, key: string): Scalar | undefined {
  return Object.hasOwn(properties, key) ? asScalar(properties[key]) : undefined;
}
