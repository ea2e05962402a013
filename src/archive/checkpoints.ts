// A partition's fixes as packed slices, up to an offset. The newest manifest of a folder lists the segments that count.
import { crc32 } from "node:zlib";
import type { Roster } from "../indexes/dictionary.js";
import { type Extracted, extract } from "../indexes/trajectories/extracts.js";
import type { Slice } from "../indexes/trajectories/slice.js";
import { pack, unpack } from "../protocol/pack.js";
import { getJson, Missing, type ObjectStore, putJson } from "./object-store.js";
import { randomName } from "./parts.js";

export interface Segment {
  key: string;
  fleet: string;
  maxMs: number;
  checksum: number;
}

/** Part of the storage format. */
export interface Manifest {
  key: string;
  offset: number;
  /** The node's description of how much of the partition's history this is. */
  copy: string;
  segments: Segment[];
  jumps: [fleet: string, id: string, places: number[]][];
}

export interface CheckpointOrder extends Pick<Manifest, "offset" | "copy" | "jumps"> {
  /** Ends with a slash. */
  folder: string;
  /** The checkpoint that has all but the `fresh` slices, if one is known. */
  base: Manifest | undefined;
  fleets: { fleet: string; roster: Roster; fresh: Slice[]; all: readonly Slice[]; expiredBeforeMs: number }[];
  directoryFixes: number;
}

/** Each is a slice for the new owner to merge, and a request. */
const MOST_ADDED_SEGMENTS = 128;
/** A segment that no manifest lists may be another owner's, whose manifest is still to come. */
const ORPHAN_AFTER_MS = 3_600_000;

const padded = (number: number): string => String(number).padStart(16, "0");

async function listFolder(store: ObjectStore, folder: string): Promise<{ manifests: string[]; segments: string[] }> {
  const keys = (await store.list(folder)).map(({ key }) => key).sort();
  return {
    manifests: keys.filter((key) => key.endsWith(".json")),
    segments: keys.filter((key) => key.endsWith(".bin")),
  };
}

export async function newestManifest(store: ObjectStore, folder: string): Promise<Manifest | undefined> {
  const key = (await listFolder(store, folder)).manifests.at(-1);
  const manifest = key && (await getJson<Manifest>(store, key));
  if (key && !manifest) throw new Missing(key);
  return manifest || undefined;
}

export async function readSegment(store: ObjectStore, { key, checksum }: Segment): Promise<Extracted> {
  const bytes = await store.get(key);
  if (crc32(bytes) !== checksum)
    throw new Error(`${key} in the archive is damaged; restore it, or remove its folder to read from Kafka alone`);
  return unpack(bytes, (length) => new SharedArrayBuffer(length)) as Extracted;
}

export async function writeCheckpoint(store: ObjectStore, order: CheckpointOrder): Promise<Manifest> {
  const { folder, base, offset, copy, jumps, fleets } = order;
  const before = await listFolder(store, folder);
  const isAdded =
    base !== undefined &&
    base.key === before.manifests.at(-1) &&
    base.segments.every(({ key }) => before.segments.includes(key)) &&
    base.segments.length < MOST_ADDED_SEGMENTS * Math.max(1, fleets.length);
  const expiries = new Map(fleets.map(({ fleet, expiredBeforeMs }) => [fleet, expiredBeforeMs]));
  const segments = isAdded
    ? base.segments.filter(({ fleet, maxMs }) => maxMs >= (expiries.get(fleet) ?? Infinity))
    : [];
  for (const { fleet, roster, fresh, all } of fleets) {
    for (const part of extract(isAdded ? fresh : all, roster, order.directoryFixes)) {
      const [key, bytes] = [`${folder}${padded(Date.now())}-${randomName()}.bin`, pack(part)];
      await store.put(key, bytes);
      segments.push({ key, fleet, maxMs: part.slice.maxMs, checksum: crc32(bytes) });
    }
  }
  const manifest = { key: `${folder}${padded(offset)}-${padded(Date.now())}.json`, offset, copy, segments, jumps };
  await putJson(store, manifest.key, manifest);
  await removeOlder(store, before, manifest);
  return manifest;
}

/** The manifests go last, so that a cut clean-up is finished by the next. */
async function removeOlder(
  store: ObjectStore,
  { manifests, segments }: Awaited<ReturnType<typeof listFolder>>,
  newest: Manifest,
): Promise<void> {
  if (manifests.some((key) => key >= newest.key)) return;
  const older = await Promise.all(manifests.map((key) => getJson<Manifest>(store, key)));
  const wasListed = new Set(older.flatMap((manifest) => manifest?.segments.map(({ key }) => key) ?? []));
  const isListed = new Set(newest.segments.map(({ key }) => key));
  const isOrphan = (key: string): boolean => Date.now() - Number(/(\d+)-\w+\.bin$/.exec(key)?.[1]) > ORPHAN_AFTER_MS;
  const needless = segments.filter((key) => !isListed.has(key) && (wasListed.has(key) || isOrphan(key)));
  for (const key of [...needless, ...manifests]) await store.remove(key);
}
