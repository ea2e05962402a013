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

/** A new version of a feature, or without one, the removal of the version that begins at `fromMs`. */
export interface VersionChange {
  id: string;
  fromMs: number;
  version?: Written;
}

/** What some changes come to. The lists have a gap for each added version. */
interface Draft {
  lists: [id: string, versions: Version[]][];
  added: { into: Version[]; at: number; source: Written; ownToMs: number; reading: Reading }[];
  dropped: Version[];
  versionCount: number;
  vertices: number;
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
    if (stored) this.apply(this.changesToPut(loadFeatures(stored)));
    this.stored = stored;
  }

  get bytes(): number {
    return this.grid.bytes + this.ids.bytes + this.jsonLength + this.versionCount * VERSION_BYTES;
  }

  changesToPut(features: readonly Written[]): VersionChange[] {
    // One without validFrom replaces all others, so it must come before the versions of the same write.
    const replaced = features
      .filter(({ fromMs }) => fromMs === -Infinity)
      .flatMap(({ id }) => this.versionsOf(id).map(({ fromMs }) => ({ id, fromMs })));
    return [...replaced, ...features.map((version) => ({ id: version.id, fromMs: version.fromMs, version }))];
  }

  /** Ends a feature a millisecond before `atMs`, or without one removes it. */
  changesToEnd(id: string, atMs: number = -Infinity): VersionChange[] {
    const versions = this.versionsOf(id);
    const later = versions.filter(({ fromMs }) => fromMs >= atMs).map(({ fromMs }) => ({ id, fromMs }));
    const last = versions[versions.length - later.length - 1];
    if (!last || last.ownToMs < atMs) return later;
    const feature: Feature = JSON.parse(last.json);
    const json = JSON.stringify({ ...feature, properties: { ...feature.properties, validTo: isoTime(atMs - 1) } });
    return [...later, { id, fromMs: last.fromMs, version: { id, fromMs: last.fromMs, toMs: atMs - 1, json } }];
  }

  /** Throws whatever `apply` would. */
  check(changes: readonly VersionChange[]): void {
    this.draft(changes);
  }

  /** All or nothing. Of two changes to one version, the later holds. */
  apply(changes: readonly VersionChange[]): void {
    const { lists, added, dropped, versionCount, vertices } = this.draft(changes);
    if (added.length + dropped.length === 0) return;
    for (const [id, list] of lists) this.setVersions(id, list);
    this.grid.remove(dropped.map(({ placed }) => placed));
    const fences = added.map(({ source: { id, fromMs, toMs }, reading }) => ({
      feature: this.ids.numberOf(id) as number,
      fromMs,
      toMs,
      shape: reading.shape.filter(({ kind }) => kind !== POINT),
    }));
    const placed = this.grid.add(fences, Math.max(this.ids.size, versionCount / 4));
    added.forEach(({ into, at, source: { fromMs, toMs, json }, ownToMs, reading: { shape, vertices } }, i) => {
      into[at] = { fromMs, toMs, json, box: shapeBox(shape), ownToMs, vertices, placed: placed[i] };
      this.jsonLength += json.length;
    });
    for (const { json } of dropped) this.jsonLength -= json.length;
    this.versionCount = versionCount;
    this.vertices = vertices;
    this.currentView = undefined;
    this.stored = undefined;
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

  /** The versions that each changed feature would have, oldest first. */
  private timelinesAfter(changes: readonly VersionChange[]): [id: string, timeline: (Version | Written)[]][] {
    const timelines = new Map<string, Map<number, Version | Written>>();
    for (const { id, fromMs, version } of changes) {
      const timeline = timelines.get(id) ?? new Map(this.versionsOf(id).map((kept) => [kept.fromMs, kept]));
      timelines.set(id, timeline);
      if (version) timeline.set(fromMs, version);
      else timeline.delete(fromMs);
    }
    return Array.from(timelines, ([id, timeline]) => [id, [...timeline.values()].sort((a, b) => a.fromMs - b.fromMs)]);
  }

  /** A version whose shape and lifespan stay the same stays in the grid. */
  private draft(changes: readonly VersionChange[]): Draft {
    const [added, dropped]: [Draft["added"], Version[]] = [[], []];
    const lists = this.timelinesAfter(changes).map(([id, timeline]): [string, Version[]] => {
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
          added.push({ into, at, source: { id, fromMs, toMs, json }, ownToMs, reading });
        }
      });
      for (const version of before.values()) dropped.push(version);
      return [id, into];
    });
    const versionCount = this.versionCount + added.length - dropped.length;
    const vertices = dropped.reduce(
      (sum, version) => sum - version.vertices,
      added.reduce((sum, { reading }) => sum + reading.vertices, this.vertices),
    );
    if (versionCount > limits.versionsPerLayer)
      throw overLimit("versionsPerLayer", "the number of features and versions", "use several layers");
    if (vertices > limits.verticesPerLayer)
      throw overLimit("verticesPerLayer", "the number of vertices", "simplify the shapes, or use several layers");
    return { lists, added, dropped, versionCount, vertices };
  }

  private setVersions(id: string, list: Version[]): void {
    const number = this.ids.numberOf(id) ?? this.ids.add(id);
    this.versions[number] = list;
    if (list.length > 0) return;
    this.ids.remove(number);
    this.ids.recycle(number);
  }
}
