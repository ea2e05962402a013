import type { Feature, Geometry, Position } from "geojson";
import type { Fix } from "../../client/index.js";

const RADIANS = Math.PI / 180;
const EARTH_RADIUS_M = 6_371_008.8;

export function featureOf(geometry: Geometry, properties: object = {}): Feature {
  return { type: "Feature", geometry, properties };
}

function circleOf([lon, lat]: Position, radiusM: number): Geometry {
  const reach = radiusM / EARTH_RADIUS_M;
  const ring = Array.from({ length: 65 }, (_, i) => {
    const bearing = (i * Math.PI) / 32;
    const sinLat =
      Math.sin(lat * RADIANS) * Math.cos(reach) + Math.cos(lat * RADIANS) * Math.sin(reach) * Math.cos(bearing);
    const east = Math.atan2(
      Math.sin(bearing) * Math.sin(reach) * Math.cos(lat * RADIANS),
      Math.cos(reach) - Math.sin(lat * RADIANS) * sinLat,
    );
    return [lon + east / RADIANS, Math.asin(sinLat) / RADIANS];
  });
  return { type: "Polygon", coordinates: [ring] };
}

/** Keeps longitude continuous, or a step over the antimeridian would be drawn right round the map. */
export function continuous(positions: Position[]): Position[] {
  let before = positions[0]?.[0];
  return positions.map(([lon, lat]) => {
    before = lon - Math.round((lon - before) / 360) * 360;
    return [before, lat];
  });
}

export function trackOf(fixes: Fix[]): Feature {
  const coordinates = continuous(fixes.map(({ lon, lat }) => [lon, lat]));
  return featureOf(
    coordinates.length === 1 ? { type: "Point", coordinates: coordinates[0] } : { type: "LineString", coordinates },
  );
}

/** A fence as the map can draw it. */
export function drawable({ geometry, properties }: Feature): Geometry {
  return geometry.type === "Point" && typeof properties?.radius === "number"
    ? circleOf(geometry.coordinates, properties.radius)
    : geometry;
}

export function positionsOf(geometry: Geometry): Position[] {
  if (geometry.type === "GeometryCollection") return geometry.geometries.flatMap(positionsOf);
  const depth = { Point: 0, MultiPoint: 1, LineString: 1, MultiLineString: 2, Polygon: 2, MultiPolygon: 3 }[
    geometry.type
  ];
  return ([geometry.coordinates] as Position[]).flat(depth as 0);
}

export function boxOf(positions: Position[]): [west: number, south: number, east: number, north: number] {
  let [west, south, east, north] = [Infinity, Infinity, -Infinity, -Infinity];
  for (const [lon, lat] of positions)
    [west, south, east, north] = [Math.min(west, lon), Math.min(south, lat), Math.max(east, lon), Math.max(north, lat)];
  return [west, south, east, north];
}

export const pointOf = ({ lon, lat }: { lon: number; lat: number }): Feature =>
  featureOf({ type: "Point", coordinates: [lon, lat] });
