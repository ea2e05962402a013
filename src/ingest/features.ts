import { createHash } from "node:crypto";
import type { Feature, Geometry } from "geojson";
import { type Reading, radiusOf, readGeometry } from "../geometry/geojson.js";
import { HeapUse, textBytes } from "../indexes/heap.js";
import type { PutFeaturesOptions } from "../protocol/database.js";
import { badRequest, show, WakelineError } from "../protocol/errors.js";
import { idText } from "../protocol/fixes.js";
import { limits, overLimit } from "../protocol/limits.js";
import { suggest } from "../protocol/suggest.js";
import { parseTime, type TimeUnit } from "../protocol/time.js";
import { idProblem } from "./collector.js";
import { isObject, type JsonObject } from "./leaves.js";
import { withNumbersUnquoted } from "./numbers.js";

/** One checked version of a feature. An open end of its lifespan is infinite. */
export interface ReadFeature {
  id: string;
  fromMs: number;
  toMs: number;
  /** The feature as written, with its id. */
  json: string;
  reading: Reading;
}

interface ReadFeatures {
  features: ReadFeature[];
  /** The id of each feature given, repeats included. */
  ids: string[];
  skipped: number;
  warnings: string[];
}

/** A part of a shape, with the lists that a write keeps it in. */
const PART_BYTES = 700;
/** A vertex on its way into a part, and as text. */
const VERTEX_BYTES = 60;

/** What reading a geometry takes of the heap, whether or not it is a valid one. */
function readingBytes(geometry: unknown, depth: number): number {
  if (!isObject(geometry) || depth > limits.nesting) return 0;
  const { type, coordinates, geometries } = geometry;
  const listsIn = (list: unknown, levels: number): number =>
    Array.isArray(list) && levels > 0 ? list.reduce((sum: number, member) => sum + listsIn(member, levels - 1), 1) : 0;
  const parts =
    typeof type === "string" && type.startsWith("Multi") && Array.isArray(coordinates) ? coordinates.length : 1;
  const members = Array.isArray(geometries) ? geometries : [];
  return members.reduce(
    (sum: number, member) => sum + readingBytes(member, depth + 1),
    parts * PART_BYTES + listsIn(coordinates, 4) * VERTEX_BYTES,
  );
}

export function readStoredFeature({ geometry, properties }: Feature): Reading {
  return readGeometry(geometry, radiusOf(properties ?? {}));
}

/** Checks a Feature or FeatureCollection. If any feature is unusable, throws with its id and the reason. */
export function readFeatures(input: unknown, options: PutFeaturesOptions = {}): ReadFeatures {
  const result: ReadFeatures = { features: [], ids: [], skipped: 0, warnings: [] };
  const seen = new Map<string, ReadFeature>();
  const heap = new HeapUse();
  let hasTextRadius = false;
  let hasIdleRadius = false;
  featuresIn(input).forEach((given, index) => {
    if (!isObject(given) || given.type !== "Feature")
      throw badRequest(`features[${index}] is ${show(given)}; give a GeoJSON Feature`);
    if (isEmpty(given.geometry)) {
      result.skipped++;
      return;
    }
    heap.add(readingBytes(given.geometry, 0));
    const feature = readFeature(given, index, options);
    heap.add(textBytes(feature.json));
    const twin = seen.get(`${feature.fromMs} ${feature.id}`);
    if (twin && twin.json !== feature.json) {
      const remedy = "give each its own id, with idProperty if need be, or its own validFrom";
      throw badRequest(`two different features have the id ${show(feature.id)} and the same validFrom; ${remedy}`);
    }
    result.ids.push(feature.id);
    if (twin) return;
    seen.set(`${feature.fromMs} ${feature.id}`, feature);
    result.features.push(feature);
    const radius = (given.properties as JsonObject | undefined)?.radius;
    if (!hasIdleRadius && typeof radius === "number" && (given.geometry as JsonObject).type !== "Point") {
      hasIdleRadius = true;
      result.warnings.push(
        `feature ${show(feature.id)} has a radius, which has no effect on anything but a point; to widen it, give a watch or a query buffer: "radius"`,
      );
    }
    if (
      !hasTextRadius &&
      typeof radius === "string" &&
      radius !== "" &&
      (given.geometry as JsonObject).type === "Point"
    ) {
      hasTextRadius = true;
      result.warnings.push(
        `feature ${show(feature.id)} has the radius ${show(radius)}, which is text, so it and any like it are points and not circles; give metres as a number`,
      );
    }
    if (feature.reading.wrapped) {
      result.warnings.push(
        `feature ${show(feature.id)} has an edge that spans more than 180° of longitude, read as crossing the antimeridian`,
      );
    }
  });
  return result;
}

