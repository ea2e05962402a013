import initSqlJs, { type Database } from "sql.js";
import { ensureHeap } from "../../indexes/heap.js";
import { badRequest, show } from "../../protocol/errors.js";
import { bigintValue } from "../numbers.js";
import { shapeOfBytes } from "../shapes.js";
import { toBuffer } from "./bytes.js";
import { notRead } from "./formats.js";
import type { Input } from "./inputs.js";
import type { RecordTable, TableRow } from "./record-table.js";

const ROWS_PER_GROUP = 4096;
/** What each byte of a geometry may come to as objects. */
const GROWTH = 10;
/** How many doubles the envelope in a geometry's header has, by its code. */
const ENVELOPES = [0, 4, 6, 6, 8];
const IS_EMPTY = 0x10;
// Only tables are read: a view could compute without end.
const FEATURE_TABLES = `
  select g.table_name, g.column_name, s.organization, s.organization_coordsys_id, s.definition
  from gpkg_geometry_columns g
  join sqlite_master m on m.type = 'table' and m.name = g.table_name collate nocase
  left join gpkg_spatial_ref_sys s on s.srs_id = g.srs_id`;
const OWN_TABLES = `select count(*) from sqlite_master where type = 'table' and name in ('gpkg_geometry_columns', 'gpkg_spatial_ref_sys')`;

const quoted = (name: string): string => `"${name.replaceAll('"', '""')}"`;

function geometryIn(blob: unknown): TableRow["geometry"] {
  if (!(blob instanceof Uint8Array) || blob[3] & IS_EMPTY) return null;
  ensureHeap(GROWTH * blob.length);
  return shapeOfBytes(blob.subarray(8 + 8 * ENVELOPES[(blob[3] >> 1) & 7])).geometry;
}

function* rowsOf(database: Database, table: string, shapeColumn: string): Generator<TableRow[]> {
  try {
    const declared = database.exec(`pragma table_info(${quoted(table)})`)[0].values;
    const booleans = declared.flatMap(([, name, type]) => (/^bool/i.test(String(type)) ? name : []));
    const statement = database.prepare(`select * from ${quoted(table)}`);
    const names = statement.getColumnNames();
    const shapeAt = names.findIndex((name) => name.toLowerCase() === shapeColumn.toLowerCase());
    let rows: TableRow[] = [];
    while (statement.step()) {
      // Its types lack this option.
      const cells = (statement.get as (values: null, options: object) => unknown[])(null, { useBigInt: true });
      const entries = cells.flatMap((cell, at) => {
        const value = typeof cell !== "bigint" ? cell : booleans.includes(names[at]) ? cell !== 0n : bigintValue(cell);
        return at === shapeAt || cell instanceof Uint8Array ? [] : [[names[at], value]];
      });
      if (rows.push({ geometry: geometryIn(cells[shapeAt]), properties: Object.fromEntries(entries) }) < ROWS_PER_GROUP)
        continue;
      yield rows;
      rows = [];
    }
    yield rows;
  } finally {
    database.close();
  }
}

/** Reads a GeoPackage's one table of features, or the one that is named. */
export async function openGeoPackage(file: Input, wanted: string | undefined): Promise<RecordTable> {
  const database = new (await initSqlJs()).Database(await toBuffer(file.bytes));
  try {
    if (database.exec(OWN_TABLES)[0].values[0][0] !== 2)
      throw notRead("an SQLite database but no GeoPackage", "convert it with ogr2ogr, or export a table as CSV");
    const tables = (database.exec(FEATURE_TABLES)[0]?.values ?? []).map((cells) => cells.map(String));
    const found = tables.filter(([name]) => wanted === undefined || name === wanted);
    const names = tables.map(([name]) => show(name)).join(", ");
    if (tables.length === 0) throw badRequest("the GeoPackage has no table of features");
    if (found.length !== 1) throw badRequest(`the GeoPackage has the tables ${names}; name one with --records`);
    const [[table, column, authority, code, definition]] = found;
    const crs = /^(EPSG|ESRI)$/i.test(authority)
      ? `${authority}:${code}`
      : /^(undefined|null)$/.test(definition)
        ? undefined
        : definition;
    return { crs, groups: rowsOf(database, table, column) };
  } catch (error) {
    database.close();
    throw error;
  }
}
