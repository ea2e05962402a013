import type { Feature } from "geojson";
import type { Reading } from "../../geometry/geojson.js";
import type { PlacedFence } from "../../indexes/polygons/grid.js";
import { type PackedTexts, packTexts, unpackText } from "../../indexes/texts.js";
import { type ReadFeature, readStoredFeature } from "../../ingest/features.js";
import type { FeatureVersion } from "../../joins/context.js";
import { isoTime } from "../../protocol/time.js";

export const ALREADY_READ = Symbol("already read");

/** Versions of features as the log and snapshots hold them. */
export interface StoredFeatures {
  fromMs: Float64Array;
  toMs: Float64Array;
  ids: string[];
  json: PackedTexts;
  /** The features as they were read to be checked, so that applying their command need not read them again. It is not stored. */
  [ALREADY_READ]?: ReadFeature[];
}

export type WrittenVersion = Omit<ReadFeature, "reading"> & { reading?: Reading };

/** A version in a layer. */
export interface Version extends FeatureVersion {
  /** Where it would end if no version followed. */
  ownToMs: number;
  vertices: number;
  placed: PlacedFence;
}

/** A new version of a feature, or without one, the removal of the version that begins at `fromMs`. */
export interface VersionChange {
  id: string;
  fromMs: number;
  version?: WrittenVersion;
}

/** What some changes come to. The lists have a gap for each added version. */
export interface Draft {
  lists: [id: string, versions: Version[]][];
  added: {
    into: Version[];
    at: number;
    source: WrittenVersion;
    ownToMs: number;
    reading: Reading;
    /** The feature's first version before the change, if it had one. */
    formerly: PlacedFence | undefined;
  }[];
  dropped: Version[];
}

/** The versions that a feature has, oldest first. */
export type VersionsOf = (id: string) => readonly Version[];

export function storeFeatures(features: readonly WrittenVersion[]): StoredFeatures {
  return {
    fromMs: Float64Array.from(features, ({ fromMs }) => fromMs),
    toMs: Float64Array.from(features, ({ toMs }) => toMs),
    ids: features.map(({ id }) => id),
    json: packTexts(
      features.map(({ json }) => json),
      false,
    ),
  };
}

export function loadVersion({ ids, fromMs, toMs, json }: StoredFeatures, i: number): WrittenVersion {
  return { id: ids[i], fromMs: fromMs[i], toMs: toMs[i], json: unpackText(json, i) };
}

export function loadFeatures(stored: StoredFeatures): WrittenVersion[] {
  return stored[ALREADY_READ] ?? stored.ids.map((_, i) => loadVersion(stored, i));
}

/** With `replacesAll`, nothing stays of the layer but what is written. */
export function changesToPut(
  layer: { versionsOf: VersionsOf; allIds(): string[] },
  features: readonly WrittenVersion[],
  replacesAll: boolean = false,
): VersionChange[] {
  // One without validFrom replaces all others, so it must come before the versions of the same write.
  const ids = replacesAll ? layer.allIds() : features.flatMap(({ id, fromMs }) => (fromMs === -Infinity ? id : []));
  const replaced = ids.flatMap((id) => layer.versionsOf(id).map(({ fromMs }) => ({ id, fromMs })));
  return [...replaced, ...features.map((version) => ({ id: version.id, fromMs: version.fromMs, version }))];
}

/** Ends a feature a millisecond before `atMs`, or without one removes it. */
export function changesToEnd(versionsOf: VersionsOf, id: string, atMs: number = -Infinity): VersionChange[] {
  const versions = versionsOf(id);
  const later = versions.filter(({ fromMs }) => fromMs >= atMs).map(({ fromMs }) => ({ id, fromMs }));
  const last = versions[versions.length - later.length - 1];
  if (!last || last.ownToMs < atMs) return later;
  const feature: Feature = JSON.parse(last.json);
  const json = JSON.stringify({ ...feature, properties: { ...feature.properties, validTo: isoTime(atMs - 1) } });
  return [...later, { id, fromMs: last.fromMs, version: { id, fromMs: last.fromMs, toMs: atMs - 1, json } }];
}

/** The versions that each changed feature would have, oldest first. */
function timelinesAfter(
  versionsOf: VersionsOf,
  changes: readonly VersionChange[],
): [id: string, timeline: (Version | WrittenVersion)[]][] {
  const timelines = new Map<string, Map<number, Version | WrittenVersion>>();
  for (const { id, fromMs, version } of changes) {
    const timeline = timelines.get(id) ?? new Map(versionsOf(id).map((kept) => [kept.fromMs, kept]));
    timelines.set(id, timeline);
    if (version) timeline.set(fromMs, version);
    else timeline.delete(fromMs);
  }
  return Array.from(timelines, ([id, timeline]) => [id, [...timeline.values()].sort((a, b) => a.fromMs - b.fromMs)]);
}

/** Of two changes to one version, the later holds. A version whose shape and lifespan stay the same is kept as it is. */
export function draftOf(versionsOf: VersionsOf, changes: readonly VersionChange[]): Draft {
  const [added, dropped]: [Draft["added"], Version[]] = [[], []];
  const lists = timelinesAfter(versionsOf, changes).map(([id, timeline]): [string, Version[]] => {
    const before = new Map(versionsOf(id).map((version) => [version.fromMs, version]));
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
        added.push({
          into,
          at,
          source: { id, fromMs, toMs, json },
          ownToMs,
          reading,
          formerly: versionsOf(id)[0]?.placed,
        });
      }
    });
    for (const version of before.values()) dropped.push(version);
    return [id, into];
  });
  return { lists, added, dropped };
}
