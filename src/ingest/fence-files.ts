import type { FeatureCollection, Geometry } from "geojson";
import { ensureHeap } from "../indexes/heap.js";
import { badRequest, show } from "../protocol/errors.js";
import { withLifespanIn } from "../protocol/query-times.js";
import { zoneNamed } from "../protocol/zones.js";
import type { LooseFeature } from "./features.js";
import { isEsri, isTraccarFence, readEsri, traccarFence } from "./fence-dialects.js";
import { readerFor, xmlFormatOf } from "./files/formats.js";
import { type Input, type PlainInput, plainInputs } from "./files/inputs.js";
import { isLines, jsonValues, parseJson } from "./files/json-values.js";
import type { TableRow } from "./files/record-table.js";
import { inFormat, tableReaders, tableRows } from "./files/record-tables.js";
import { type SniffedText, type Text, wholeText } from "./files/text.js";
import { isObject } from "./leaves.js";
import { bigintValue, withNumbersUnquoted } from "./numbers.js";
import { radiusColumnIn, readRadius } from "./radii.js";
import { keysOfPath } from "./record-lists.js";
import { readEachSheet } from "./tables/sheets.js";
import type { FileOptions } from "./track-files.js";

interface FenceFile {
  features: FeatureCollection<Geometry | null>;
  warnings: string[];
}

/** The features of a file or a request body in any supported format, in WGS84. They are not checked here. */
export async function readFences(input: Input, options: FileOptions): Promise<FenceFile> {
  const warnings: string[] = [];
  const files: LooseFeature[][] = [];
  for await (const file of plainInputs(input, options.isRequest === true))
    files.push(await readFile(file, options, (message) => warnings.push(message)));
  const zone = options.timezone === undefined ? undefined : zoneNamed(options.timezone);
  const features = files.flat().map((feature) => (zone ? withLifespanIn(zone, feature, options.timeUnit) : feature));
  return { features: { type: "FeatureCollection", features }, warnings };
}

async function readFile(
  file: PlainInput,
  options: FileOptions,
  warn: (message: string) => void,
): Promise<LooseFeature[]> {
  const table = async (text: Text): Promise<LooseFeature[]> =>
    (await import("./tables/fence-table.js")).readFenceTable(text, options);
  const read = await readerFor<Promise<LooseFeature[]>>(
    file,
    { ...options, warn },
    {
      ...tableReaders((format) => readRows(tableRows(format, file, options))),
      gtfs: noFences("a GTFS-Realtime feed"),
      fit: noFences("a FIT file"),
      nmea: noFences("an NMEA log"),
      json: (text) => readJson(text, options.records, warn),
      xml: async (text) => readXml(await wholeText(text.whole)).catch(inFormat("XML")),
      table: (text) => table(text.whole),
      async xlsx() {
        const sheets: LooseFeature[][] = [];
        const read = async function* (text: Text): AsyncGenerator<LooseFeature[]> {
          yield table(text);
        };
        for await (const features of readEachSheet(file, options.records, warn, read)) sheets.push(features);
        return sheets.flat();
      },
    },
  );
  return read();
}

function noFences(format: string): () => Promise<never> {
  return () => Promise.reject(badRequest(`${format} holds no fences; did you swap the files of tracks and fences?`));
}

async function reprojected(features: LooseFeature[], crs: unknown): Promise<LooseFeature[]> {
  if (!crs) return features;
  const reproject = (await import("./files/projection.js")).reprojectionFrom(crs);
  for (const feature of features) {
    if (!feature?.geometry) continue;
    feature.geometry = withNumbersUnquoted(feature.geometry) as Geometry;
    reproject(feature.geometry);
  }
  return features;
}

/** What a document has at the end of a path of `--records`. */
function valuesAlong(document: unknown, path: string[]): unknown[] {
  const membersOf = (value: unknown, key: string): unknown[] => {
    if (!isObject(value) || (key !== "*" && !Object.hasOwn(value, key)))
      throw badRequest(`the JSON has no ${show(key)}, which --records names`);
    return key === "*" ? Object.values(value) : [value[key]];
  };
  return path.reduce((values, key) => values.flat().flatMap((value) => membersOf(value, key)), [document]);
}

async function readJson(
  text: SniffedText,
  records: string | undefined,
  warn: (message: string) => void,
): Promise<LooseFeature[]> {
  const lists: LooseFeature[][] = [];
  const add = async (document: unknown): Promise<void> => {
    for (const value of valuesAlong(document, records === undefined ? [] : keysOfPath(records)))
      lists.push(await featuresOf(value, warn));
  };
  if (!isLines(text)) await add(parseJson(await wholeText(text.whole)));
  else
    for await (const values of jsonValues(text)) {
      for (const { value, problem, line } of values) {
        if (problem) throw badRequest(`line ${line}: ${problem}`);
        await add(value);
      }
    }
  return lists.flat();
}

