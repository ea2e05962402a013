import { signal } from "@preact/signals";
import type { Feature, Geometry } from "geojson";
import {
  type GeoJSONSource,
  MapLibreMap,
  NavigationControl,
  ScaleControl,
  type StyleSpecification,
  setWorkerUrl,
} from "maplibre-gl";
import { go, param } from "../model/address.js";
import { report } from "../model/notices.js";
import { drawLabels, type PlaceLabel } from "./labels.js";
import { ObjectLayer } from "./objects.js";
import { boxOf, positionsOf } from "./shapes.js";
import { offlineStyle, overlays, streetStyle } from "./styles.js";

const sources = ["fences", "result", "draft"] as const;
type Source = (typeof sources)[number];

const LIT_MS = 1200;
const PICK_PIXELS = 10;
const STREETS_KEY = "wakeline-streets";

/** The map, with the few things that the console shows on it. Until streets are asked for, it fetches nothing from elsewhere. */
export class MapView {
  readonly element = Object.assign(document.createElement("div"), { id: "map" });
  readonly map: MapLibreMap;
  readonly objects: ObjectLayer;
  readonly hasStreets = signal(false);
  places: PlaceLabel[] = [];
  /** Set where an address has said where to look, with the fleet that it named. */
  private placed: { fleet: string | undefined } | undefined;
  private framedFleet: string | undefined;
  private readonly ownStyle: string | undefined;
  private readonly shown: Record<Source, Feature[]> = { fences: [], result: [], draft: [] };
  private readonly lit = new Map<string, ReturnType<typeof setTimeout>>();

  constructor(ownStyle: string | undefined) {
    setWorkerUrl(new URL("console/map-worker.js", location.href).href);
    this.ownStyle = ownStyle;
    const map = new MapLibreMap({
      container: this.element,
      style: offlineStyle(),
      center: [0, 25],
      zoom: 1,
      dragRotate: false,
      maxPitch: 0,
      attributionControl: { compact: false },
    });
    this.map = map;
    this.objects = new ObjectLayer(map);
    map.touchZoomRotate.disableRotation();
    map.keyboard.disableRotation();
    map.addControl(new NavigationControl({ showCompass: false })).addControl(new ScaleControl());
    const labels = Object.assign(document.createElement("canvas"), { className: "labels" });
    map.getCanvasContainer().append(labels);
    map.on("style.load", () => this.addOverlays());
    map.on("render", () => drawLabels(labels, map, this.objects, this.places));
    this.followAddress();
    addEventListener("hashchange", () => this.followAddress());
    map.on("moveend", () => go({ map: [map.getZoom().toFixed(1), ...this.center.toReversed()].join() }));
    if (localStorage.getItem(STREETS_KEY)) void this.showStreets(true);
  }

  get center(): [lon: number, lat: number] {
    const { lng, lat } = this.map.getCenter().wrap();
    return [Number(lng.toFixed(5)), Number(lat.toFixed(5))];
  }

  async showStreets(isOn: boolean): Promise<void> {
    this.hasStreets.value = isOn;
    localStorage.setItem(STREETS_KEY, isOn ? "on" : "");
    const fail = (error: Error): StyleSpecification => {
      report(`The streets cannot be loaded: ${error.message}`);
      this.hasStreets.value = false;
      return offlineStyle();
    };
    const style = isOn ? await streetStyle(this.ownStyle).catch(fail) : offlineStyle();
    if (this.hasStreets.peek() === isOn) this.map.setStyle(style, { diff: false });
  }

  show(source: Source, features: Feature[]): void {
    this.shown[source] = features;
    void this.map.getSource<GeoJSONSource>(source)?.setData({ type: "FeatureCollection", features });
  }

  frame(shapes: { geometry: Geometry }[]): void {
    const places = shapes.flatMap(({ geometry }) => positionsOf(geometry));
    const padding = Math.min(90, this.element.clientHeight / 5);
    if (places.length > 0) this.map.fitBounds(boxOf(places), { padding, maxZoom: 15, duration: 500 });
  }

  /** Unless the address that opened this fleet also said where to look. */
  frameFleet(fleet: string | undefined, shapes: { geometry: Geometry }[]): void {
    if (!this.placed || (this.placed.fleet ?? fleet) !== fleet) this.frame(shapes);
    [this.placed, this.framedFleet] = [undefined, fleet];
  }

  /** Lights a fence up for a moment. */
  light(key: string): void {
    const set = (lit: boolean): unknown =>
      this.map.getSource("fences") && this.map.setFeatureState({ source: "fences", id: key }, { lit });
    clearTimeout(this.lit.get(key));
    set(true);
    this.lit.set(
      key,
      setTimeout(() => this.lit.delete(key) && set(false), LIT_MS),
    );
  }

  /** The id of the object nearest to a point of the screen, if one is within a finger's width. */
  objectAt({ x, y }: { x: number; y: number }): string | undefined {
    const near = this.objects.within(x - PICK_PIXELS, y - PICK_PIXELS, x + PICK_PIXELS, y + PICK_PIXELS, Infinity);
    return near.sort((a, b) => Math.hypot(a[1] - x, a[2] - y) - Math.hypot(b[1] - x, b[2] - y))[0]?.[0];
  }

  private followAddress(): void {
    const [zoom, lat, lon] = param("map")?.split(",").map(Number) ?? [];
    if (!(Number.isFinite(zoom + lon) && Math.abs(lat) <= 90)) return;
    this.placed = { fleet: param("fleet") ?? this.framedFleet };
    this.map.jumpTo({ center: [lon, lat], zoom });
  }

  private addOverlays(): void {
    for (const source of sources)
      this.map.addSource(source, {
        type: "geojson",
        data: { type: "FeatureCollection", features: this.shown[source] },
        promoteId: "key",
      });
    for (const layer of overlays) this.map.addLayer(layer);
    this.map.addLayer(this.objects);
  }
}
