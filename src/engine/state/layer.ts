import { POINT } from "../../geometry/shape.js";
import { shared, sharedCopy, withRoom } from "../../indexes/arrays.js";
import { ChangeLog } from "../../indexes/changes.js";
import { Dictionary, entryBytes } from "../../indexes/dictionary.js";
import type { Footprint } from "../../indexes/footprint.js";
import { heapForRequestBytes } from "../../indexes/heap.js";
import { Buffers } from "../../indexes/polygons/buffers.js";
import { FenceIndex } from "../../indexes/polygons/fence-index.js";
import type { GridSnapshot } from "../../indexes/polygons/grid.js";
import { LiveGrid } from "../../indexes/polygons/live-grid.js";
import { Staging } from "../../indexes/staging.js";
import type { LayerView } from "../../joins/context.js";
import type { Fences } from "../../watches/detector.js";
import { LayerPages } from "./layer-pages.js";
import { type Dating, datingAfter, isStream, NO_DATING, place, STREAM_DATING } from "./placement.js";
import {
  changesToPut,
  type Draft,
  draftOf,
  loadVersion,
  type StoredFeatures,
  storeFeatures,
  type Version,
  type VersionChange,
  type WrittenVersion,
} from "./versions.js";

const LAYER_HEAP_BYTES = 4000;
/** An empty grid, with its cache of sets. */
const LAYER_BYTES = 20_000;
const VERSION_HEAP_BYTES = 500;
/** While a change is worked out: for each version, and for each vertex. */
const [DRAFT_BYTES, DRAFT_VERTEX_BYTES] = [1500, 40];
const PART_BYTES = Math.min(256 * 2 ** 20, heapForRequestBytes);

interface Totals {
  versions: number;
  vertices: number;
  heapBytes: number;
  dating: Dating;
}

/** A layer in a snapshot. */
export interface StoredLayer {
  pages: StoredFeatures[];
  isStream: boolean;
}

/** A feature as the staged changes leave it. */
interface StagedFeature {
  number: number;
  versions: readonly Version[];
}

/** A layer that was written a little at a time may be far too large to read at once. Each part fits the heap. */
export function* inParts<Item>(versions: Iterable<Item>, jsonLength: (item: Item) => number): Generator<Item[]> {
  let [part, bytes]: [Item[], number] = [[], 0];
  for (const version of versions) {
    part.push(version);
    bytes += 2 * DRAFT_BYTES + 4 * jsonLength(version);
    if (bytes < PART_BYTES) continue;
    yield part;
    [part, bytes] = [[], 0];
  }
  if (part.length > 0) yield part;
}

function heapBytesOf(json: string, parts: number): number {
  return VERSION_HEAP_BYTES + entryBytes(json) + 8 * parts;
}

/**
 * Features with their versions, and the grid of those that are fences. A change is staged first and published once it
 * is durable. Queries see what is published. Watches and further changes, as `Fences`, see what is staged too.
 */
export class Layer implements Fences, Footprint {
  readonly ids = new Dictionary();
  readonly grid = new FenceIndex();
  readonly pages = new LayerPages((features) => this.store(features));
  versionCount = 0;
  /** By feature number, oldest first. A list is replaced, never changed, so that a view may keep it. */
  private readonly versions: (readonly Version[])[] = [];
  private snapshot = this.grid.snapshot();
  private currentView: LayerView | undefined;
  /** By feature number: when its oldest published version ends. */
  private firstEndMs = new Float64Array(0);
  private readonly changes = new ChangeLog();
  private readonly buffers = new Map<number | string, { index: WeakRef<Buffers>; sequence: number }>();
  private totals: Totals = { versions: 0, vertices: 0, heapBytes: 0, dating: NO_DATING };
  private readonly staged = new Map<string, StagedFeature>();
  private readonly stagedIds = new Map<number, string>();
  private liveGrid: LiveGrid | undefined;

  /** `stored` is what `capture` gave. */
  constructor(stored?: StoredLayer) {
    if (stored) this.restore(stored);
  }

  get heapBytes(): number {
    return LAYER_HEAP_BYTES + this.ids.heapBytes + this.totals.heapBytes;
  }

  /** A snapshot keeps a copy of the features' text. */
  get bytes(): number {
    const indexes = [this.grid, this.liveGrid, ...Array.from(this.buffers.values(), ({ index }) => index.deref())];
    const ownBytes = LAYER_BYTES + this.heapBytes + this.totals.heapBytes / 2;
    return indexes.reduce((sum, index) => sum + (index?.bytes ?? 0), ownBytes);
  }

  get publishedGrid(): GridSnapshot {
    return this.snapshot;
  }

