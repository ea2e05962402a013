import { narrowRoster } from "../../indexes/dictionary.js";
import { fixAt } from "../../indexes/trajectories/columns.js";
import { hasColumn, propBytesOf, propTypesOf } from "../../indexes/trajectories/reader.js";
import type { Slice } from "../../indexes/trajectories/slice.js";
import { refRow, refSlice } from "../../indexes/trajectories/track.js";
import type { ParsedQuery } from "../../protocol/queries.js";
import { parseTime, parseWindow, type Time, type TimeUnit, type Window } from "../../protocol/time.js";
import type { Answer, Chunk, ColumnTypes, QueryContext } from "../context.js";
import { addCounters, evenSpans, planObjects } from "../object-plan.js";
import { prepareFilter } from "./filter.js";
import { type FoundFixes, fixesTask, positionsTask } from "./tasks.js";

const MOST_FIXES_PER_TASK = 1 << 18;
export const POSITIONS_PER_TASK = 1 << 15;

/** The columns that only some fleets have, in their order. Props follow them. */
export const optionalFixColumns = ["speed", "heading"] as const;

function fixColumns(slices: readonly Slice[]): ColumnTypes {
  const optional = optionalFixColumns
    .filter((field) => slices.some((slice) => hasColumn(slice, field)))
    .map((field) => [field, "number"]);
  const props = Array.from(propTypesOf(slices), ([key, type]) => [`props.${key}`, type]);
  return { id: "text", t: "time", lon: "number", lat: "number", ...Object.fromEntries([...optional, ...props]) };
}

function fixChunk(found: FoundFixes, slices: readonly Slice[], ids: readonly string[]): Chunk {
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
    context.plan.strategy = query.area ? "cell bitmaps, then run boxes" : "scan by object and time";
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

/** The window in which an object's last fix must lie. `maxAge` counts back from `at`, or else from the clock. */
export function positionsWindow(
  { at, maxAge }: { at?: Time; maxAge?: number },
  unit: TimeUnit | undefined,
  nowMs: number,
): Window {
  const atMs = at === undefined ? undefined : parseTime("at", at, unit);
  return { fromMs: maxAge === undefined ? -Infinity : (atMs ?? nowMs) - maxAge, toMsExclusive: (atMs ?? Infinity) + 1 };
}

export function planPositions(query: ParsedQuery<"positions">, context: QueryContext): Answer {
  const { slices, roster } = context.fleet(query.fleet);
  const { ids, numbers } = narrowRoster(roster, query.ids);
  const latest = query.at === undefined ? context.latest(query.fleet) : undefined;
  const scope = { slices, objects: numbers, window: positionsWindow(query, query.timeUnit, context.nowMs) };

  async function* chunks(): AsyncGenerator<Chunk> {
    const tasks = evenSpans(numbers.length, POSITIONS_PER_TASK);
    Object.assign(context.plan, {
      strategy: latest ? "newest fixes" : "search by object and time",
      tasks: tasks.length,
      objects: numbers.length,
    });
    const filter = await prepareFilter(context, query);
    for await (const found of context.map(positionsTask, { ...scope, filter, latest }, tasks)) {
      addCounters(context.plan, found.counters);
      yield fixChunk(found, slices, ids);
    }
  }
  return { columns: () => fixColumns(slices), chunks: chunks() };
}
