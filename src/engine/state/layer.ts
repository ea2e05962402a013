import type { Feature } from "geojson";
import type { Reading } from "../../geometry/geojson.js";
import { POINT, shapeBox } from "../../geometry/shape.js";
import { shared } from "../../indexes/arrays.js";
import { Dictionary } from "../../indexes/dictionary.js";
import { type PlacedFence, PolygonGrid } from "../../indexes/polygons/grid.js";
import { type PackedTexts, packTexts, unpackText } from "../../indexes/texts.js";
import { type ReadFeature, readStoredFeature } from "../../ingest/features.js";
import type { FeatureVersion, LayerView } from "../../joins/context.js";
import { limits, overLimit } from "../../protocol/limits.js";
import { isoTime } from "../../protocol/time.js";

/** Versions of features as the log and snapshots hold them. */
export interface StoredFeatures {
  fromMs: Float64Array;
  toMs: Float64Array;
  ids: string[];
  json: PackedTexts;
}

type Written = Omit<ReadFeature, "reading"> & { reading?: Reading };

interface Version extends FeatureVersion {
  /** Where it would end if no version followed. */
  ownToMs: number;
  vertices: number;
  placed: PlacedFence;
}

export function storeFeatures(features: readonly Written[]): StoredFeatures {
  return {
    fromMs: Float64Array.from(features, ({ fromMs }) => fromMs),
    toMs: Float64Array.from(features, ({ toMs }) => toMs),
    ids: features.map(({ id }) => id),
    json: packTexts(features.map(({ json }) => json)),
  };
}

export function loadFeatures({ ids, fromMs, toMs, json }: StoredFeatures): Written[] {
  return ids.map((id, i) => ({ id, fromMs: fromMs[i], toMs: toMs[i], json: unpackText(json, i) }));
}

const VERSION_BYTES = 500;

/** Features with their versions, and the grid of those that are fences. */
export class Layer {
  readonly ids = new Dictionary();
  readonly grid = new PolygonGrid();
  versionCount = 0;
  /** By feature number, oldest first. A list is replaced, never changed, so that a view may keep it. */
  private readonly versions: (readonly Version[])[] = [];
  private vertices = 0;
  private jsonLength = 0;
  private currentView: LayerView | undefined;
  private stored: StoredFeatures | undefined;

  /** `stored` is what `capture` gave. */
  constructor(stored?: StoredFeatures) {
    if (stored) this.put(loadFeatures(stored));
    this.stored = stored;
  }

  get bytes(): number {
    return this.grid.bytes + this.ids.bytes + this.jsonLength + this.versionCount * VERSION_BYTES;
  }

  /** All or nothing. */
  put(features: readonly Written[]): void {
    const timelines = new Map<string, Map<number, Version | Written>>();
    // One without validFrom replaces all others, so it must come before the versions of the same write.
    for (const feature of features.toSorted(
      (a, b) => Number(b.fromMs === -Infinity) - Number(a.fromMs === -Infinity),
    )) {
      const earlier = feature.fromMs === -Infinity ? [] : this.versionsOf(feature.id);
      const timeline = timelines.get(feature.id) ?? new Map(earlier.map((version) => [version.fromMs, version]));
      timelines.set(feature.id, timeline.set(feature.fromMs, feature));
    }
    this.rewrite(
      [...timelines].map(([id, timeline]) => [id, [...timeline.values()].sort((a, b) => a.fromMs - b.fromMs)]),
    );
  }

  /** Ends a feature a millisecond before `atMs`, which for -Infinity removes it. */
  end(id: string, atMs: number): void {
    const earlier = this.versionsOf(id).filter(({ fromMs }) => fromMs < atMs);
    const kept = earlier.map((version): Version | Written => {
      if (version !== earlier.at(-1) || version.ownToMs < atMs) return version;
      const feature: Feature = JSON.parse(version.json);
      const json = JSON.stringify({ ...feature, properties: { ...feature.properties, validTo: isoTime(atMs - 1) } });
      return { id, fromMs: version.fromMs, toMs: atMs - 1, json };
    });
    this.rewrite([[id, kept]]);
  }