  get live(): LiveGrid {
    this.liveGrid ??= new LiveGrid(this.grid.snapshot());
    return this.liveGrid;
  }

  get span(): number {
    return this.ids.span;
  }

  buffered(buffer: number | string): Buffers {
    for (const [key, { index }] of this.buffers) if (!index.deref()) this.buffers.delete(key);
    const known = this.buffers.get(buffer);
    const index = known?.index.deref() ?? new Buffers(buffer, this);
    if (known) index.update(this.changes.since(known.sequence).objects);
    this.buffers.set(buffer, { index: known?.index ?? new WeakRef(index), sequence: this.changes.end });
    return index;
  }

  numberOf(id: string): number | undefined {
    const staged = this.staged.get(id);
    return staged ? (staged.versions.length > 0 ? staged.number : undefined) : this.ids.numberOf(id);
  }

  idOf(number: number): string | undefined {
    return this.ids.idOf(number) ?? this.stagedIds.get(number);
  }

  /** Those that are staged too. */
  allIds(): string[] {
    const published = Array.from({ length: this.span }, (_, number) => this.ids.idOf(number) ?? []).flat();
    return [...new Set([...published, ...this.staged.keys()])].sort();
  }

  readonly versionsOf = (id: string): readonly Version[] =>
    this.staged.get(id)?.versions ?? this.publishedVersionsOf(id);

  publishedVersionsOf(id: string): readonly Version[] {
    return this.versions[this.ids.numberOf(id) ?? -1] ?? [];
  }

  versionsAt(number: number): readonly Version[] {
    const id = this.idOf(number);
    return id === undefined ? [] : this.versionsOf(id);
  }

  /** The removal of at most so many versions that ended before a time, those that ended first. */
  endedBefore(cutoffMs: number, most: number): VersionChange[] {
    const ended: { id: string; fromMs: number; toMs: number }[] = [];
    const trim = (): number => {
      ended.sort((a, b) => a.toMs - b.toMs || (a.id < b.id ? -1 : 1)).splice(most);
      return ended.at(-1)?.toMs ?? -Infinity;
    };
    const staged = new Set(Array.from(this.staged.values(), ({ number }) => number));
    let lastMs = cutoffMs - 1;
    const look = (number: number): void => {
      for (const { fromMs, toMs } of this.versionsAt(number))
        if (toMs <= lastMs) ended.push({ id: this.idOf(number) as string, fromMs, toMs });
      if (ended.length > 2 * most) lastMs = trim();
    };
    for (const number of staged) look(number);
    for (let number = 0, { firstEndMs } = this; number < firstEndMs.length; number++)
      if (firstEndMs[number] <= lastMs && !staged.has(number)) look(number);
    trim();
    return ended;
  }

  /** All or nothing. Gives the function that publishes the changes, which must be called in the order of staging. */
  stage(changes: readonly VersionChange[], staging: Staging, expectedFeatures: number = 0): () => void {
    staging.borrow(changes.length * DRAFT_BYTES);
    const draft = draftOf(this.versionsOf, changes);
    if (draft.added.length + draft.dropped.length === 0) return () => {};
    const before = this.totals;
    const totals = this.totalsAfter(draft, staging);
    staging.onUndo(() => {
      this.totals = before;
      this.liveGrid = undefined;
    });
    this.totals = totals;
    this.liveGrid = undefined;
    const features = draft.lists.map(([id, versions]) => [id, this.stageFeature(id, versions, staging)] as const);
    const size = Math.max(expectedFeatures, this.ids.size + this.stagedIds.size, totals.versions / 4);
    place(this.grid, draft, { numberOf: (id) => this.numberOf(id), isStream: isStream(totals.dating), size }, staging);
    const snapshot = this.grid.snapshot();
    return () => this.publish(features, snapshot, totals.versions);
  }

  view(): LayerView {
    if (!this.currentView) {
      const roster = this.ids.sorted();
      const ranks = shared(Uint32Array, this.ids.span);
      for (let rank = 0; rank < roster.numbers.length; rank++) ranks[roster.numbers[rank]] = rank;
      this.currentView = {
        grid: this.snapshot,
        parts: sharedCopy(
          Uint32Array.from(
            this.versions.flat().flatMap(({ placed }) => (this.grid.isInSide(placed) ? [] : placed.parts)),
          ),
        ),
        roster,
        ranks,
        versions: Array.from(roster.numbers, (number) => this.versions[number]),
      };
    }
    return this.currentView;
  }

  capture(): StoredLayer {
    return { pages: this.pages.capture(), isStream: isStream(this.totals.dating) };
  }

