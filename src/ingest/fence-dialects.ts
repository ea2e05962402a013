// Fences in JSON that is not GeoJSON: Esri's, and Traccar's.
import type { Geometry, Position } from "geojson";
import { badRequest, show } from "../protocol/errors.js";
import type { LooseFeature } from "./features.js";
import { isObject, type JsonObject } from "./leaves.js";
import { shapeOfText } from "./shapes.js";

// Named by a variable because the package has no types.
const ESRI_LIBRARY: string = "@terraformer/arcgis";

const isEsriShape = (value: unknown): boolean =>
  isObject(value) && ["rings", "curveRings", "paths", "curvePaths", "points", "x", "xmin"].some((key) => key in value);

export function isEsri({ type, features, geometry, rings }: JsonObject): boolean {
  if (type !== undefined) return false;
  return Array.isArray(features) || Array.isArray(rings) || isEsriShape(geometry);
}

/** A feature set, a feature or a bare polygon, and the coordinate system that it names. */
export async function readEsri(
  document: JsonObject,
  warn: (message: string) => void,
): Promise<{ features: LooseFeature[]; crs?: string }> {
  const { arcgisToGeoJSON } = await import(ESRI_LIBRARY);
  const members = (document.features ?? [document.rings ? { geometry: document } : document]) as JsonObject[];
  const features = members.map((member, index): LooseFeature => {
    const { geometry, attributes = {} } = isObject(member) ? member : ({} as JsonObject);
    if (!isObject(member) || (geometry && !isEsriShape(geometry)))
      throw badRequest(`features[${index}] is ${show(member)}; give GeoJSON, with its type, or Esri JSON`);
    const { spatialReference: _, curveRings, curvePaths, ...shape } = (geometry ?? {}) as JsonObject;
    if (curveRings || curvePaths) throw badRequest("the Esri JSON has curves; export it with returnTrueCurves=false");
    return {
      type: "Feature",
      properties: attributes as JsonObject,
      geometry: geometry ? arcgisToGeoJSON(shape) : null,
    };
  });
  if (document.exceededTransferLimit) warn("the Esri JSON is one page of a longer answer, so features are missing");
  const reference = document.spatialReference ?? (members[0]?.geometry as JsonObject | undefined)?.spatialReference;
  const { wkid, latestWkid = wkid, wkt } = isObject(reference) ? reference : ({} as JsonObject);
  return { features, crs: latestWkid ? `EPSG:${latestWkid}` : (wkt as string | undefined) };
}

export function isTraccarFence({ type, area }: JsonObject): boolean {
  return type === undefined && typeof area === "string" && /^\s*(CIRCLE|POLYGON|LINESTRING)\s*\(/i.test(area);
}

/** Traccar writes the latitude first, and has circles. */
export function traccarFence({ id, area, attributes, calendarId: _, ...rest }: JsonObject): LooseFeature {
  const properties = { ...(isObject(attributes) && attributes), ...rest };
  const feature = { type: "Feature", id: id as number, properties } as const;
  const [, lat, lon, radius] = /^\s*CIRCLE\s*\(\s*(\S+)\s+([^\s,]+)\s*,\s*([^\s)]+)\s*\)/i.exec(area as string) ?? [];
  if (radius)
    return {
      ...feature,
      properties: { ...properties, radius: +radius },
      geometry: { type: "Point", coordinates: [+lon, +lat] },
    };
  const swapped = (line: Position[]): Position[] => line.map(([y, x]) => [x, y]);
  const shape = shapeOfText((area as string).trim()).geometry as Geometry;
  if (shape.type === "LineString") shape.coordinates = swapped(shape.coordinates);
  if (shape.type === "Polygon") shape.coordinates = shape.coordinates.map(swapped);
  return { ...feature, geometry: shape };
}
