import { deserialize } from "flatgeobuf/lib/mjs/geojson.js";
import type { HeaderMeta } from "flatgeobuf/lib/mjs/header-meta.js";
import { ensureHeap } from "../../indexes/heap.js";
import { badRequest } from "../../protocol/errors.js";
import { toBuffer } from "./bytes.js";
import type { Input } from "./inputs.js";
import type { RecordTable, TableRow } from "./record-table.js";

/** What each byte may come to as objects. */
const GROWTH = 10;

export async function openFlatGeobuf(file: Input): Promise<RecordTable> {
  const bytes = new Uint8Array(await toBuffer(file.bytes));
  ensureHeap(GROWTH * bytes.length);
  const rows: TableRow[] = [];
  const header: { crs?: string; count?: number } = {};
  const features = deserialize(bytes, {
    headerMetaFn({ crs, featuresCount }: HeaderMeta) {
      header.crs = crs?.code ? `${crs.org ?? "EPSG"}:${crs.code}` : (crs?.wkt ?? undefined);
      header.count = featuresCount;
    },
  });
  for await (const { geometry, properties } of features)
    rows.push({ geometry: geometry ?? null, properties: properties ?? {} });
  // The library reads what it can of a file that is cut short, and says nothing. A writer that streams states no count.
  if (header.count && (rows.length !== header.count || !endsWithFeature(bytes, rows.length)))
    throw badRequest("the FlatGeobuf file is cut short; copy it again");
  return { crs: header.crs, groups: [rows] };
}

/** Whether the last bytes are a whole feature, which begins with its own length. */
function endsWithFeature(bytes: Uint8Array, count: number): boolean {
  const view = new DataView(bytes.buffer);
  for (let at = bytes.length - 8; at > 8 && count > 0; at--)
    if (view.getUint32(at, true) === bytes.length - at - 4) return true;
  return false;
}