  private store(features: Iterable<number>): StoredFeatures {
    const versionsOf = (number: number): WrittenVersion[] => {
      const id = this.ids.idOf(number) as string;
      return this.versions[number].map(({ fromMs, ownToMs, json }) => ({ id, fromMs, toMs: ownToMs, json }));
    };
    return storeFeatures([...features].flatMap(versionsOf));
  }

  private restore({ pages, isStream }: StoredLayer): void {
    if (isStream) this.totals.dating = STREAM_DATING;
    const ids = pages.flatMap((page) => page.ids);
    const features = ids.reduce((count, id, i) => count + Number(id !== ids[i - 1]), 0);
    function* versions(): Generator<WrittenVersion> {
      for (const page of pages) for (const i of page.ids.keys()) yield loadVersion(page, i);
    }
    for (const part of inParts(versions(), ({ json }) => json.length))
      this.stage(changesToPut(this, part), Staging.final(), Math.max(features, ids.length / 4))();
    for (const page of pages)
      this.pages.adopt(
        page.ids.map((id) => this.ids.numberOf(id) as number),
        page,
      );
  }

  private totalsAfter(draft: Draft, staging: Staging): Totals {
    const [{ added, dropped }, dating] = [draft, datingAfter(this.totals.dating, draft)];
    const totals = { ...this.totals, dating, versions: this.totals.versions + added.length - dropped.length };
    for (const { source, reading } of added) {
      totals.vertices += reading.vertices;
      totals.heapBytes += heapBytesOf(source.json, reading.shape.filter(({ kind }) => kind !== POINT).length);
    }
    staging.borrow(DRAFT_VERTEX_BYTES * (totals.vertices - this.totals.vertices));
    for (const { vertices, json, placed } of dropped) {
      totals.vertices -= vertices;
      totals.heapBytes -= heapBytesOf(json, placed.parts.length);
    }
    staging.checkCount(
      "versionsPerLayer",
      totals.versions,
      "the number of features and versions",
      "use several layers",
    );
    const remedy = "simplify the shapes, or use several layers";
    staging.checkCount("verticesPerLayer", totals.vertices, "the number of vertices", remedy);
    staging.spend(0, Math.max(0, totals.heapBytes - this.totals.heapBytes));
    return totals;
  }

  private stageFeature(id: string, versions: readonly Version[], staging: Staging): StagedFeature {
    const before = this.staged.get(id);
    const known = before?.number ?? this.ids.numberOf(id);
    const feature = { number: known ?? this.ids.reserve(), versions };
    this.staged.set(id, feature);
    if (known === undefined) this.stagedIds.set(feature.number, id);
    this.changes.note(feature.number);
    staging.onUndo(() => {
      this.changes.note(feature.number);
      if (before) this.staged.set(id, before);
      else this.staged.delete(id);
      if (known === undefined && this.stagedIds.delete(feature.number)) this.ids.recycle(feature.number);
    });
    return feature;
  }

  private publish(features: (readonly [string, StagedFeature])[], snapshot: GridSnapshot, versionCount: number): void {
    for (const [id, feature] of features) {
      const { number, versions } = feature;
      const isLastChange = this.staged.get(id) === feature;
      const isKnown = this.ids.idOf(number) !== undefined;
      this.versions[number] = versions;
      this.firstEndMs = withRoom(this.firstEndMs, number + 1, Infinity);
      this.firstEndMs[number] = versions[0]?.toMs ?? Infinity;
      this.pages.note(number, versions.length > 0);
      if (versions.length > 0 && !isKnown) this.ids.add(id, number);
      if (versions.length === 0 && isKnown) this.ids.remove(number);
      if (!isLastChange) continue;
      this.staged.delete(id);
      this.stagedIds.delete(number);
      if (versions.length === 0) this.ids.recycle(number);
    }
    if (this.staged.size === 0) this.grid.reclaim();
    this.snapshot = this.staged.size === 0 ? this.grid.snapshot() : snapshot;
    if (this.liveGrid?.reader.snapshot !== this.grid.snapshot()) this.liveGrid = undefined;
    this.versionCount = versionCount;
    this.currentView = undefined;
  }
}

let wholeEarth: Layer | undefined;

/** What stands for the layer of a watch or a query that has none. */
export function everywhere(): Layer {
  if (wholeEarth) return wholeEarth;
  const ring = [
    [-180, -90],
    [180, -90],
    [180, 90],
    [-180, 90],
    [-180, -90],
  ];
  const json = JSON.stringify({ type: "Feature", properties: {}, geometry: { type: "Polygon", coordinates: [ring] } });
  wholeEarth = new Layer({
    pages: [storeFeatures([{ id: "*", fromMs: -Infinity, toMs: Infinity, json }])],
    isStream: false,
  });
  return wholeEarth;
}
