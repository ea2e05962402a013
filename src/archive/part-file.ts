// One file of the archive: GeoParquet, sorted by id and time.
import { parquetMetadataAsync, parquetRead } from "hyparquet";
import { firstFrom } from "../indexes/dictionary.js";
import { setProp } from "../indexes/trajectories/props.js";
import { messageOf } from "../protocol/errors.js";
import type { Fix, Props, Scalar } from "../protocol/fixes.js";
import { type ParquetColumn, ParquetStream } from "../storage/parquet.js";
import { Missing, type ObjectStore } from "./object-store.js";
import { type Part, partKey } from "./parts.js";
import { FIX_COLUMNS, OTHER_PROPS, PropColumns, typeOf } from "./prop-columns.js";

const GROUP_ROWS = 32_768;
const POINT_BYTES = 21;
/** The first and the last id of each row group. Parquet's own statistics may be cut short, and go by another order. */
const ID_RANGES = "wakeline.ids";
const FOOTER_GUESS_BYTES = 2 ** 15;

export type IdTest = (first: string, last: string) => boolean;

function pointsOf(fixes: readonly Fix[]): Uint8Array[] {
  const bytes = new Uint8Array(fixes.length * POINT_BYTES);
  const view = new DataView(bytes.buffer);
  return fixes.map(({ lon, lat }, row) => {
    const at = row * POINT_BYTES;
    // Little-endian, and of the type 1.
    bytes[at] = bytes[at + 1] = 1;
    view.setFloat64(at + 5, lon, true);
    view.setFloat64(at + 13, lat, true);
    return bytes.subarray(at, at + POINT_BYTES);
  });
}

function otherProps({ props }: Fix, { types }: PropColumns): string | null {
  let others: Props | undefined;
  for (const key in props) {
    if (types.get(key) === typeOf(props[key])) continue;
    others ??= {};
    setProp(others, key, props[key]);
  }
  return others ? JSON.stringify(others) : null;
}

function encode(fixes: readonly Fix[], props: PropColumns): Uint8Array {
  const groups = Array.from({ length: Math.ceil(fixes.length / GROUP_ROWS) }, (_, group) =>
    fixes.slice(group * GROUP_ROWS, (group + 1) * GROUP_ROWS),
  );
  const columns: ParquetColumn[] = [
    ...FIX_COLUMNS.map((name) => ({ name, type: name === "id" ? "text" : name === "t" ? "time" : "number" }) as const),
    ...Array.from(props.types, ([name, type]) => ({ name, type })),
    { name: OTHER_PROPS, type: "text" },
    { name: "geometry", type: "point" },
  ];
  const ranges = groups.map((group) => [group[0].id, group[group.length - 1].id]);
  const stream = new ParquetStream(columns, { [ID_RANGES]: JSON.stringify(ranges) });
  const chunks = groups.map((group) =>
    stream.group([
      ...FIX_COLUMNS.map((name) => group.map((fix) => fix[name] ?? null)),
      ...Array.from(props.types, ([key, type]) =>
        group.map((fix) => (typeOf(fix.props?.[key]) === type ? fix.props?.[key] : null)),
      ),
      group.map((fix) => otherProps(fix, props)),
      pointsOf(group),
    ]),
  );
  return Buffer.concat([...chunks, stream.end()]);
}

export function spanOf(fixes: readonly Fix[]): Pick<Part, "minMs" | "maxMs"> {
  let [minMs, maxMs] = [Infinity, -Infinity];
  for (const { t } of fixes) [minMs, maxMs] = [Math.min(minMs, t), Math.max(maxMs, t)];
  return { minMs, maxMs };
}

/** Makes a file of some fixes of one day, which are in order. It is for the caller to store. */
export async function makePart(
  store: ObjectStore,
  fleet: string,
  lane: string,
  fixes: readonly Fix[],
): Promise<{ key: string; bytes: Uint8Array }> {
  const bytes = encode(fixes, await PropColumns.covering(store, fleet, fixes));
  return { key: partKey(fleet, { ...spanOf(fixes), rows: fixes.length, lane }), bytes };
}

function fixOf(names: readonly string[], row: unknown[]): Fix {
  const fix = {} as Fix & Record<string, unknown>;
  names.forEach((name, at) => {
    const value = row[at];
    if (value === null || value === undefined) return;
    if (at < FIX_COLUMNS.length) fix[name] = name === "t" ? Number(value) : value;
    else {
      fix.props ??= {};
      const entries = name === OTHER_PROPS ? Object.entries(JSON.parse(value as string)) : [[name, value]];
      for (const [key, scalar] of entries) setProp(fix.props, key as string, scalar as Scalar);
    }
  });
  return fix;
}

/** The fixes of the row groups whose ids may be wanted. With `isBare`, they have only `id` and `t`. */
export async function* readPart(
  store: ObjectStore,
  { key, bytes }: Part,
  mayHave: IdTest = () => true,
  isBare = false,
): AsyncGenerator<Fix[]> {
  const slice = async (start: number, end: number = bytes): Promise<ArrayBuffer> =>
    new Uint8Array(await store.get(key, [start, end])).buffer;
  const file = { byteLength: bytes, slice };
  try {
    const metadata = await parquetMetadataAsync(file, { initialFetchSize: FOOTER_GUESS_BYTES });
    const ranges: [string, string][] = JSON.parse(
      metadata.key_value_metadata?.find((entry) => entry.key === ID_RANGES)?.value ?? "[]",
    );
    const columns = metadata.schema.slice(1, isBare ? 3 : -1).map(({ name }) => name);
    let rowEnd = 0;
    for (const [group, { num_rows }] of metadata.row_groups.entries()) {
      const rowStart = rowEnd;
      rowEnd += Number(num_rows);
      if (ranges[group] && !mayHave(...ranges[group])) continue;
      let fixes: Fix[] = [];
      const onComplete = (rows: unknown[][]): void => {
        fixes = rows.map((row) => fixOf(columns, row));
      };
      await parquetRead({ file, metadata, columns, rowStart, rowEnd, onComplete });
      yield fixes;
    }
  } catch (error) {
    throw error instanceof Missing ? error : new Error(`cannot read ${key}: ${messageOf(error)}`);
  }
}

export async function readWhole(store: ObjectStore, part: Part): Promise<Fix[]> {
  const groups: Fix[][] = [];
  for await (const fixes of readPart(store, part)) groups.push(fixes);
  return groups.flat();
}

/** The test for some ids, which need be in no order. */
export function anyOf(ids: Iterable<string>): IdTest {
  const sorted = [...ids].sort();
  return (first, last) => {
    const rank = firstFrom(sorted, first);
    return rank < sorted.length && sorted[rank] <= last;
  };
}
