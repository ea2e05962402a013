import { narrowRoster } from "../../indexes/dictionary.js";
import { type Fixes, fixAt, hasColumn, propBytesOf } from "../../indexes/trajectories/columns.js";
import { propTypesOf } from "../../indexes/trajectories/prop-types.js";
import type { Slice } from "../../indexes/trajectories/slice.js";
import { refRow, refSlice } from "../../indexes/trajectories/track.js";
import type { ParsedQuery } from "../../protocol/queries.js";
import { parseWindow } from "../../protocol/time.js";
import type { Answer, Chunk, ColumnTypes, QueryContext } from "../context.js";
import { addCounters, planObjects } from "../object-plan.js";
import { prepareFilter } from "./filter.js";
import { type FoundFixes, fixesTask } from "./tasks.js";

const MOST_FIXES_PER_TASK = 1 << 18;

/** The columns that only some fleets have, in their order. Props follow them. */
export const optionalFixColumns = ["speed", "heading"] as const;

export function fixColumns(slices: readonly Fixes[]): ColumnTypes {
  const optional = optionalFixColumns
    .filter((field) => slices.some((slice) => hasColumn(slice, field)))
    .map((field) => [field, "number"]);
  const props = Array.from(propTypesOf(slices), ([key, type]) => [`props.${key}`, type]);
  return { id: "text", t: "time", lon: "number", lat: "number", ...Object.fromEntries([...optional, ...props]) };
}

export function fixChunk(found: FoundFixes, slices: readonly Slice[], ids: readonly string[]): Chunk {
  return {
    count: found.count,
    row: (i) => fixAt(slices[refSlice(found.ref[i])], refRow(found.ref[i]), ids[found.object[i]]),
    extraBytes: (i) => propBytesOf(slices[refSlice(found.ref[i])], refRow(found.ref[i])),
  };
}

export function planRange(query: ParsedQuery<"fixes" | "objects">, context: QueryContext): Answer {
  const { slices, roster } = context.fleet(query.fleet);
  const { ids, numbers } = narrowRoster(roster, query.ids);
  const scope = { slices, objects: numbers, window: parseWindow(query, query.timeUnit) };
  const onePerObject = query.type === "objects";

  async function* chunks(): AsyncGenerator<Chunk> {
    context.plan.strategy = query.area ? "directory of runs, then their boxes" : "scan by object and time";
    const filter = await prepareFilter(context, query);
    const plan = await planObjects(context, {
      ...scope,
      boxes: filter.boxes,
      looksBeyond: false,
      mostFixesPerTask: MOST_FIXES_PER_TASK,
    });
    for await (const found of context.map(fixesTask, { ...scope, plan, filter, onePerObject }, plan.tasks)) {
      addCounters(context.plan, found.counters);
      yield onePerObject
        ? { count: found.count, row: (i) => ({ id: ids[found.object[i]] }) }
        : fixChunk(found, slices, ids);
    }
  }
  return { columns: () => (onePerObject ? { id: "text" } : fixColumns(slices)), chunks: chunks() };
}
