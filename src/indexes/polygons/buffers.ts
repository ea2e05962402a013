import { Outline, outlinesApartM } from "../../geometry/outline.js";
import { splitAtAntimeridian } from "../../geometry/plane.js";
import { chainsPart, POINT, POLYGON, pointPart } from "../../geometry/shape.js";
import { widenBox } from "../../geometry/sphere.js";
import { Staging } from "../staging.js";
import { type DatedFeature, type FeatureTable, outlineOf, propertyOf, versionAt } from "./features.js";
import { FenceIndex } from "./fence-index.js";
import type { Fence, PlacedFence } from "./grid.js";
import { GridReader } from "./reader.js";

const FEATURES_PER_PART = 1 << 14;
/** The handle of a box in the index. */
const FEATURE_BYTES = 250;

/** A layer's features, each widened by some metres. It indexes their boxes, and measures the distance to those that hold a point. */
export class Buffers {
  private readonly buffer: number | string;
  private readonly features: FeatureTable;
  private readonly boxes = new FenceIndex();
  private readonly placed: (PlacedFence[] | undefined)[] = [];
  private reader = new GridReader(this.boxes.snapshot());

  /** `buffer` is metres, or the property that holds them. */
  constructor(buffer: number | string, features: FeatureTable) {
    this.buffer = buffer;
    this.features = features;
    this.update(Uint32Array.from({ length: features.span }, (_, feature) => feature));
  }

  get bytes(): number {
    return this.boxes.bytes + this.placed.length * FEATURE_BYTES;
  }

  /** Takes in the present versions of some features. */
  update(changed: Uint32Array): void {
    for (let start = 0; start < changed.length; start += FEATURES_PER_PART) {
      const features = [...new Set(changed.subarray(start, start + FEATURES_PER_PART))];
      this.boxes.remove(
        features.flatMap((feature) => this.placed[feature] ?? []),
        Staging.final(),
      );
      for (const feature of features) this.placed[feature] = [];
      const fences = features.flatMap((feature) =>
        this.features.versionsAt(feature).map((one) => this.boxOf(feature, one)),
      );
      for (const [i, fence] of this.boxes.addToSides(fences, Staging.final()).entries())
        this.placed[fences[i].feature]?.push(fence);
      this.boxes.reclaim();
    }
    this.reader = new GridReader(this.boxes.snapshot());
  }

  /** The features that may reach a point. */
  around(timeMs: number, x: number, y: number): number[] {
    const { reader } = this;
    return reader.found.slice(0, reader.featuresAt(reader.cellAt(0, x, y), timeMs, x, y));
  }

  /** Whether a feature reaches to within a margin of a point. Without metres of its own it is the fence that it would be anyway. */
  reaches(feature: number, timeMs: number, x: number, y: number, marginM: number): boolean {
    const version = versionAt(this.features, feature, timeMs);
    if (!version) return false;
    const [own, whole] = [this.metresOf(version), outlineOf(version)];
    const parts = own === undefined ? whole.shape.filter(({ kind }) => kind !== POINT) : whole.shape;
    if (parts.length === 0) return false;
    const [outline, metres] = [parts.length < whole.shape.length ? new Outline(parts) : whole, (own ?? 0) + marginM];
    return outlinesApartM(outline, new Outline([pointPart(x, y)]), metres) <= metres;
  }

  private metresOf(version: DatedFeature): number | undefined {
    const metres = typeof this.buffer === "string" ? propertyOf(version, this.buffer) : this.buffer;
    return typeof metres === "number" && metres >= 0 ? metres : undefined;
  }

  private boxOf(feature: number, version: DatedFeature): Fence {
    const { fromMs, toMs, box } = version;
    const boxes = box.west > box.east ? [] : splitAtAntimeridian(widenBox(box, this.metresOf(version) ?? 0));
    const shape = boxes.map(({ west, south, east, north }) =>
      chainsPart(POLYGON, [[west, south, east, south, east, north, west, north, west, south]]),
    );
    return { feature, fromMs, toMs, shape };
  }
}
