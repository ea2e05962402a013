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

/** As the server reads a fence: an edge goes the short way round, unless it lies along the rim of the map. */
function unwrapped(chain: Position[], nearLon: number = chain[0]?.[0]): Position[] {
  const isOnRim = ([lon, lat]: Position): boolean => Math.abs(lon) === 180 || Math.abs(lat) === 90;
  let turns = Math.round((chain[0]?.[0] - nearLon) / 360);
  return chain.map((position, at) => {
    const before = chain[Math.max(0, at - 1)];
    const step = position[0] - before[0];
    if (Math.abs(step) > 180 && !(isOnRim(before) && isOnRim(position))) turns += Math.round(step / 360);
    return [position[0] - 360 * turns, position[1]];
  });
}

/** A ring that goes round the Earth is closed along the pole that it is nearer to. */
function unwrappedRings([outer = [], ...holes]: Position[][]): Position[][] {
  const rim = unwrapped(outer);
  const [west, south, east, north] = boxOf(rim);
  return [rim, ...holes.map((hole) => unwrapped(hole, (west + east) / 2))].map((ring) => {
    const [first, last, pole] = [ring[0], ring[ring.length - 1], south + north >= 0 ? 90 : -90];
    return first && Math.abs(last[0] - first[0]) > 180 ? [...ring, [last[0], pole], [first[0], pole], first] : ring;
  });
}

function unwrappedGeometry(geometry: Geometry): Geometry {
  switch (geometry.type) {
    case "LineString":
      return { ...geometry, coordinates: unwrapped(geometry.coordinates) };
    case "MultiLineString":
      return { ...geometry, coordinates: geometry.coordinates.map((line) => unwrapped(line)) };
    case "Polygon":
      return { ...geometry, coordinates: unwrappedRings(geometry.coordinates) };
    case "MultiPolygon":
      return { ...geometry, coordinates: geometry.coordinates.map(unwrappedRings) };
    case "GeometryCollection":
      return { ...geometry, geometries: geometry.geometries.map(unwrappedGeometry) };
    default:
      return geometry;
  }
}

/** A fence as the map can draw it. */
export function drawable({ geometry, properties }: Feature): Geometry {
  return geometry.type === "Point" && typeof properties?.radius === "number"
    ? circleOf(geometry.coordinates, properties.radius)
    : unwrappedGeometry(geometry);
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
