import { CompressionType, type Field, setCompressionCodec, Type, tableFromIPC } from "@uwdata/flechette";
import { decompress as fromZstd } from "fzstd";
import { ensureHeap } from "../../indexes/heap.js";
import { badRequest } from "../../protocol/errors.js";
import type { JsonObject } from "../leaves.js";
import { geometryOf } from "../shapes.js";
import { toBuffer } from "./bytes.js";
import type { Input } from "./inputs.js";
import type { RecordTable, TableRow } from "./record-table.js";

// Named by a variable because the package has no types.
const LZ4_LIBRARY: string = "lz4js";
const ROWS_PER_GROUP = 8192;
const CELL_BYTES = 48;

function neverEncoded(): never {
  throw new Error("only decoding is set up");
}

/** A time without a zone becomes text without one, so that --timezone applies. */
function converterOf({ type }: Field): (value: unknown) => unknown {
  const iso = (value: unknown, end: number): unknown => new Date(Math.floor(value as number)).toJSON()?.slice(0, end);
  if (type.typeId === Type.Timestamp)
    return (value) => (type.timezone ? new Date(Math.floor(value as number)) : iso(value, -1));
  if (type.typeId === Type.Date) return (value) => iso(value, 10);
  if (type.typeId === Type.Time)
    return (value) => new Date((Number(value) * 1000) / 1000 ** type.unit).toJSON()?.slice(11, -1);
  return (value) =>
    ArrayBuffer.isView(value) ? (value instanceof Uint8Array ? null : Array.from(value as Float64Array)) : value;
}

/** Reads an Arrow IPC stream or file, which is what Feather files are. */
export async function openArrow(file: Input): Promise<RecordTable> {
  const { default: lz4 } = await import(LZ4_LIBRARY);
  // Typed arrays are laid over the result, so it is copied to the start of a buffer.
  const codecOf = (decompress: (bytes: Uint8Array) => Uint8Array) => ({
    decode: (bytes: Uint8Array) => new Uint8Array(decompress(bytes)),
    encode: neverEncoded,
  });
  setCompressionCodec(CompressionType.LZ4_FRAME, codecOf(lz4.decompress));
  setCompressionCodec(CompressionType.ZSTD, codecOf(fromZstd));
  const bytes = new Uint8Array(await toBuffer(file.bytes));
  checkWhole(Buffer.from(bytes.buffer));
  const table = tableFromIPC(bytes, { useBigInt: true });
  const { fields } = table.schema;
  const extensionOf = ({ metadata }: Field): string | undefined =>
    /^(?:geoarrow|ogc)\.(\w+)$/.exec(metadata?.get("ARROW:extension:name") ?? "")?.[1];
  const isShape = (field: Field): boolean =>
    extensionOf(field) !== undefined ||
    (/^geom(etry)?$/.test(field.name) && [Type.Binary, Type.LargeBinary].includes(field.type.typeId as never));
  const shapeAt = fields.findIndex(isShape);
  const [encoding, converters] = [shapeAt < 0 ? "" : (extensionOf(fields[shapeAt]) ?? "wkb"), fields.map(converterOf)];

  function* groups(): Generator<TableRow[]> {
    const columns = table.children.map((column) => column[Symbol.iterator]());
    for (let start = 0; start < table.numRows; start += ROWS_PER_GROUP) {
      const count = Math.min(ROWS_PER_GROUP, table.numRows - start);
      ensureHeap(count * fields.length * CELL_BYTES);
      const rows: TableRow[] = Array.from({ length: count }, () => ({
        geometry: undefined,
        properties: {} as JsonObject,
      }));
      for (const [at, column] of columns.entries()) {
        const [{ name }, convert] = [fields[at], converters[at]];
        for (const row of rows) {
          const { value } = column.next();
          if (at === shapeAt) row.geometry = geometryOf(value, encoding);
          else if (name !== "__proto__") row.properties[name] = value === null ? null : convert(value);
        }
      }
      yield rows;
    }
  }
  const { crs } = JSON.parse(fields[shapeAt]?.metadata?.get("ARROW:extension:metadata") || "{}");
  return { crs, groups: groups() };
}

/** The library reads what it can of data that is cut short, and says nothing. */
function checkWhole(bytes: Buffer): void {
  const ending = bytes.toString("latin1", 0, 6) === "ARROW1" ? "4152524f5731" : "ffffffff00000000";
  if (!bytes.toString("hex", Math.max(0, bytes.length - 8)).endsWith(ending))
    throw badRequest("the Arrow data lacks its end marker, so it may be cut short; close its writer, or copy it again");
}
