import { badRequest, show, type WakelineError } from "../../protocol/errors.js";
import type { PlainInput } from "./inputs.js";
import { type SniffedText, sniffText } from "./text.js";

/** Each binary format, by the hex digits that its files begin with. Any other file is text. */
const signatures = {
  /** "PAR1". */
  parquet: /^50415231/,
  shapefile: /^0000270a/,
  /** "ARROW1", or a stream's first message. */
  arrow: /^4152524f5731|^ffffffff......00/,
  /** "SQLite format 3". */
  geopackage: /^53514c69746520666f726d61742033/,
  flatgeobuf: /^666762..666762/,
  /** ".FIT", after eight bytes. */
  fit: /^0[ce].{14}2e464954/,
  /** A header that begins with the version, "1.0" or "2.0". */
  gtfs: /^0a(..|[89a-f]...)0a0[1-5]3[12]/,
  /** Other zip archives have been unpacked by now. */
  xlsx: /^504b0304/,
};

/** Formats that are not read, each with what to do. */
const unread: [signature: RegExp, name: string, remedy: string][] = [
  [/^d0cf11e0/, "an old Excel spreadsheet (.xls), or one with a password", "save it as CSV or .xlsx"],
  [/^377abcaf271c/, "a 7-Zip archive", "unpack it"],
  [/^526172211a07/, "a RAR archive", "unpack it"],
  [/^425a683.314159/, "packed with bzip2", "unpack it"],
  [/^fd377a585a00/, "packed with xz", "unpack it"],
  [/^28b52ffd/, "packed with Zstandard", "unpack it"],
  [/^.{514}7573746172/, "a tar archive", "unpack it"],
  [/^255044462d/, "a PDF", "export the data as CSV or GeoJSON"],
  [/^89504e47|^ffd8ff/, "a picture", "export the data as CSV or GeoJSON"],
  [/^49492[ab]00|^4d4d002[ab]/, "a TIFF or GeoTIFF raster", "turn it into polygons with gdal_polygonize"],
  [/^89484446|^4344460[125]/, "NetCDF or HDF5", "export the data as CSV or Parquet"],
  [/^4f5243(0.|1.)/, "ORC", "convert it to Parquet"],
  [/^4f626a01/, "an Avro container", "convert it to Parquet"],
  [/^000000.{6}4f534d486561646572/, "OpenStreetMap PBF", "convert it with ogr2ogr"],
  [/^000100005374616e64617264/, "an Access database or personal geodatabase", "convert it with ogr2ogr"],
  [/^504d54696c6573/, "a PMTiles archive", "convert it with ogr2ogr"],
  [/^0000270d/, "a shapefile's spatial index", "give the .shp file"],
  [/^217461626c65/, "a MapInfo table", "convert it with ogr2ogr"],
];

export function notRead(name: string, remedy: string): WakelineError {
  return badRequest(`this is ${name}, which is not read; ${remedy}`);
}

export type BinaryFormat = keyof typeof signatures;

/** What a kind of data is read with, for every format. */
export type Readers<Result> = Record<BinaryFormat, () => Result> &
  Record<SniffedText["kind"], (text: SniffedText) => Result>;

/** Tells a file's format by its content, and gives the reader for it, ready to run. */
export async function readerFor<Result>(
  file: PlainInput,
  options: Parameters<typeof sniffText>[1],
  readers: Readers<Result>,
): Promise<() => Result> {
  const start = file.start.toString("hex", 0, 300);
  const binary = (Object.keys(signatures) as BinaryFormat[]).find((format) => signatures[format].test(start));
  if (binary) return readers[binary];
  const known = unread.find(([signature]) => signature.test(start));
  if (known) throw notRead(known[1], known[2]);
  const text = await sniffText(file.bytes, options);
  return () => readers[text.kind](text);
}

/** What an XML document is, by its root element. */
export function xmlFormatOf(root: string): string {
  const format = /FeatureCollection$|^gml:/.test(root) ? "GML" : root === "osm" ? "OpenStreetMap data" : undefined;
  return `a ${show(root)} document${format ? `, which is ${format}` : ""}`;
}
