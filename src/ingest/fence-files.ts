import type { FeatureCollection, Geometry } from "geojson";
import { ensureHeap } from "../indexes/heap.js";
import { badRequest, messageOf, show, WakelineError } from "../protocol/errors.js";
import type { LooseFeature } from "./features.js";
import { readerFor } from "./files/formats.js";
import { type Input, type PlainInput, plainInputs } from "./files/inputs.js";
import { isLines, jsonValues, parseJson } from "./files/json-values.js";
import { readShapefile } from "./files/shapefile.js";
import { type SniffedText, wholeText } from "./files/text.js";
import { bigintValue, withNumbersUnquoted } from "./numbers.js";
import { isObject } from "./records.js";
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
  return { features: { type: "FeatureCollection", features: files.flat() }, warnings };
}

async function readFile(
  file: PlainInput,
  options: FileOptions,
  warn: (message: string) => void,
): Promise<LooseFeature[]> {
  const read = await readerFor<Promise<LooseFeature[]>>(
    file,
    { ...options, warn },
    {
      parquet: () => readGeoParquet(file),
      shapefile: () =>
        readShapefile(file, options.encoding)
          .then(({ features, crs }) => reprojected(features, crs))
          .catch(inFormat("shapefile")),
      gtfs: () =>
        Promise.reject(
          badRequest("a GTFS-Realtime feed holds no fences; did you swap the files of tracks and fences?"),
        ),
      json: readJson,
      xml: async (text) => readXml(await wholeText(text.whole)).catch(inFormat("XML")),
      table: async (text) => (await import("./tables/fence-table.js")).readFenceTable(text.whole, options),
    },
  );
  return read();
}

/** What a library throws at a damaged file is the user's input at fault, not a fault of ours. */
function inFormat(format: string): (error: unknown) => never {
  return (error) => {
    throw error instanceof WakelineError
      ? error
      : badRequest(`the ${format} cannot be read: ${messageOf(error).slice(0, 200)}`);
  };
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

async function readJson(text: SniffedText): Promise<LooseFeature[]> {
  if (!isLines(text)) return featuresOf(parseJson(await wholeText(text.whole)));
  const lists: LooseFeature[][] = [];
  for await (const values of jsonValues(text)) {
    for (const { value, problem, line } of values) {
      if (problem) throw badRequest(`line ${line}: ${problem}`);
      lists.push(await featuresOf(value));
    }
  }
  return lists.flat();
}

async function featuresOf(document: unknown): Promise<LooseFeature[]> {
  const asFeature = (member: unknown): LooseFeature => {
    const isGeometry =
      isObject(member) && member.type !== "Feature" && ("coordinates" in member || "geometries" in member);
    return (isGeometry ? { type: "Feature", properties: {}, geometry: member } : member) as LooseFeature;
  };
  if (Array.isArray(document)) return document.map(asFeature);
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

async function readXml(xml: string): Promise<LooseFeature[]> {
  const [{ DOMParser, onErrorStopParsing }, { gpx, kml }] = await Promise.all([
    import("@xmldom/xmldom"),
    import("@tmcw/togeojson"),
  ]);
  ensureHeap(XML_NODE_BYTES * nodesIn(xml) + 4 * xml.length);
  const document = new DOMParser({ onError: onErrorStopParsing }).parseFromString(xml.trimStart(), "text/xml");
  const root = document.documentElement?.localName;
  if (root !== "kml" && root !== "gpx") throw badRequest(`the XML is a ${show(root)} document; give KML`);
  // A picture laid over the map has an outline, but is no fence.
  return (root === "kml" ? kml(document) : gpx(document)).features.filter(
    ({ properties }) => !properties?.["@geometry-type"],
  );
}

async function readGeoParquet(file: PlainInput): Promise<LooseFeature[]> {
  const { geometry, groups } = await (await import("./files/parquet.js")).openParquet(file);
  if (!geometry) throw badRequest("the Parquet file has no geometry column; give GeoParquet");
  const plain = (_key: string, value: unknown): unknown => (typeof value === "bigint" ? bigintValue(value) : value);
  const features: LooseFeature[] = [];
  for await (const rows of groups) {
    for (const { [geometry.column]: shape = null, ...rest } of rows) {
      features.push({
        type: "Feature",
        geometry: shape as Geometry,
        properties: JSON.parse(JSON.stringify(rest, plain)),
      });
    }
  }
  return reprojected(features, geometry.crs);
}
