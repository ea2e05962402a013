import { badRequest, show } from "../protocol/errors.js";
import { limits, overLimit } from "../protocol/limits.js";
import type { Area } from "../protocol/values.js";
import { E7, FULL_TURN, HALF_TURN, POLE, toE7, wrapX } from "./plane.js";
import { chainsPart, circlePart, LINE, type Part, POLYGON, pointPart, type Shape } from "./shape.js";

export interface Reading {
  shape: Shape;
  vertices: number;
  /** Whether an edge spanning more than 180° was taken the short way, over the antimeridian. */
  wrapped: boolean;
}

/** Reads a GeoJSON geometry, or says what is wrong with it. A Point with a radius is a circle. */
export function readGeometry(geometry: unknown, radiusM?: number): Reading {
  const reading: Reading = { shape: [], vertices: 0, wrapped: false };
  addGeometry(reading, geometry, 0, radiusM);
  return reading;
}

export function radiusOf(properties: Record<string, unknown> | null): number | undefined {
  return typeof properties?.radius === "number" ? properties.radius : undefined;
}

export function readArea(area: Area): Shape {
  if (!Array.isArray(area)) {
    if ("type" in area) return readGeometry(area).shape;
    return readGeometry({ type: "Point", coordinates: area.center }, area.radius).shape;
  }
  const [west, south] = readPosition(area.slice(0, 2));
  const [givenEast, north] = readPosition(area.slice(2));
  if (south > north) throw badRequest(`${show(area)} has south above north; use [west, south, east, north]`);
  const east = Math.min(givenEast < west ? givenEast + FULL_TURN : givenEast, west + FULL_TURN);
  return [chainsPart(POLYGON, [[west, south, east, south, east, north, west, north, west, south]])];
}

function addGeometry(reading: Reading, geometry: unknown, depth: number, radiusM?: number): void {
  const { type, coordinates, geometries } = (geometry ?? {}) as Record<string, unknown>;
  const add = (part: Part): number => reading.shape.push(part);
  switch (type) {
    case "Point":
      add(readPoint(reading, coordinates, radiusM));
      break;
    case "MultiPoint":
      for (const position of list(coordinates)) add(readPoint(reading, position));
      break;
    case "LineString":
      add(readLine(reading, coordinates));
      break;
    case "MultiLineString":
      for (const line of list(coordinates)) add(readLine(reading, line));
      break;
    case "Polygon":
      add(readPolygon(reading, coordinates));
      break;
    case "MultiPolygon":
      for (const polygon of list(coordinates)) add(readPolygon(reading, polygon));
      break;
    case "GeometryCollection":
      if (depth >= limits.nesting) throw overLimit("nesting", "the depth of geometry collections", "flatten them");
      for (const member of list(geometries)) addGeometry(reading, member, depth + 1);
      break;
    default:
      throw badRequest(`${show(type)} is no GeoJSON geometry type; use Point, LineString, Polygon or a Multi form`);
  }
}

function list(value: unknown): unknown[] {
  if (!Array.isArray(value))
    throw badRequest(`coordinates hold ${show(value)} where a list belongs; check their nesting`);
  if (value.length === 0) throw badRequest("coordinates hold an empty list, which has too few points");
  return value;
}

function readPosition(position: unknown): [x: number, y: number] {
  if (!Array.isArray(position) || !Number.isFinite(position[0]) || !Number.isFinite(position[1])) {
    throw badRequest(`${show(position)} is no [lon, lat] position; check the nesting of coordinates`);
  }
  const x = toE7(position[0]);
  const y = toE7(position[1]);
  if (Math.abs(x) > FULL_TURN + HALF_TURN || Math.abs(y) > HALF_TURN) {
    throw badRequest(`${show(position)} is not in degrees; reproject projected coordinates to WGS84 lon, lat`);
  }
  // Published outlines of the world overshoot a pole by rounding errors of up to a metre or so.
  if (Math.abs(y) > POLE + 100) throw badRequest(`lat ${y / E7} is outside -90..90; are lon and lat swapped?`);
  return [x, Math.max(-POLE, Math.min(POLE, y))];
}

function readPoint(reading: Reading, position: unknown, radiusM?: number): Part {
  const [x, y] = readPositions(reading, [position]);
  if (radiusM === undefined) return pointPart(wrapX(x), y);
  if (!(radiusM >= 0 && radiusM < Infinity))
    throw badRequest(`radius ${radiusM} is negative or not finite; give metres`);
  return circlePart(wrapX(x), y, radiusM);
}

function readPositions(reading: Reading, positions: unknown[]): number[] {
  reading.vertices += positions.length;
  if (reading.vertices > limits.verticesPerFeature) {
    throw overLimit("verticesPerFeature", "the number of vertices", "simplify or split the shape");
  }
  const chain: number[] = [];
  for (const position of positions) {
    const [x, y] = readPosition(position);
    chain.push(x, y);
  }
  return chain;
}

/** Makes x continuous along a chain, in place. */
function unwrap(reading: Reading, chain: number[]): number[] {
  let shiftX = 0;
  let lastX = chain[0];
  for (let i = 2; i < chain.length; i += 2) {
    const x = chain[i];
    if (Math.abs(x - lastX) > HALF_TURN && !(isOnRim(lastX, chain[i - 1]) && isOnRim(x, chain[i + 1]))) {
      shiftX -= Math.round((x - lastX) / FULL_TURN) * FULL_TURN;
      reading.wrapped = true;
    }
    lastX = x;
    chain[i] = x + shiftX;
    if (Math.abs(chain[i] - chain[0]) > limits.nesting * FULL_TURN) {
      throw overLimit("nesting", "the number of turns round the Earth", "split the shape");
    }
  }
  return chain;
}

/** Edges along the rim of the map, as in a box round the world, are meant as drawn. */
function isOnRim(x: number, y: number): boolean {
  return Math.abs(x) === HALF_TURN || Math.abs(y) === POLE;
}

function readLine(reading: Reading, positions: unknown): Part {
  const chain = readPositions(reading, list(positions));
  if (chain.length < 4) throw badRequest("a line has too few points; give at least 2");
  return chainsPart(LINE, [unwrap(reading, chain)]);
}

function readPolygon(reading: Reading, rings: unknown): Part {
  const chains = list(rings).map((ring) => {
    const chain = readPositions(reading, list(ring));
    if (chain[0] !== chain.at(-2) || chain[1] !== chain.at(-1)) chain.push(chain[0], chain[1]);
    if (chain.length < 8) throw badRequest("a ring has too few points; give at least 3 corners");
    return unwrap(reading, chain);
  });
  const roundTheEarth = chains.filter((chain) => chain[0] !== chain.at(-2));
  if (roundTheEarth.length === 0) return chainsPart(POLYGON, chains);

  // Such a ring does not close in the plane. An edge along the pole bounds it instead, and both must
  // run across the whole polygon grid, which is wider than ±180°, for crossings to add up.
  const poleY = nearerPole(roundTheEarth[0]);
  if (roundTheEarth.length % 2 === 1) chains.push([-HALF_TURN, poleY, HALF_TURN, poleY]);
  return chainsPart(POLYGON, chains, 2 ** 31 + 1);
}

function nearerPole(chain: number[]): number {
  let weightedY = 0;
  for (let i = 2; i < chain.length; i += 2) weightedY += (chain[i] - chain[i - 2]) * (chain[i + 1] + chain[i - 1]);
  return weightedY / (chain[chain.length - 2] - chain[0]) >= 0 ? POLE : -POLE;
}
