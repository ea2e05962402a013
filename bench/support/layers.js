import { existsSync, readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { parse } from "csv-parse/sync";
import GeoJSONReader from "jsts/org/locationtech/jts/io/GeoJSONReader.js";
import IsValidOp from "jsts/org/locationtech/jts/operation/valid/IsValidOp.js";
import { feature } from "topojson-client";
import { gaussian } from "../../dist/simulator/simulator.js";
import { rounded, smallPolygons } from "./workload.js";

export const inAustin = (random) => [-97.74 + 0.06 * gaussian(random), 30.3 + 0.08 * gaussian(random)];

function texasCounties() {
  const atlas = createRequire(import.meta.url)("us-atlas/counties-10m.json");
  return feature(atlas, atlas.objects.counties).features.filter(({ id }) => id.startsWith("48"));
}

function snapped(features) {
  const snap = (value) => (Array.isArray(value) ? value.map(snap) : rounded(value));
  return features.map(({ geometry }, id) => ({
    type: "Feature",
    id,
    properties: {},
    geometry: { type: geometry.type, coordinates: snap(geometry.coordinates) },
  }));
}

/** The peers disagree among themselves about what an invalid polygon covers. */
const isValid = ({ geometry }) => IsValidOp.isValid(new GeoJSONReader().read(geometry));

/** The layers that the main join is timed on, each with the name of the fleet that drives through it. */
export function layers() {
  const generated = [
    { name: "small polygons", fleet: "texas", features: smallPolygons() },
    { name: "counties", fleet: "texas", features: snapped(texasCounties()) },
  ];
  const real = ["tracts", "parks"].flatMap((name) => {
    const path = new URL(`../../../shared/data/fences/austin-${name}.geojson`, import.meta.url);
    if (!existsSync(path)) console.log(`Skipping the Austin ${name}: ../shared is absent.`);
    return existsSync(path)
      ? {
          name: `Austin ${name}`,
          fleet: "austin",
          features: snapped(JSON.parse(readFileSync(path)).features)
            .filter(isValid)
            .map((feature, id) => ({ ...feature, id })),
        }
      : [];
  });
  return [...generated, ...real].map((layer, i) => ({ ...layer, layer: `layer${i}` }));
}

/** Real buses, as tracks of equal length: each bus's day is cut into as many as it fills. Nothing without ../shared. */
export function busTracks(steps) {
  const path = new URL("../../../shared/data/tracks/austin-buses-2017-03-21.csv", import.meta.url);
  if (!existsSync(path)) return undefined;
  const byBus = new Map();
  for (const { vehicle_id: id, longitude, latitude } of parse(readFileSync(path), { columns: true }))
    if (Number(longitude) !== 0) byBus.set(id, [...(byBus.get(id) ?? []), [Number(longitude), Number(latitude)]]);
  const places = [...byBus.values()].flatMap((own) => own.slice(0, own.length - (own.length % steps)));
  const [lon, lat] = [0, 1].map((axis) => Float64Array.from(places, (place) => rounded(place[axis])));
  return { objects: places.length / steps, steps, lon, lat };
}
