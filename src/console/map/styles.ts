import {
  addProtocol,
  type ExpressionSpecification,
  type LayerSpecification,
  type StyleSpecification,
} from "maplibre-gl";
import { PMTiles, Protocol, TileType } from "pmtiles";

/** It needs no key. The server's content policy names its host. */
const FREE_STYLE = "https://tiles.openfreemap.org/styles/dark";
export const WARM = "#ffd166";

addProtocol("pmtiles", new Protocol().tile);

const isKind = (kind: string): ExpressionSpecification => ["==", ["geometry-type"], kind];
const whenLit = (lit: number, unlit: number): ExpressionSpecification => [
  "case",
  ["boolean", ["feature-state", "lit"], false],
  lit,
  unlit,
];
const fill = (id: string, source: string, paint: object): LayerSpecification => ({
  id,
  source,
  type: "fill",
  filter: isKind("Polygon"),
  paint,
});
const line = (id: string, source: string, paint: object): LayerSpecification => ({ id, source, type: "line", paint });
const dots = (id: string, source: string, colour: unknown, radius: number): LayerSpecification => ({
  id,
  source,
  type: "circle",
  filter: isKind("Point"),
  paint: { "circle-color": colour as string, "circle-radius": radius },
});

export const overlays: LayerSpecification[] = [
  fill("fence-fills", "fences", { "fill-color": ["get", "colour"], "fill-opacity": whenLit(0.3, 0.06) }),
  line("fence-lines", "fences", {
    "line-color": ["get", "colour"],
    "line-opacity": whenLit(1, 0.6),
    "line-width": whenLit(2, 1),
  }),
  dots("fence-points", "fences", ["get", "colour"], 3),
  fill("result-fills", "result", { "fill-color": WARM, "fill-opacity": ["coalesce", ["get", "shade"], 0.2] }),
  {
    ...line("result-lines", "result", { "line-color": WARM, "line-width": 2.2 }),
    filter: isKind("LineString"),
  } as LayerSpecification,
  dots("result-points", "result", WARM, 4.5),
  line("draft-lines", "draft", { "line-color": "#fff", "line-width": 2, "line-dasharray": [2, 1] }),
  dots("draft-points", "draft", "#fff", 4),
];

const background = (colour: string): LayerSpecification => ({
  id: "back",
  type: "background",
  paint: { "background-color": colour },
});

export function offlineStyle(): StyleSpecification {
  const data = new URL("console/outlines.json", location.href).href;
  return {
    version: 8,
    sources: { outlines: { type: "geojson", data, attribution: "Natural Earth, US Census Bureau" } },
    layers: [
      background("#0b1220"),
      fill("land", "outlines", { "fill-color": "#152036" }),
      line("borders", "outlines", { "line-color": "#33456a", "line-width": 0.8 }),
    ],
  };
}

/** Vector tiles are drawn without names, by the layers of Protomaps and of OpenMapTiles. */
async function styleOfTiles(url: string): Promise<StyleSpecification> {
  const archive = new PMTiles(url);
  const [{ tileType }, metadata] = [
    await archive.getHeader(),
    (await archive.getMetadata()) as { attribution?: string },
  ];
  const source = { url: `pmtiles://${url}`, attribution: metadata.attribution };
  if (tileType !== TileType.Mvt)
    return {
      version: 8,
      sources: { tiles: { type: "raster", ...source } },
      layers: [{ id: "tiles", type: "raster", source: "tiles" }],
    };
  const layers = [
    fill("water", "tiles", { "fill-color": "#0b1220" }),
    ...["buildings", "building"].map((id) => fill(id, "tiles", { "fill-color": "#1b2740" })),
    ...["roads", "transportation"].map((id) => line(id, "tiles", { "line-color": "#3a4d75", "line-width": 1 })),
  ].map((layer) => ({ ...layer, "source-layer": layer.id }));
  return { version: 8, sources: { tiles: { type: "vector", ...source } }, layers: [background("#152036"), ...layers] };
}

/** `own` is the operator's style or PMTiles. */
export async function streetStyle(own: string | undefined): Promise<StyleSpecification> {
  if (own && new URL(own).pathname.endsWith(".pmtiles")) return styleOfTiles(own);
  const response = await fetch(own ?? FREE_STYLE);
  if (!response.ok) throw new Error(`its server answered ${response.status}`);
  return response.json();
}
