import { type Table, tableFromIPC } from "@uwdata/flechette";
import { OTHER_PROPS } from "../../archive/prop-columns.js";
import type { Parcel } from "../../indexes/trajectories/assemble.js";
import type { FixColumns } from "../../indexes/trajectories/columns.js";
import type { PropColumns } from "../../indexes/trajectories/props.js";
import { ANY_TIME, FixCollector, idProblem, toHeading, toSpeed } from "../../ingest/collector.js";
import { badRequest, show } from "../../protocol/errors.js";
import type { Scalar } from "../../protocol/fixes.js";

/** Before the name of a column that is a prop. */
const PROP = "props.";

function withoutProps(table: Table): FixColumns {
  const column = <Values>(name: string): Values => table.getChild(name)?.toArray() as Values;
  const [speed, heading] = ["speed", "heading"].map(column<Float64Array | undefined>);
  return {
    count: table.numRows,
    baseMs: Number(table.schema.metadata?.get("baseMs")),
    time: column("t"),
    lonE7: column("lonE7"),
    latE7: column("latE7"),
    speed: speed && new Int32Array(speed.map(toSpeed)),
    heading: heading && new Uint16Array(heading.map(toHeading)),
    props: undefined,
  };
}

/** They pass the gate that all props pass, on fixes that stand in for the real ones. */
function readProps(table: Table, idAt: (row: number) => string): PropColumns | undefined {
  const props = table.names
    .filter((name) => name.startsWith(PROP))
    .map((name) => ({ key: name.slice(PROP.length), values: table.getChild(name).toArray() as (Scalar | null)[] }));
  if (props.length === 0) return undefined;
  const collector = new FixCollector(ANY_TIME, "ms", table.numRows);
  for (let row = 0; row < table.numRows; row++) {
    const own: [string, Scalar][] = [];
    for (const { key, values } of props) {
      const value = values[row];
      if (value === null || (typeof value === "number" && !Number.isFinite(value))) continue;
      if (key === OTHER_PROPS) own.push(...Object.entries<Scalar>(JSON.parse(value as string)));
      else own.push([key, value]);
    }
    if (!collector.add("any", 1, 1, 1, undefined, undefined, own))
      throw badRequest(`a fix of ${show(idAt(row))}: ${collector.take().errors[0].message}`);
  }
  return collector.take().batch.props;
}

/**
 * An Arrow stream of one batch, whose bytes it keeps. `id` is a dictionary, `t` counts from the metadata's `baseMs`, and only
 * props have nulls. The driver has left out the rows that are no fixes, so only a limit can be broken.
 */
export function readParcel(bytes: Uint8Array): Parcel {
  const table = tableFromIPC(bytes);
  const [batch] = table.getChild("id").data as unknown as [{ values: Int32Array; dictionary: Iterable<string> }];
  const [ids, owners] = [[...batch.dictionary], batch.values];
  for (const id of ids) if (idProblem(id)) throw badRequest(`id ${show(id)} ${idProblem(id)}`);
  return { ids, owners, fixes: { ...withoutProps(table), props: readProps(table, (row) => ids[owners[row]]) } };
}
