import { computed, effect, type Signal, signal } from "@preact/signals";
import type { Feature } from "geojson";
import type { Database, FleetInfo, LayerInfo, SinkInfo, WatchInfo } from "../../client/index.js";
import { go, numberParam, param } from "./address.js";
import { FenceNames, fenceName } from "./fence-names.js";
import { report } from "./notices.js";

const REFRESH_MS = 1000;
/** A larger layer is shown only when asked for. */
const MOST_FEATURES_UNASKED = 20_000;
/** A fence can move without any count changing, so a layer is read again this often, or that much less often for each thousand fences. */
const REREAD_MS = 10_000;
const COLOURS = ["#7f9cf5", "#f687b3", "#5ee6a8", "#f6ad55", "#b794f4"];

/** The time that is replayed; nothing while live. */
export const replayedMs = computed(() => numberParam("at"));

function setIfChanged<Value>(target: Signal<Value>, value: Value): void {
  if (JSON.stringify(target.peek()) !== JSON.stringify(value)) target.value = value;
}

/** What the server has, as far as the token shows it. It keeps itself up to date. */
export class Catalog {
  /** Nothing until the first answer. */
  readonly fleets = signal<FleetInfo[] | undefined>(undefined);
  readonly layers = signal<LayerInfo[]>([]);
  readonly watches = signal<WatchInfo[]>([]);
  /** Nothing for a token that may not see them. */
  readonly sinks = signal<SinkInfo[] | undefined>([]);
  /** By layer and id: the fences of the layers that are shown, as they stand at the time that is. */
  readonly fences = signal(new Map<string, Map<string, Feature>>());
  readonly fleet = computed(() => {
    const fleets = this.fleets.value ?? [];
    return fleets.find(({ name }) => name === param("fleet")) ?? fleets[0];
  });
  readonly fleetName = computed(() => this.fleet.value?.name);
  /** Their names, joined, so that it changes only when they do. */
  private readonly shown = computed(() => {
    const toggled = param("toggled")?.split(",") ?? [];
    const isShown = ({ name, features }: LayerInfo): boolean =>
      features <= MOST_FEATURES_UNASKED !== toggled.includes(name);
    return this.layers.value
      .filter(isShown)
      .map(({ name }) => name)
      .join();
  });
  readonly shownLayers = computed(() => this.shown.value.split(",").filter(Boolean));
  private readonly db: Database;
  private readonly names: FenceNames;
  /** By layer: what its `fences` were read for, and how often this page has changed it. */
  private stamps = new Map<string, string>();
  private readonly edits = new Map<string, number>();
  private running: Promise<void> | undefined;
  private isStale = false;

  constructor(db: Database) {
    this.db = db;
    this.names = new FenceNames(db);
    setInterval(() => document.hidden || this.running || this.refresh(), REFRESH_MS);
    effect(() => void (this.shownLayers.value && this.refresh()));
  }

  /** Resolves when the refresh under way has ended. */
  async settled(): Promise<void> {
    await this.running;
  }

  colourOf(layer: string): string {
    return COLOURS[
      Math.max(
        0,
        this.layers.peek().findIndex(({ name }) => name === layer),
      ) % COLOURS.length
    ];
  }

  nameOf(layer: string | undefined, id: string): string {
    const fence = this.fences.value.get(layer ?? "")?.get(id);
    if (fence) return fenceName(fence);
    return layer ? this.names.of(layer, id) : "anywhere";
  }

  /** After this, `nameOf` knows these fences. */
  readNames(layer: string, ids: string[]): Promise<void> {
    const shown = this.fences.peek().get(layer);
    return this.names.read(
      layer,
      ids.filter((id) => !shown?.has(id)),
    );
  }

  /** With a `layer`, that is known to have changed. Asked for during a refresh, another follows it. */
  refresh(layer?: string): void {
    if (layer) {
      this.edits.set(layer, (this.edits.get(layer) ?? 0) + 1);
      this.names.forget(layer);
    }
    this.isStale = this.running !== undefined;
    // The header already shows a lost connection.
    this.running ??= this.load()
      .catch((error) => void (error.code === "unavailable" || error.code === "not_found" || report(error)))
      .finally(() => {
        this.running = undefined;
        if (this.isStale) this.refresh();
      });
  }

  private async load(): Promise<void> {
    const { db } = this;
    const [fleets, layers, watches] = await Promise.all([db.listFleets(), db.listLayers(), db.listWatches()]);
    setIfChanged(this.fleets, fleets);
    // The first fleet may be another tomorrow, or to whoever gets the address.
    if (param("fleet") === undefined && fleets.length > 0) go({ fleet: fleets[0].name });
    setIfChanged(this.layers, layers);
    setIfChanged(this.watches, watches);
    if (this.sinks.value)
      setIfChanged(this.sinks, await db.listSinks().catch((error) => (error.code === "forbidden" ? undefined : [])));
    await this.loadFences(layers.filter(({ name }) => this.shownLayers.value.includes(name)));
  }

  private async loadFences(layers: LayerInfo[]): Promise<void> {
    const [before, fences, stamps] = [
      this.fences.value,
      new Map<string, Map<string, Feature>>(),
      new Map<string, string>(),
    ];
    for (const layer of layers) {
      const [{ name }, known] = [layer, before.get(layer.name)];
      stamps.set(name, this.stampOf(layer, known));
      fences.set(name, known && this.stamps.get(name) === stamps.get(name) ? known : await this.readFences(name));
    }
    this.stamps = stamps;
    if (fences.size !== before.size || [...fences].some(([name, own]) => own !== before.get(name)))
      this.fences.value = fences;
  }

  private async readFences(layer: string): Promise<Map<string, Feature>> {
    const { features } = await this.db.getFeatures(layer, { at: new Date(replayedMs.value ?? Date.now()) });
    return new Map(features.map((fence) => [String(fence.id), fence]));
  }

  /** Changes when a layer is to be read again. */
  private stampOf({ name, features, versions }: LayerInfo, known: Map<string, Feature> | undefined): string {
    const isTimed = ({ properties }: Feature): boolean => (properties?.validFrom ?? properties?.validTo) !== undefined;
    // Only a layer that is known to be the same at every time can pass over a change of the time.
    const isTimeless = features === versions && known?.size === features && ![...known.values()].some(isTimed);
    const round = Math.floor(Date.now() / (REREAD_MS * Math.max(1, Math.ceil(features / 1000))));
    return [versions, isTimeless || replayedMs.value, round, this.edits.get(name)].join();
  }
}