async function featuresOf(document: unknown, warn: (message: string) => void): Promise<LooseFeature[]> {
  const asFeature = (member: unknown): LooseFeature => {
    if (isObject(member) && member.temporalGeometry && !member.geometry)
      throw badRequest(
        "this is MF-JSON, whose moving shapes are not read as fences; give each state as a GeoJSON feature with the same id and its own validFrom",
      );
    if (isObject(member) && isTraccarFence(member)) return checked(() => traccarFence(member), "Traccar geofence");
    const isGeometry =
      isObject(member) && member.type !== "Feature" && ("coordinates" in member || "geometries" in member);
    return (isGeometry ? { type: "Feature", properties: {}, geometry: member } : member) as LooseFeature;
  };
  if (Array.isArray(document)) return document.map(asFeature);
  if (isObject(document) && isTraccarFence(document)) return [asFeature(document)];
  if (isObject(document) && isEsri(document)) {
    const { features, crs } = await readEsri(document, warn).catch(inFormat("Esri JSON"));
    return reprojected(features, crs);
  }
  if (!isObject(document) || typeof document.type !== "string")
    throw badRequest(`the JSON is ${show(document)}; give GeoJSON or TopoJSON`);
  if (document.type === "Topology") return readTopology(document).catch(inFormat("TopoJSON"));
  const members =
    document.type === "FeatureCollection"
      ? document.features
      : document.type === "GeometryCollection"
        ? document.geometries
        : [document];
  if (!Array.isArray(members)) throw badRequest(`the ${document.type} has no list of members`);
  return reprojected(members.map(asFeature), document.crs);
}

function checked<Result>(read: () => Result, format: string): Result {
  try {
    return read();
  } catch (error) {
    return inFormat(format)(error);
  }
}

interface Topology {
  transform?: { scale?: unknown; translate?: unknown };
  arcs?: unknown[][];
}

/** The library's arithmetic would take a null for 0, and so move a shape. */
function checkNumbers({ transform, arcs }: Topology): void {
  const check = (place: string, pair: unknown): void => {
    if (!Array.isArray(pair) || !Number.isFinite(pair[0]) || !Number.isFinite(pair[1]))
      throw badRequest(`the TopoJSON has ${show(pair)} in ${place}; give a pair of numbers`);
  };
  if (!transform) return;
  check("transform.scale", transform.scale);
  check("transform.translate", transform.translate);
  for (const [index, arc] of (arcs ?? []).entries()) for (const position of arc) check(`arcs[${index}]`, position);
}

async function readTopology(topology: Record<string, unknown>): Promise<LooseFeature[]> {
  const { feature } = await import("topojson-client");
  const unquoted = withNumbersUnquoted(topology) as Topology;
  checkNumbers(unquoted);
  const features = Object.values(topology.objects as object).flatMap((object) => {
    const read = feature(unquoted as never, withNumbersUnquoted(object) as never) as unknown as
      | LooseFeature
      | FeatureCollection;
    return read.type === "Feature" ? read : read.features;
  });
  return reprojected(features, topology.crs);
}

/** An element or an attribute in a DOM; and a coordinate, which is less. */
const XML_NODE_BYTES = 1000;

function nodesIn(xml: string): number {
  let nodes = 0;
  for (let at = 0; at < xml.length; at++) nodes += xml[at] === "<" || xml[at] === "=" ? 1 : xml[at] === "," ? 0.15 : 0;
  return nodes;
}

/** The library finds elements by their names as written. */
function withoutKmlPrefix(xml: string): string {
  const prefix = /xmlns:([\w-]+)=["']http:\/\/(?:www\.opengis\.net|earth\.google\.com)\/kml\/2\.\d["']/.exec(xml)?.[1];
  return prefix ? xml.replaceAll(`<${prefix}:`, "<").replaceAll(`</${prefix}:`, "</") : xml;
}

async function readXml(xml: string): Promise<LooseFeature[]> {
  const [{ DOMParser, onErrorStopParsing }, { gpx, kml }] = await Promise.all([
    import("@xmldom/xmldom"),
    import("@tmcw/togeojson"),
  ]);
  ensureHeap(XML_NODE_BYTES * nodesIn(xml) + 4 * xml.length);
  const document = new DOMParser({ onError: onErrorStopParsing }).parseFromString(
    withoutKmlPrefix(xml).trimStart(),
    "text/xml",
  );
  const root = document.documentElement?.localName;
  if (root !== "kml" && root !== "gpx")
    throw badRequest(`the XML is ${xmlFormatOf(document.documentElement?.tagName ?? "")}; give KML`);
  // A picture laid over the map has an outline, but is no fence.
  return (root === "kml" ? kml(document) : gpx(document)).features.filter(
    ({ properties }) => !properties?.["@geometry-type"],
  );
}

async function readRows(groups: AsyncIterable<TableRow[]>): Promise<LooseFeature[]> {
  const plain = (_key: string, value: unknown): unknown => (typeof value === "bigint" ? bigintValue(value) : value);
  const features: LooseFeature[] = [];
  for await (const rows of groups) {
    for (const { geometry, properties: cells } of rows) {
      if (geometry === undefined) throw badRequest("the table has no geometry column; give GeoParquet or GeoArrow");
      const properties = JSON.parse(JSON.stringify(cells, plain));
      const radius = geometry?.type === "Point" && Object.keys(cells)[radiusColumnIn(Object.keys(cells))];
      if (radius && cells[radius] !== null) properties.radius ??= readRadius(properties[radius], radius);
      features.push({ type: "Feature", geometry, properties });
    }
  }
  return features;
}
