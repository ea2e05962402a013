import { isAscii, isUtf8 } from "node:buffer";
import type { Geometry } from "geojson";
import { ensureHeap } from "../../indexes/heap.js";
import { badRequest, show } from "../../protocol/errors.js";
import { toBuffer } from "./bytes.js";
import type { Input } from "./inputs.js";
import type { RecordTable, TableRow } from "./record-table.js";

// Named by a variable because the package has no types.
const SHAPEFILE_LIBRARY: string = "shpjs";

type Properties = Record<string, unknown>;

interface ShapefileLibrary {
  parseShp(shp: Buffer): (Geometry | null)[];
  parseDbf(dbf: Buffer, encoding: string): Properties[];
}

/** What each byte of the two files may come to as objects. */
const [SHP_GROWTH, DBF_GROWTH] = [10, 4];
const DELETED_MARK = 0x2a;
/** The code pages whose standard name is not `windows-` and their number. */
const CODE_PAGES: Record<string, string> = {
  866: "ibm866",
  932: "shift_jis",
  936: "gbk",
  949: "euc-kr",
  950: "big5",
  65001: "utf-8",
};

/** The library reads what it can of a damaged file and says nothing, so lengths and counts are checked here. */
export async function openShapefile(file: Input, encoding: string | undefined): Promise<RecordTable> {
  const library: ShapefileLibrary = await import(SHAPEFILE_LIBRARY);
  const [dbf, prj, cpg] = await Promise.all(["dbf", "prj", "cpg"].map((extension) => file.sibling?.(extension)));
  const shp = await toBuffer(file.bytes);
  checkLength("shp", shp, shp.length < 100 ? 100 : 2 * shp.readUInt32BE(24));
  ensureHeap(SHP_GROWTH * shp.length + DBF_GROWTH * (dbf?.length ?? 0));
  const shapes = library.parseShp(shp);
  const rows = dbf && readRows(library, dbf, encoding ?? cpg?.toString().trim());
  if (rows && rows.length !== shapes.length)
    throw badRequest(
      `the .shp file has ${shapes.length} shapes and the .dbf file ${rows.length} rows; export the shapefile again`,
    );
  const features = shapes.flatMap((geometry, i): TableRow[] => {
    if (geometry) delete geometry.bbox;
    const properties = rows ? rows[i] : {};
    return properties ? [{ geometry, properties }] : [];
  });
  // The library is not given the .prj, since it passes over one that it cannot read. `trim` also takes a byte-order mark.
  return { groups: [features], crs: prj?.toString().trim() };
}

function checkLength(extension: string, bytes: Buffer, length: number): void {
  if (bytes.length < length)
    throw badRequest(`the .${extension} file is cut short, at ${bytes.length} of ${length} bytes; copy it again`);
}

/** A deleted row keeps its place, as nothing. */
function readRows(library: ShapefileLibrary, dbf: Buffer, codePage: string | undefined): (Properties | undefined)[] {
  checkLength("dbf", dbf, 32);
  const [count, start, rowBytes] = [dbf.readUInt32LE(4), dbf.readUInt16LE(8), dbf.readUInt16LE(10)];
  checkLength("dbf", dbf, start + count * Math.max(1, rowBytes));
  const body = dbf.subarray(start);
  return library
    .parseDbf(dbf, encodingOf(codePage, body))
    .map((row, i) => (body[i * rowBytes] === DELETED_MARK ? undefined : withDatesAsText(row)));
}

function encodingOf(codePage: string | undefined, body: Buffer): string {
  if (!codePage) return isUtf8(body) ? "utf-8" : "windows-1252";
  const isoPart = /^(?:ISO[ _-]?)?8859[_-]?(\d+)$/i.exec(codePage)?.[1];
  const number = /^(?:ANSI|OEM|CP)? ?(\d+)$/i.exec(codePage)?.[1];
  const name = isoPart ? `iso-8859-${isoPart}` : number ? (CODE_PAGES[number] ?? `windows-${number}`) : codePage;
  try {
    return new TextDecoder(name).encoding;
  } catch {
    if (isAscii(body)) return "utf-8";
    throw badRequest(
      `the code page ${show(codePage)} is not supported; name another with --encoding, or export the shapefile as UTF-8`,
    );
  }
}

/** The library gives a date as midnight in the server's zone, and 00000000 as a day in 1899. */
function withDatesAsText(row: Properties): Properties {
  for (const [name, value] of Object.entries(row)) {
    if (!(value instanceof Date)) continue;
    const day = new Date(Date.UTC(value.getFullYear(), value.getMonth(), value.getDate())).toJSON()?.slice(0, 10);
    row[name] = day === undefined || day === "1899-11-30" ? null : day;
  }
  return row;
}
