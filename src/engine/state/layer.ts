import { POINT, shapeBox } from "../../geometry/shape.js";
import { shared } from "../../indexes/arrays.js";
import { Dictionary, entryBytes } from "../../indexes/dictionary.js";
import type { Footprint } from "../../indexes/footprint.js";
import { heapForRequestBytes } from "../../indexes/heap.js";
import { type GridSnapshot, PolygonGrid } from "../../indexes/polygons/grid.js";
import { LiveGrid } from "../../indexes/polygons/live-grid.js";
import { Staging } from "../../indexes/staging.js";
import type { LayerView } from "../../joins/context.js";
import type { Fences } from "../../watches/detector.js";
import {
  changesToPut,
  type Draft,
  draftOf,
  loadVersion,
  type StoredFeatures,
  storeFeatures,
  type Version,
  type VersionChange,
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
  readonly grid = new PolygonGrid();
  versionCount = 0;
  /** By feature number, oldest first. A list is replaced, never changed, so that a view may keep it. */
  private readonly versions: (readonly Version[])[] = [];
  private snapshot = this.grid.snapshot();
  private currentView: LayerView | undefined;
  private stored: StoredFeatures | undefined;
  private totals: Totals = { versions: 0, vertices: 0, heapBytes: 0 };
  private readonly staged = new Map<string, StagedFeature>();
  private readonly stagedIds = new Map<number, string>();
  private liveGrid: LiveGrid | undefined;

  /** `stored` is what `capture` gave. */
  constructor(stored?: StoredFeatures) {
    if (stored) this.restore(stored);
    this.stored = stored;
  }

  get heapBytes(): number {
    return LAYER_HEAP_BYTES + this.ids.heapBytes + this.totals.heapBytes;
  }

  /** A snapshot keeps a copy of the features' text. */
  get bytes(): number {
    return LAYER_BYTES + this.heapBytes + this.totals.heapBytes / 2 + this.grid.bytes + (this.liveGrid?.bytes ?? 0);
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

  numberOf(id: string): number | undefined {
    const staged = this.staged.get(id);
    return staged ? (staged.versions.length > 0 ? staged.number : undefined) : this.ids.numberOf(id);
  }

  idOf(number: number): string | undefined {
    return this.ids.idOf(number) ?? this.stagedIds.get(number);
  }

  readonly versionsOf = (id: string): readonly Version[] =>
    this.staged.get(id)?.versions ?? this.versions[this.ids.numberOf(id) ?? -1] ?? [];

  versionsAt(number: number): readonly Version[] {
    const id = this.idOf(number);
    return id === undefined ? [] : this.versionsOf(id);
  }

  /** The removal of at most so many versions that ended before a time, those that ended first. */
  endedBefore(cutoffMs: number, most: number): VersionChange[] {
    const ended: { id: string; fromMs: number; toMs: number }[] = [];
    for (let number = 0; number < this.span; number++)
      for (const { fromMs, toMs } of this.versionsAt(number))
        if (toMs < cutoffMs) ended.push({ id: this.idOf(number) as string, fromMs, toMs });
    return ended.sort((a, b) => a.toMs - b.toMs || (a.id < b.id ? -1 : 1)).slice(0, most);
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
    this.place(draft, size, staging);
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

  private restore(stored: StoredFeatures): void {
    const { ids, json } = stored;
    const features = ids.reduce((count, id, i) => count + Number(id !== ids[i - 1]), 0);
    for (const part of inParts(ids.keys(), (i) => json.ends[i] - (json.ends[i - 1] ?? 0))) {
      const changes = changesToPut(
        this.versionsOf,
        part.map((i) => loadVersion(stored, i)),
      );
      this.stage(changes, Staging.final(), Math.max(features, ids.length / 4))();
    }
  }

  private totalsAfter({ added, dropped }: Draft, staging: Staging): Totals {
    const totals = { ...this.totals, versions: this.totals.versions + added.length - dropped.length };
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
    staging.onUndo(() => {
      if (before) this.staged.set(id, before);
      else this.staged.delete(id);
      if (known === undefined && this.stagedIds.delete(feature.number)) this.ids.recycle(feature.number);
    });
    return feature;
  }

  /** Changes the grid, and fills the gaps in the draft's lists. */
  private place({ added, dropped }: Draft, layerSize: number, staging: Staging): void {
    this.grid.remove(
      dropped.map(({ placed }) => placed),
      staging,
    );
    const fences = added.map(({ source: { id, fromMs, toMs }, reading }) => ({
      feature: this.numberOf(id) as number,
      fromMs,
      toMs,
      shape: reading.shape.filter(({ kind }) => kind !== POINT),
    }));
    const placed = this.grid.add(fences, layerSize, staging);
    added.forEach(({ into, at, source: { fromMs, toMs, json }, ownToMs, reading: { shape, vertices } }, i) => {
      into[at] = { fromMs, toMs, json, box: shapeBox(shape), ownToMs, vertices, placed: placed[i] };
    });
  }

  private publish(features: (readonly [string, StagedFeature])[], snapshot: GridSnapshot, versionCount: number): void {
    for (const [id, feature] of features) {
      const { number, versions } = feature;
      const isLastChange = this.staged.get(id) === feature;
      const isKnown = this.ids.idOf(number) !== undefined;
      this.versions[number] = versions;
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
    this.stored = undefined;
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
  wholeEarth = new Layer(storeFeatures([{ id: "*", fromMs: -Infinity, toMs: Infinity, json }]));
  return wholeEarth;
}
