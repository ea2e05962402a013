import {
  binary,
  bool,
  Endianness,
  float64,
  int64,
  Table,
  TimeUnit,
  tableToIPC,
  timestamp,
  utf8,
  Version,
} from "@uwdata/flechette";
import { geoJSONToWKB } from "@uwdata/wk-geojson";
import { arrowColumn } from "./arrow-columns.js";
import type { Encoder, TableColumn } from "./encoder.js";
import { addCells } from "./typed.js";

const ROWS_PER_BATCH = 16_384;
const END_OF_STREAM = Uint8Array.of(255, 255, 255, 255, 0, 0, 0, 0);
const NOTHING = new Uint8Array(0);
const arrowTypes = {
  text: utf8(),
  geometry: binary(),
  number: float64(),
  integer: int64(),
  boolean: bool(),
  time: timestamp(TimeUnit.MILLISECOND, "UTC"),
};
const geoArrow = new Map([
  ["ARROW:extension:name", "geoarrow.wkb"],
  ["ARROW:extension:metadata", '{"crs":"OGC:CRS84","crs_type":"authority_code"}'],
]);

/** An Arrow IPC stream. Geometry is GeoArrow's WKB. */
export function arrowEncoder(columns: TableColumn[]): Encoder {
  const fields = columns.map(({ heading, type }) => ({
    name: heading,
    type: arrowTypes[type],
    nullable: true,
    metadata: type === "geometry" ? geoArrow : new Map<string, string>(),
  }));
  const schema = { version: Version.V5, endianness: Endianness.Little, fields, metadata: null };
  let lists: unknown[][] = columns.map(() => []);
  /** The library writes only whole streams, so each is cut into its schema and its batch. */
  const encode = (): [schema: Uint8Array, batch: Uint8Array] => {
    const arrays = lists.map((list, at) => {
      const values =
        columns[at].type === "geometry" ? list.map((shape) => shape && geoJSONToWKB(shape as never)) : list;
      return arrowColumn(values, fields[at].type);
    });
    const stream = tableToIPC(new Table(schema, arrays), { format: "stream" }) as Uint8Array;
    const schemaBytes = 8 + new DataView(stream.buffer, stream.byteOffset).getInt32(4, true);
    lists = columns.map(() => []);
    return [stream.subarray(0, schemaBytes), stream.subarray(schemaBytes, -END_OF_STREAM.length)];
  };
  return {
    begin: () => encode()[0],
    rows(chunk) {
      addCells(lists, columns, chunk);
      return lists[0].length >= ROWS_PER_BATCH || columns.some(({ type }) => type === "geometry")
        ? encode()[1]
        : NOTHING;
    },
    end: () => Buffer.concat([lists[0].length > 0 ? encode()[1] : NOTHING, END_OF_STREAM]),
  };
}
