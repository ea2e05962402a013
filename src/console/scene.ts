import type { Feature } from "geojson";
import type { Database, Fix, FleetInfo, LayerInfo, WatchInfo } from "../client/index.js";
import { byId, counted, element, report } from "./dom.js";
import { layerColours, type MapView } from "./map.js";
import { drawable, featureOf } from "./shapes.js";

const REFRESH_MS = 1000;
const MOST_POSITIONS = 50_000;
/** A larger layer is shown only when asked for. */
const MOST_FEATURES_UNASKED = 20_000;
/** A fence can move without any count changing, so small layers are read again this often. */
const REREAD_MS = 10_000;

export const fenceKey = (layer: string, feature: unknown): string => `${layer}/${feature}`;

/** What is on the map: one fleet and some layers, now or at a past time. It keeps itself up to date. */
export class Scene {
  fleets: FleetInfo[] = [];
  layers: LayerInfo[] = [];
  watches: WatchInfo[] = [];
  positions: Feature[] = [];
  /** Absent while live. */
  atMs: number | undefined;
  readonly listeners: (() => void)[] = [];
  private readonly db: Database;
  private readonly view: MapView;
  private readonly select = byId<HTMLSelectElement>("fleet");
  private readonly boxes = new Map<string, HTMLInputElement>();
  private readonly fences = new Map<string, { stamp: string; features: Feature[] }>();
  private following: { fleet: string; stop: AbortController } | undefined;
  private framed: string | undefined;
  private wanted: string | undefined;
  private isRefreshing = false;
  private isStale = false;

  constructor(db: Database, view: MapView) {
    this.db = db;
    this.view = view;
    this.select.onchange = () => this.refresh();
    setInterval(() => document.hidden || this.isRefreshing || this.refresh(), REFRESH_MS);
  }

  get fleet(): FleetInfo | undefined {
    return this.fleets.find(({ name }) => name === this.select.value);
  }

  get shownLayers(): string[] {
    return this.layers.map(({ name }) => name).filter((name) => this.boxes.get(name)?.checked);
  }

  fencesOf(layer: string): Feature[] {
    return this.fences.get(layer)?.features ?? [];
  }

  choose(fleet: string): void {
    this.wanted = fleet;
    this.framed = undefined;
    this.refresh();
  }

  /** Asked for during a refresh, another follows it. */
  refresh(): void {
    this.isStale = true;
    if (this.isRefreshing) return;
    this.isRefreshing = true;
    this.isStale = false;
    // The header already shows a lost connection.
    void this.load()
      .catch((error) => error.code === "unavailable" || report(error))
      .finally(() => {
        this.isRefreshing = false;
        if (this.isStale) this.refresh();
      });
  }

  private async load(): Promise<void> {
    [this.fleets, this.layers, this.watches] = await Promise.all([
      this.db.listFleets(),
      this.db.listLayers(),
      this.db.listWatches(),
    ]);
    this.listFleets();
    this.listLayers();
    await Promise.all([this.loadPositions(), this.loadFences()]);
    for (const listener of this.listeners) listener();
  }

  private listFleets(): void {
    const { select } = this;
    const [names, chosen] = [this.fleets.map(({ name }) => name), this.wanted ?? select.value];
    if (names.join() !== Array.from(select.options, ({ value }) => value).join())
      select.replaceChildren(...names.map((name) => new Option(name)));
    if (names.includes(chosen)) [select.value, this.wanted] = [chosen, undefined];
    byId("sizes").textContent = this.fleet
      ? `${counted(this.fleet.objects, "object")} · ${counted(this.fleet.fixes, "fix", "fixes")}`
      : "";
    byId("welcome").hidden = names.length > 0;
  }

  private listLayers(): void {
    const legend = Object.assign(byId("layers"), { hidden: this.layers.length === 0 });
    for (const [name, box] of this.boxes)
      if (!this.layers.some((layer) => layer.name === name) && this.boxes.delete(name)) box.parentElement?.remove();
    for (const { name, features } of this.layers.filter((layer) => !this.boxes.has(layer.name))) {
      const box = Object.assign(element("input", ""), {
        type: "checkbox",
        checked: features <= MOST_FEATURES_UNASKED,
        onchange: () => this.refresh(),
      });
      box.style.accentColor = layerColours[this.boxes.size % layerColours.length];
      this.boxes.set(name, box);
      legend.append(element("label", "", box, name));
    }
  }

  private async loadPositions(): Promise<void> {
    const fleet = this.fleet?.name;
    const at = this.atMs === undefined ? undefined : new Date(this.atMs);
    // A fleet that is too large to draw whole is sampled by a query.
    const live = !at && (this.fleet?.objects ?? 0) <= MOST_POSITIONS ? fleet : undefined;
    if (this.following?.fleet !== live) {
      this.following?.stop.abort();
      this.following = live === undefined ? undefined : { fleet: live, stop: new AbortController() };
      if (this.following) this.follow(this.following).catch(report);
    }
    if (!live)
      this.showPositions(
        fleet,
        fleet ? (await this.db.query({ type: "positions", fleet, at, limit: MOST_POSITIONS })).rows : [],
      );
  }

  private async follow({ fleet, stop }: NonNullable<Scene["following"]>): Promise<void> {
    const fixes = new Map<string, Fix>();
    for await (const { reset, set, gone } of this.db.follow({ fleet }, { signal: stop.signal })) {
      if (reset) fixes.clear();
      for (const id of gone) fixes.delete(id);
      for (const fix of set) fixes.set(fix.id, fix);
      this.showPositions(fleet, [...fixes.values()]);
      if (reset) for (const listener of this.listeners) listener();
    }
  }

  private showPositions(fleet: string | undefined, rows: Fix[]): void {
    this.positions = rows.map(({ id, lon, lat }) => featureOf({ type: "Point", coordinates: [lon, lat] }, { key: id }));
    this.view.show("positions", this.positions);
    if (this.framed === fleet || rows.length === 0) return;
    this.framed = fleet;
    this.view.frame(this.positions);
  }

  private async loadFences(): Promise<void> {
    const shown = this.layers.filter(({ name }) => this.boxes.get(name)?.checked);
    let hasChanged = false;
    for (const name of this.fences.keys()) if (!this.shownLayers.includes(name)) hasChanged = this.fences.delete(name);
    for (const { name, features, versions } of shown) {
      // Only a layer that is known to be the same at every time can skip a change of the slider.
      const isTimeless =
        features === versions &&
        this.fencesOf(name).length === features &&
        this.fencesOf(name).every(({ properties }) => !properties?.isTimed);
      const stamp = [versions, isTimeless || this.atMs, features < 1000 && Math.floor(Date.now() / REREAD_MS)].join();
      if (this.fences.get(name)?.stamp === stamp) continue;
      const read = await this.db.getFeatures(name, { at: new Date(this.atMs ?? Date.now()) });
      const colour = this.boxes.get(name)?.style.accentColor;
      const isTimed = ({ properties }: Feature): boolean =>
        (properties?.validFrom ?? properties?.validTo) !== undefined;
      this.fences.set(name, {
        stamp,
        features: read.features.map((fence) =>
          featureOf(drawable(fence), { key: fenceKey(name, fence.id), colour, isTimed: isTimed(fence) }),
        ),
      });
      hasChanged = true;
    }
    if (hasChanged)
      this.view.show(
        "fences",
        [...this.fences.values()].flatMap(({ features }) => features),
      );
  }
}