  view(): LayerView {
    if (!this.currentView) {
      const roster = this.ids.sorted();
      const ranks = shared(Uint32Array, this.ids.span);
      for (let rank = 0; rank < roster.numbers.length; rank++) ranks[roster.numbers[rank]] = rank;
      this.currentView = {
        grid: this.grid.snapshot(),
        roster,
        ranks,
        versions: Array.from(roster.numbers, (number) => this.versions[number]),
      };
    }
    return this.currentView;
  }

  capture(): StoredFeatures {
    this.stored ??= storeFeatures(
      this.versions.flatMap((versions, number) =>
        versions.map(({ fromMs, ownToMs, json }) => ({
          id: this.ids.idOf(number) as string,
          fromMs,
          toMs: ownToMs,
          json,
        })),
      ),
    );
    return this.stored;
  }

  private versionsOf(id: string): readonly Version[] {
    return this.versions[this.ids.numberOf(id) ?? -1] ?? [];
  }

  /** Gives some features new timelines. A version whose shape and lifespan stay the same stays in the grid. */
  private rewrite(timelines: [id: string, timeline: (Version | Written)[]][]): void {
    const dropped: Version[] = [];
    const drafts: { id: string; into: Version[]; at: number; source: Written; ownToMs: number; reading: Reading }[] =
      [];
    const lists = timelines.map(([id, timeline]): [string, Version[]] => {
      const before = new Map(this.versionsOf(id).map((version) => [version.fromMs, version]));
      const into: Version[] = new Array(timeline.length);
      timeline.forEach((entry, at) => {
        const { fromMs, json } = entry;
        const ownToMs = "placed" in entry ? entry.ownToMs : entry.toMs;
        const toMs = Math.min(ownToMs, (timeline[at + 1]?.fromMs ?? Infinity) - 1);
        const same = before.get(fromMs);
        if (same?.json === json && same.toMs === toMs && same.ownToMs === ownToMs) {
          into[at] = same;
          before.delete(fromMs);
        } else {
          const reading = ("placed" in entry ? undefined : entry.reading) ?? readStoredFeature(JSON.parse(json));
          drafts.push({ id, into, at, source: { id, fromMs, toMs, json }, ownToMs, reading });
        }
      });
      for (const version of before.values()) dropped.push(version);
      return [id, into];
    });
    const versionCount = this.versionCount + drafts.length - dropped.length;
    const vertices = dropped.reduce(
      (sum, version) => sum - version.vertices,
      drafts.reduce((sum, { reading }) => sum + reading.vertices, this.vertices),
    );
    if (versionCount > limits.versionsPerLayer)
      throw overLimit("versionsPerLayer", "the number of features and versions", "use several layers");
    if (vertices > limits.verticesPerLayer)
      throw overLimit("verticesPerLayer", "the number of vertices", "simplify the shapes, or use several layers");
    if (drafts.length + dropped.length === 0) return;

    for (const [id, list] of lists) this.setVersions(id, list);
    this.grid.remove(dropped.map(({ placed }) => placed));
    const fences = drafts.map(({ id, source: { fromMs, toMs }, reading }) => {
      return {
        feature: this.ids.numberOf(id) as number,
        fromMs,
        toMs,
        shape: reading.shape.filter(({ kind }) => kind !== POINT),
      };
    });
    const placed = this.grid.add(fences, Math.max(this.ids.size, versionCount / 4));
    drafts.forEach(({ into, at, source: { fromMs, toMs, json }, ownToMs, reading }, i) => {
      into[at] = {
        fromMs,
        toMs,
        json,
        box: shapeBox(reading.shape),
        ownToMs,
        vertices: reading.vertices,
        placed: placed[i],
      };
      this.jsonLength += json.length;
    });
    for (const { json } of dropped) this.jsonLength -= json.length;
    this.versionCount = versionCount;
    this.vertices = vertices;
    this.currentView = undefined;
    this.stored = undefined;
  }

  private setVersions(id: string, list: Version[]): void {
    const number = this.ids.numberOf(id) ?? this.ids.add(id);
    this.versions[number] = list;
    if (list.length > 0) return;
    this.ids.remove(number);
    this.ids.recycle(number);
  }
}
