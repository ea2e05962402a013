import type { Feature } from "geojson";
import {
  type ExpressionSpecification,
  type GeoJSONSource,
  type LayerSpecification,
  LngLatBounds,
  MapLibreMap,
  NavigationControl,
  type StyleSpecification,
  setWorkerUrl,
} from "maplibre-gl";
import { positionsOf } from "./shapes.js";

const sources = ["fences", "result", "positions", "draft"] as const;
type Source = (typeof sources)[number];

export const layerColours = ["#7f9cf5", "#f687b3", "#5ee6a8", "#f6ad55", "#b794f4"];
const [ACCENT, WARM] = ["#4cc9f0", "#ffd166"];
const LIT_MS = 1200;

const isKind = (kind: string): ExpressionSpecification => ["==", ["geometry-type"], kind];
const whenLit = (lit: number, unlit: number): ExpressionSpecification => [
  "case",
  ["boolean", ["feature-state", "lit"], false],
  lit,
  unlit,
];

const overlays: LayerSpecification[] = [
  {
    id: "fence-fills",
    source: "fences",
    type: "fill",
    filter: isKind("Polygon"),
    paint: { "fill-color": ["get", "colour"], "fill-opacity": whenLit(0.38, 0.05) },
  },
  {
    id: "fence-lines",
    source: "fences",
    type: "line",
    paint: { "line-color": ["get", "colour"], "line-opacity": whenLit(1, 0.5), "line-width": whenLit(2, 0.8) },
  },
  {
    id: "fence-points",
    source: "fences",
    type: "circle",
    filter: isKind("Point"),
    paint: { "circle-color": ["get", "colour"], "circle-radius": 3 },
  },
  {
    id: "result-fills",
    source: "result",
    type: "fill",
    filter: isKind("Polygon"),
    paint: { "fill-color": WARM, "fill-opacity": ["coalesce", ["get", "shade"], 0.2] },
  },
  {
    id: "positions",
    source: "positions",
    type: "circle",
    paint: {
      "circle-color": ACCENT,
      "circle-opacity": 0.85,
      "circle-radius": ["interpolate", ["linear"], ["zoom"], 4, 1.4, 12, 5],
    },
  },
  {
    id: "result-lines",
    source: "result",
    type: "line",
    filter: isKind("LineString"),
    layout: { "line-cap": "round" },
    paint: { "line-color": WARM, "line-width": 2.2 },
  },
  {
    id: "result-points",
    source: "result",
    type: "circle",
    filter: isKind("Point"),
    paint: { "circle-color": WARM, "circle-radius": 3.5 },
  },
  {
    id: "draft-lines",
    source: "draft",
    type: "line",
    paint: { "line-color": "#fff", "line-width": 2, "line-dasharray": [2, 1] },
  },
  {
    id: "draft-points",
    source: "draft",
    type: "circle",
    filter: isKind("Point"),
    paint: { "circle-color": "#fff", "circle-radius": 4 },
  },
];

function offlineStyle(): StyleSpecification {
  return {
    version: 8,
    sources: {
      outlines: {
        type: "geojson",
        data: new URL("console/outlines.json", location.href).href,
        attribution: "Natural Earth, US Census Bureau",
      },
    },
    layers: [
      { id: "sea", type: "background", paint: { "background-color": "#0b1220" } },
      { id: "land", source: "outlines", type: "fill", filter: isKind("Polygon"), paint: { "fill-color": "#152036" } },
      { id: "borders", source: "outlines", type: "line", paint: { "line-color": "#33456a", "line-width": 0.8 } },
    ],
  };
}

/** The map, with the few things that the console shows on it. */
export class MapView {
  readonly map: MapLibreMap;
  private readonly lit = new Map<string, ReturnType<typeof setTimeout>>();

  private constructor(map: MapLibreMap) {
    this.map = map;
    for (const source of sources)
      map.addSource(source, { type: "geojson", data: { type: "FeatureCollection", features: [] }, promoteId: "key" });
    for (const layer of overlays) map.addLayer(layer);
    map.addControl(new NavigationControl({ showCompass: false }));
  }

  /** Falls back on the outlines if a style is given and cannot be loaded. */
  static async open(styleUrl: string | undefined): Promise<MapView> {
    setWorkerUrl(new URL("console/map-worker.js", location.href).href);
    const map = new MapLibreMap({
      container: "map",
      style: styleUrl ?? offlineStyle(),
      center: [0, 25],
      zoom: 1,
      dragRotate: false,
      attributionControl: { compact: false },
    });
    const fallBack = (): unknown => map.setStyle(offlineStyle());
    if (styleUrl) map.once("error", fallBack);
    await map.once("style.load");
    map.off("error", fallBack);
    return new MapView(map);
  }

  show(source: Source, features: Feature[]): void {
    void this.map.getSource<GeoJSONSource>(source)?.setData({ type: "FeatureCollection", features });
  }

  frame(features: Feature[]): void {
    const bounds = new LngLatBounds();
    for (const { geometry } of features) for (const [lon, lat] of positionsOf(geometry)) bounds.extend([lon, lat]);
    if (!bounds.isEmpty()) this.map.fitBounds(bounds, { padding: 70, maxZoom: 13, duration: 500 });
  }

  /** Lights a fence up for a moment. */
  light(key: string): void {
    const fence = { source: "fences", id: key };
    clearTimeout(this.lit.get(key));
    this.map.setFeatureState(fence, { lit: true });
    this.lit.set(
      key,
      setTimeout(() => this.lit.delete(key) && this.map.setFeatureState(fence, { lit: false }), LIT_MS),
    );
  }

  /** The id of an object at, or a few pixels from, a point of the screen. */
  objectAt({ x, y }: { x: number; y: number }): string | undefined {
    return this.map.queryRenderedFeatures(
      [
        [x - 5, y - 5],
        [x + 5, y + 5],
      ],
      { layers: ["positions"] },
    )[0]?.properties.key;
  }
}
