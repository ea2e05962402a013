// The general cases of the OGC relations. jsts is slow to load, so import this only when it is needed.
import GeometryFactory from "jsts/org/locationtech/jts/geom/GeometryFactory.js";
import GeoJSONReader from "jsts/org/locationtech/jts/io/GeoJSONReader.js";
import BufferOp from "jsts/org/locationtech/jts/operation/buffer/BufferOp.js";
import RelateOp from "jsts/org/locationtech/jts/operation/relate/RelateOp.js";
import type { Outline } from "./outline.js";
import { FULL_TURN, HALF_TURN, POLE } from "./plane.js";
import { CIRCLE, LINE, type Part, POINT, POLYGON, type Shape } from "./shape.js";
import { EARTH_RADIUS_M, RADIANS_PER_UNIT } from "./sphere.js";

type Relation = "equals" | "contains" | "within" | "touches" | "crosses" | "overlaps";

interface JstsGeometry {
  getDimension(): number;
}

const reader: { read(geometry: object): JstsGeometry } = new GeoJSONReader(new GeometryFactory());

/** A polygon of this many corners is within 0.01 % of its circle. */
const CIRCLE_CORNERS = 256;

function circleRing({ coords: [x, y], radiusM }: Part): number[][] {
  const [lat, reach] = [y * RADIANS_PER_UNIT, radiusM / EARTH_RADIUS_M];
  const ring: number[][] = [];
  for (let corner = 0; corner <= CIRCLE_CORNERS; corner++) {
    const bearing = ((corner % CIRCLE_CORNERS) * 2 * Math.PI) / CIRCLE_CORNERS;
    const sinLat = Math.sin(lat) * Math.cos(reach) + Math.cos(lat) * Math.sin(reach) * Math.cos(bearing);
    const east =
      x +
      Math.atan2(Math.sin(bearing) * Math.sin(reach) * Math.cos(lat), Math.cos(reach) - Math.sin(lat) * sinLat) /
        RADIANS_PER_UNIT;
    const before = ring.at(-1)?.[0] ?? east;
    ring.push([
      Math.round(east - Math.round((east - before) / FULL_TURN) * FULL_TURN),
      Math.round(Math.asin(sinLat) / RADIANS_PER_UNIT),
    ]);
  }
  return ring;
}

/** One copy of each chain of a part: the one whose middle is nearest to `centreX`. */
function chainsOf(part: Part, centreX: number): number[][][] {
  const copies: number[][][] = part.kind === CIRCLE ? [circleRing(part)] : [[]];
  for (let at = 0; part.kind !== CIRCLE && at < part.coords.length; at += 2) {
    if (Number.isNaN(part.coords[at])) copies.push([]);
    else copies[copies.length - 1].push([part.coords[at], part.coords[at + 1]]);
  }
  const moved = copies.map((chain) => {
    const [west, east] = chain.reduce(
      ([least, most], [x]) => [Math.min(least, x), Math.max(most, x)],
      [Infinity, -Infinity],
    );
    const shiftX = Math.round(((west + east) / 2 - centreX) / FULL_TURN) * FULL_TURN;
    return chain.map(([x, y]) => [x - shiftX, y]);
  });
  return moved.filter((chain, i) => i === 0 || String(chain) !== String(moved[i - 1]));
}

/** A ring round the Earth is closed through its pole, and the edge that stood for the pole is dropped. */
function ringsOf(part: Part, centreX: number): number[][][] {
  const chains = chainsOf(part, centreX).filter((chain) => chain.length > 2);
  const poleY = part.box.north === POLE ? POLE : -POLE;
  return chains.map((chain) => {
    const [first, last] = [chain[0], chain[chain.length - 1]];
    return first[0] === last[0] ? chain : [...chain, [last[0], poleY], [first[0], poleY], first];
  });
}

/** Of a mixed collection, only the parts of the highest dimension count. */
function toJsts(shape: Shape, centreX: number): JstsGeometry {
  const areas = shape.filter(({ kind, radiusM }) => kind === POLYGON || radiusM > 0);
  const lines = shape.filter(({ kind }) => kind === LINE);
  if (areas.length > 0)
    return reader.read({ type: "MultiPolygon", coordinates: areas.map((part) => ringsOf(part, centreX)) });
  if (lines.length > 0)
    return reader.read({ type: "MultiLineString", coordinates: lines.map((part) => chainsOf(part, centreX)[0]) });
  return reader.read({
    type: "MultiPoint",
    coordinates: shape.map((part) => chainsOf({ ...part, kind: POINT }, centreX)[0][0]),
  });
}

const converted = new WeakMap<Outline, Map<number, JstsGeometry>>();

function geometryOf(outline: Outline, centreX: number): JstsGeometry {
  const byCentre = converted.get(outline) ?? new Map<number, JstsGeometry>();
  const geometry = byCentre.get(centreX) ?? toJsts(outline.shape, centreX);
  converted.set(outline, byCentre.set(centreX, geometry));
  return geometry;
}

/** Whether a shape is at the antimeridian and not all round the Earth, so that it is whole when seen from there. */
function isAtAntimeridian({ shape, edges }: Outline): boolean {
  if (!shape.some(({ box }) => box.west === -HALF_TURN || box.east === HALF_TURN)) return false;
  for (let at = 0; at < edges.length; at += 4) if (edges[at] * edges[at + 2] <= 0) return false;
  return true;
}

/** Whether "a relation b" holds, for shapes that are known to meet. */
export function relates(a: Outline, relation: Relation, b: Outline): boolean {
  const centreX = isAtAntimeridian(a) || isAtAntimeridian(b) ? HALF_TURN : 0;
  const test = `is${relation[0].toUpperCase()}${relation.slice(1)}` as `is${Capitalize<Relation>}`;
  const holds = (left: JstsGeometry, right: JstsGeometry): boolean =>
    RelateOp.relate(left, right)[test](left.getDimension(), right.getDimension());
  const [left, right] = [geometryOf(a, centreX), geometryOf(b, centreX)];
  try {
    return holds(left, right);
  } catch {
    // The library gives up on some rings that cross themselves and parts that overlap, until they are mended.
    const mended = (geometry: JstsGeometry): JstsGeometry =>
      geometry.getDimension() === 2 ? BufferOp.bufferOp(geometry, 0) : geometry;
    return holds(mended(left), mended(right));
  }
}
