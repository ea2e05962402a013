// Geometry as it stands in a cell: WKT, GeoJSON, WKB, the hex that PostGIS prints, or GeoArrow's nested lists.
import { wkbToGeoJSON } from "@uwdata/wk-geojson";
import { wktToGeoJSON } from "betterknown";
import type { Geometry } from "geojson";
import { show } from "../protocol/errors.js";
import { plainName } from "../protocol/field-names.js";
import { readDegrees, readNumber } from "./numbers.js";

export interface Shape {
  geometry: Geometry | null;
  /** The EPSG code that the cell itself states, unless it is that of WGS84. */
  srid?: number;
}

const WKT = /^(?:SRID=(\d+);)?\s*(?:MULTI)?(?:POINT|LINESTRING|POLYGON|GEOMETRYCOLLECTION) ?Z?M?\s*(?:\(|EMPTY)/i;
const HEX_WKB = /^(?:\\x|0x)?((?:010[1-7]0000|01[b-f][\da-f]0[37b]00|00[2468ace0]00[0-9a-f]{4})[\da-f]{34,})$/i;
const HAS_SRID = 0x20000000;
const WKT_POINT = /^POINT ?Z?M? ?\( ?(\S+) +([^\s)]+)[^)]*\)$/i;
const PAIR = /^([[(]?)\s*(?:geo:)?([NS]? ?[+-]?[\d.]+°? ?[NS]?)\s*[,; ]\s*([EW]? ?[+-]?[\d.]+°? ?[EW]?)\s*[\])]?$/i;

const unlessWgs84 = (srid: number): number | undefined => (srid && srid !== 4326 ? srid : undefined);

export function isShapeText(text: string): boolean {
  return WKT.test(text) || HEX_WKB.test(text) || (text.startsWith("{") && /"(coordinates|geometries)"/.test(text));
}

export function shapeOfBytes(bytes: Uint8Array): Shape {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  const srid = view.getUint32(1, bytes[0] === 1) & HAS_SRID ? view.getUint32(5, bytes[0] === 1) : 0;
  const geometry = wkbToGeoJSON(bytes) as Geometry;
  const isEmpty = geometry.type === "Point" && !Number.isFinite(geometry.coordinates[0]);
  return { geometry: isEmpty ? null : geometry, srid: unlessWgs84(srid) };
}

/** Throws a plain error at text that is no geometry. */
export function shapeOfText(text: string): Shape {
  if (text === "" || /^\w+( [ZM]+)? EMPTY$/i.test(text)) return { geometry: null };
  if (text.startsWith("{")) return { geometry: JSON.parse(text) };
  const hex = HEX_WKB.exec(text)?.[1];
  if (hex) return shapeOfBytes(Buffer.from(hex, "hex"));
  const wkt = WKT.exec(text);
  const geometry = wkt && wktToGeoJSON(text.replace(/^SRID=\d+;\s*/i, ""));
  if (!geometry) throw new Error(`${show(text)} is neither WKT nor GeoJSON`);
  return { geometry, srid: unlessWgs84(Number(wkt[1])) };
}

const GEOARROW_TYPES = ["Point", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon"];

/** `encoding` is GeoParquet's or GeoArrow's name for how a column holds geometry. */
export function geometryOf(value: unknown, encoding: string): Geometry | null {
  if (value === null || value === undefined) return null;
  if (value instanceof Uint8Array) return shapeOfBytes(value).geometry;
  if (typeof value === "string") return shapeOfText(value).geometry;
  const type = GEOARROW_TYPES.find((name) => name.toLowerCase() === encoding);
  if (!type) return value as Geometry;
  const positions = (member: unknown): unknown => {
    const { x, y, z, length } = member as { x?: number; y?: number; z?: number; length?: number };
    if (typeof member === "number") return member;
    return length === undefined ? [x, y, ...(z === undefined ? [] : [z])] : Array.from(member as unknown[], positions);
  };
  const coordinates = positions(value) as number[];
  return type === "Point" && !Number.isFinite(coordinates[0]) ? null : ({ type, coordinates } as Geometry);
}

/** Whether a pair of numbers under some name has the longitude first, if the name says. */
export function isLonFirst(name: string): boolean | undefined {
  const plain = plainName(name);
  return /lo?n(g|gitude)?lat|^xy$/.test(plain) ? true : /lat(itude)?lo?n/.test(plain) ? false : undefined;
}

export interface CellPoint {
  lon: unknown;
  lat: unknown;
  srid?: number;
  /** Set for a bare pair of numbers whose order nothing states. */
  isOrderAssumed?: boolean;
}

/** A whole position in one cell. A bare pair is "lat,lon", as maps show it, unless it is a JSON list or `lonFirst` says. */
export function pointInCell(text: string, lonFirst: boolean | undefined): CellPoint | undefined {
  const point = WKT_POINT.exec(text);
  if (point) return { lon: readNumber(point[1]), lat: readNumber(point[2]) };
  const [, bracket, first, second] = (text.length <= 80 && PAIR.exec(text)) || [];
  // Without a point in it, "48,1" is one number with a decimal comma.
  if (first && text.includes(".")) {
    const hasLetters = /[NS]/i.test(first);
    const [lon, lat] = !hasLetters && (lonFirst ?? bracket === "[") ? [first, second] : [second, first];
    const isOrderAssumed = lonFirst === undefined && !hasLetters && !text.startsWith("geo:");
    return { lon: readDegrees(lon, "EW"), lat: readDegrees(lat, "NS"), isOrderAssumed };
  }
  try {
    const { geometry, srid } = shapeOfText(text);
    return geometry?.type === "Point"
      ? { lon: geometry.coordinates[0], lat: geometry.coordinates[1], srid }
      : undefined;
  } catch {
    return undefined;
  }
}

export function assumedOrder(column: string, text: string): string {
  const order = text.startsWith("[") ? "lon, lat" : "lat, lon";
  return `the pairs in ${show(column)} were read as ${order}; if they are the other way round, put that in the column's name, as in ${order === "lat, lon" ? "lon_lat" : "lat_lon"}`;
}