/** GeoJSON lets a geometry with no coordinates stand for none. */
function isEmpty(geometry: unknown): boolean {
  const members = isObject(geometry) ? (geometry.coordinates ?? geometry.geometries) : undefined;
  return geometry === null || geometry === undefined || (Array.isArray(members) && members.length === 0);
}

function featuresIn(input: unknown): unknown[] {
  if (Array.isArray(input)) return input;
  if (isObject(input) && input.type === "Feature") return [input];
  if (isObject(input) && input.type === "FeatureCollection" && Array.isArray(input.features)) return input.features;
  throw badRequest(`features are ${show(input)}; give a GeoJSON Feature or FeatureCollection, or a list of features`);
}

function readFeature(given: JsonObject, index: number, { idProperty, timeUnit }: PutFeaturesOptions): ReadFeature {
  let label = `features[${index}]`;
  try {
    const properties = given.properties ?? {};
    if (!isObject(properties)) throw badRequest(`properties is ${show(properties)}; give an object`);
    const ownId = givenId(given, properties, idProperty);
    if (ownId !== undefined) label = `feature ${show(ownId)}`;
    const geometry = withNumbersUnquoted(given.geometry);
    const reading = readGeometry(geometry, radiusOf(properties));
    checkDepth(given, 0);
    const content = `"properties":${JSON.stringify(properties)},"geometry":${JSON.stringify(geometry)}`;
    const id = ownId ?? createHash("sha256").update(content).digest("hex").slice(0, 16);
    return {
      id,
      ...lifespan(properties, timeUnit),
      json: `{"type":"Feature","id":${JSON.stringify(id)},${content}}`,
      reading,
    };
  } catch (error) {
    if (error instanceof TypeError) throw badRequest(`${label}: ${error.message}`);
    throw error instanceof WakelineError ? error.about(label) : error;
  }
}

function givenId(feature: JsonObject, properties: JsonObject, idProperty: string | undefined): string | undefined {
  const id = idProperty === undefined ? (feature.id ?? properties.id) : properties[idProperty];
  if (id === undefined || id === null) {
    if (idProperty === undefined) return undefined;
    const others = Object.keys(properties).filter((key) => key !== idProperty);
    throw badRequest(
      `it has no ${show(idProperty)}, which idProperty names${others.length > 0 ? `; ${suggest(idProperty, others)}` : ""}`,
    );
  }
  if (typeof id !== "string" && typeof id !== "number")
    throw badRequest(`its id ${show(id)} is neither a string nor a number`);
  const problem = idProblem(idText(id));
  if (problem) throw badRequest(`its id ${show(id)} ${problem}`);
  return idText(id);
}

function lifespan({ validFrom, validTo }: JsonObject, unit: TimeUnit | undefined): { fromMs: number; toMs: number } {
  const isOpen = (end: unknown): boolean => end === undefined || end === null || end === "";
  const fromMs = isOpen(validFrom) ? -Infinity : parseTime("validFrom", validFrom, unit);
  const toMs = isOpen(validTo) ? Infinity : parseTime("validTo", validTo, unit);
  if (toMs < fromMs) throw badRequest(`validTo ${show(validTo)} is before validFrom ${show(validFrom)}; swap them`);
  return { fromMs, toMs };
}

function checkDepth(value: object, depth: number): void {
  if (depth > limits.nesting) throw overLimit("nesting", "its depth", "flatten it");
  for (const member of Array.isArray(value) ? value : Object.values(value)) {
    if (typeof member === "object" && member !== null) checkDepth(member, depth + 1);
  }
}

/** A feature as a file gives it, before any check. */
export type LooseFeature = Feature<Geometry | null>;

/** A property that could serve as the id of features that have none, since each has its own value. */
export function unusedName(features: readonly LooseFeature[]): string | undefined {
  const lacksId = (feature: LooseFeature): boolean => (feature?.id ?? feature?.properties?.id ?? null) === null;
  const name = Object.keys(features[0]?.properties ?? {}).find((key) => key.toLowerCase() === "name");
  if (name === undefined || !features.every(lacksId)) return undefined;
  const values = new Set(features.map((feature) => feature?.properties?.[name]));
  return values.size === features.length && [...values].every((value) => typeof value === "string" && value !== "")
    ? name
    : undefined;
}
