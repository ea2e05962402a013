import { computed, effect, type Signal, signal } from "@preact/signals";
import type { Feature } from "geojson";
import type { Database, FleetInfo, LayerInfo, SinkInfo, WatchInfo } from "../../client/index.js";
import { numberParam, param } from "./address.js";
import { report } from "./notices.js";

const REFRESH_MS = 1000;
/** A larger layer is shown only when asked for. */
const MOST_FEATURES_UNASKED = 20_000;
/** A layer with more versions is not read whole for the names of the fences that are off the map. */
const MOST_NAMED_VERSIONS = 5000;
/** A fence can move without any count changing, so small layers are read again this often. */
const REREAD_MS = 10_000;
const COLOURS = ["#7f9cf5", "#f687b3", "#5ee6a8", "#f6ad55", "#b794f4"];

/** The time that is replayed; nothing while live. */
export const replayedMs = computed(() => numberParam("at"));

/** The properties that may hold a fence's name. */
export function nameKeysOf(properties: Feature["properties"] | undefined): string[] {
  return Object.keys(properties ?? {}).filter((key) => /^(name|title|label)$/i.test(key));
}

export function fenceName({ id, properties }: Feature): string {
  const key = nameKeysOf(properties).find((one) => properties?.[one]);
  return String(key ? properties?.[key] : id);
}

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
  /** By layer, where some fences have ended or are yet to begin: the names of all, as of so many versions. */
  private readonly allNames = signal(new Map<string, { versions: number; names: Map<string, string> }>());
  private readonly db: Database;
  private readonly stamps = new Map<string, string>();
  private running: Promise<void> | undefined;
  private isStale = false;

  constructor(db: Database) {
    this.db = db;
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
    return this.allNames.value.get(layer ?? "")?.names.get(id) ?? (id === "*" ? "anywhere" : id);
  }

  /** With a `layer`, that is known to have changed. Asked for during a refresh, another follows it. */
  refresh(layer?: string): void {
    this.stamps.delete(layer ?? "");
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
    setIfChanged(this.layers, layers);
    setIfChanged(this.watches, watches);
    if (this.sinks.value)
      setIfChanged(this.sinks, await db.listSinks().catch((error) => (error.code === "forbidden" ? undefined : [])));
    const [before, fences, atMs] = [this.fences.value, new Map<string, Map<string, Feature>>(), replayedMs.value];
    for (const { name, features, versions } of layers.filter((one) => this.shownLayers.value.includes(one.name))) {
      const known = before.get(name);
      const isTimed = ({ properties }: Feature): boolean =>
        (properties?.validFrom ?? properties?.validTo) !== undefined;
      // Only a layer that is known to be the same at every time can pass over a change of the time.
      const isTimeless = features === versions && known?.size === features && ![...known.values()].some(isTimed);
      const stamp = [versions, isTimeless || atMs, features < 1000 && Math.floor(Date.now() / REREAD_MS)].join();
      const isKnown = known && this.stamps.get(name) === stamp;
      this.stamps.set(name, stamp);
      const read = isKnown ? undefined : await db.getFeatures(name, { at: new Date(atMs ?? Date.now()) });
      fences.set(
        name,
        read ? new Map(read.features.map((fence) => [String(fence.id), fence])) : (known as Map<string, Feature>),
      );
    }
    if (fences.size !== before.size || [...fences].some(([name, own]) => own !== before.get(name)))
      this.fences.value = fences;
    for (const { name, versions } of layers)
      if (versions > (fences.get(name)?.size ?? Infinity) && versions <= MOST_NAMED_VERSIONS)
        await this.loadNames(name, versions);
  }

  private async loadNames(layer: string, versions: number): Promise<void> {
    if (this.allNames.peek().get(layer)?.versions === versions) return;
    const { features } = await this.db.getFeatures(layer);
    const names = new Map(features.map((fence) => [String(fence.id), fenceName(fence)]));
    this.allNames.value = new Map(this.allNames.peek()).set(layer, { versions, names });
  }
}
