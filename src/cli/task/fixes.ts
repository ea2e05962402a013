import { tableFromIPC } from "@uwdata/flechette";
import { OTHER_PROPS } from "../../archive/prop-columns.js";
import { ANY_TIME, FixCollector, type ParsedWrite } from "../../ingest/collector.js";
import { readArrays } from "../../ingest/writes.js";
import type { Scalar } from "../../protocol/fixes.js";

/** Before the name of a column that is a prop. */
const PROP = "props.";

/** An Arrow stream whose `id` is a dictionary, and whose `t`, `lon`, `lat` and perhaps `speed` and `heading` are doubles without nulls. */
export function readFixes(bytes: Uint8Array): ParsedWrite {
  // Typed arrays are laid over the bytes, so those are copied to the start of a buffer.
  const table = tableFromIPC(new Uint8Array(bytes));
  const column = <Values>(name: string): Values => table.getChild(name)?.toArray() as Values;
  const [timeMs, lon, lat, speed, heading] = ["t", "lon", "lat", "speed", "heading"].map(column<Float64Array>);
  const ids = column<string[]>("id");
  const props = table.names
    .filter((name) => name.startsWith(PROP))
    .map((name) => ({ key: name.slice(PROP.length), values: column<(Scalar | null)[]>(name) }));
  if (props.length === 0) return readArrays({ ids, timeMs, lon, lat, speed, heading }, ANY_TIME);
  const collector = new FixCollector(ANY_TIME, "ms", ids.length);
  for (let row = 0; row < ids.length; row++) {
    const own: [string, Scalar][] = [];
    for (const { key, values } of props) {
      const value = values[row];
      if (value === null || (typeof value === "number" && !Number.isFinite(value))) continue;
      if (key === OTHER_PROPS) own.push(...Object.entries<Scalar>(JSON.parse(value as string)));
      else own.push([key, value]);
    }
    collector.add(ids[row], timeMs[row], lon[row], lat[row], speed?.[row], heading?.[row], own);
  }
  return collector.take();
}
