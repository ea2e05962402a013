import type { Geometry } from "geojson";
import { HeapUse, textBytes } from "../../indexes/heap.js";
import { badRequest, messageOf, show } from "../../protocol/errors.js";
import { fieldNames } from "../../protocol/field-names.js";
import { isoTime, unreadableTime } from "../../protocol/time.js";
import { findColumn, isPosition, parseColumnChoices } from "../column-map.js";
import type { LooseFeature } from "../features.js";
import type { Reprojection } from "../files/projection.js";
import type { Text } from "../files/text.js";
import { cellValue, readDegrees } from "../numbers.js";
import { radiusColumnIn, readRadius } from "../radii.js";
import { isShapeText, shapeOfText } from "../shapes.js";
import type { FileOptions } from "../track-files.js";
import { ambiguousDate, DateReader } from "./dates.js";
import { positionSearch } from "./position-columns.js";
import { openTable, type Row } from "./table.js";

const fenceNames = {
  id: ["id"],
  geometry: [
    "geometry",
    "wkt",
    "geom",
    "thegeom",
    "wktgeom",
    "geomwkt",
    "geometrywkt",
    "geojson",
    "polygon",
    "multipolygon",
    "shape",
    "boundary",
  ],
  lon: fieldNames.lon,
  lat: fieldNames.lat,
  radius: ["radius", "radiusm", "radiusmetres", "radiusmeters"],
  validFrom: ["validfrom"],
  validTo: ["validto"],
};
type Field = keyof typeof fenceNames;

/** A vertex may be written in four characters, and is then a list. */
const BYTES_PER_GEOMETRY_CHARACTER = 20;

function rowBytes({ cells }: Row): number {
  return cells.reduce((sum, cell) => sum + textBytes(cell), 300);
}

/** A table with a geometry in each row: as WKT, or as lon and lat with perhaps a radius. */
export async function readFenceTable(text: Text, options: FileOptions): Promise<LooseFeature[]> {
  const choices = parseColumnChoices(options.columns, fenceNames);
  const locate = (header: string[], field: Field): number => findColumn(header, choices[field], fenceNames[field]);
  const points = positionSearch(choices);
  const {
    header,
    isFound,
    rows: chunks,
  } = await openTable(text, {
    isHeader: (cells) => points.isHeader(cells) || locate(cells, "geometry") >= 0,
    isData: isPosition(choices.geometry)
      ? (cells) => isShapeText(cells[Number(choices.geometry) - 1] ?? "")
      : points.isData,
    isShape: choices.geometry === undefined && choices.lon === undefined ? isShapeText : undefined,
  });
  const at = Object.fromEntries(
    Object.keys(fenceNames).map((field) => [field, locate(header, field as Field)]),
  ) as Record<Field, number>;
  const lacking = (Object.keys(choices) as Field[]).find((field) => at[field] < 0);
  if (lacking || !isFound) {
    const problem = lacking ? `no column ${show(choices[lacking])}` : "no column of WKT, and none for lon and lat";
    throw badRequest(
      `the table has ${problem}; name them with --columns geometry:NAME or lon:NAME,lat:NAME. Its columns: ${header.slice(0, 40).map(show).join(", ")}`,
      { reason: "no_fence" },
    );
  }
  const rows: Row[] = [];
  const heap = new HeapUse();
  for await (const chunk of chunks) {
    for (const row of chunk) {
      heap.add(rowBytes(row));
      rows.push(row);
    }
  }
  // A column called "shape" may hold anything, so lon and lat win unless it holds geometry.
  const holdsShapes = (column: number): boolean => rows.some(({ cells }) => isShapeText(cells[column] ?? ""));
  if (!holdsShapes(at.geometry) && choices.geometry === undefined) {
    const others = at.lon >= 0 && at.lat >= 0 ? [-1] : [...header.keys()].filter(holdsShapes);
    if (others.length > 1)
      throw badRequest(
        `several columns hold geometry (${others.map((column) => show(header[column])).join(", ")}); name one with --columns geometry:NAME`,
      );
    at.geometry = others[0] ?? at.geometry;
  }
  if (at.radius < 0) at.radius = radiusColumnIn(header);
  const hasSrids = rows.some(({ cells }) => /^(SRID|0|\\x)/i.test(cells[at.geometry] ?? ""));
  const reproject = hasSrids ? (await import("../files/projection.js")).reprojectionsBySrid() : undefined;
  const dates = new DateReader(options);
  for (const { cells } of rows) for (const column of [at.validFrom, at.validTo]) dates.read(cells[column] ?? "");
  const decimalComma = rows.some(({ cells }) => /\d,\d/.test(cells[at.lon] ?? ""));
  return rows.map((row) => {
    heap.add(rowBytes(row) + BYTES_PER_GEOMETRY_CHARACTER * (row.cells[at.geometry]?.length ?? 0));
    return toFeature(row, header, at, dates, decimalComma, reproject);
  });
}

function toFeature(
  { cells, line, problem }: Row,
  header: string[],
  at: Record<Field, number>,
  dates: DateReader,
  decimalComma: boolean,
  reproject: ((srid: number) => Reprojection) | undefined,
): LooseFeature {
  if (problem) throw badRequest(`line ${line}: ${problem}`);
  if (cells.slice(header.length).some((cell) => cell !== "")) {
    throw badRequest(
      `line ${line} has ${cells.length} cells and the header ${header.length}; put WKT, and any other cell with the delimiter in it, in quotes`,
    );
  }
  const used = [...(at.geometry >= 0 ? [at.geometry] : [at.lon, at.lat]), at.validFrom, at.validTo];
  // A radius in another unit stays a property too.
  if (radiusColumnIn(header) !== at.radius) used.push(at.radius);
  const properties: Record<string, unknown> = Object.fromEntries(
    header.flatMap((name, column) =>
      cells[column] && !used.includes(column) ? [[name, cellValue(cells[column], decimalComma)]] : [],
    ),
  );
  for (const field of ["validFrom", "validTo"] as const) {
    const text = cells[at[field]];
    const timeMs = text ? dates.read(text) : 0;
    if (timeMs === undefined) throw ambiguousDate(text, line);
    if (Number.isNaN(timeMs)) throw badRequest(`line ${line}: ${unreadableTime(field, text)}`);
    if (text) properties[field] = isoTime(timeMs);
  }
  try {
    if (cells[at.radius]) properties.radius = readRadius(cells[at.radius], header[at.radius]);
    if (typeof properties.radius === "string")
      throw new Error(`the radius ${show(cells[at.radius])} is no number; give metres`);
    const coordinates = [readDegrees(cells[at.lon], "EW"), readDegrees(cells[at.lat], "NS")] as number[];
    const point: Geometry | null = cells[at.lon] || cells[at.lat] ? { type: "Point", coordinates } : null;
    const { geometry, srid } =
      at.geometry >= 0 ? shapeOfText(cells[at.geometry] ?? "") : { geometry: point, srid: undefined };
    if (srid !== undefined) reproject?.(srid)(geometry);
    return { type: "Feature", ...(cells[at.id] && { id: cells[at.id] }), properties, geometry };
  } catch (error) {
    throw badRequest(`line ${line}: ${messageOf(error).slice(0, 200)}`);
  }
}
