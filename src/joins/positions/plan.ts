import { toE7 } from "../../geometry/plane.js";
import { toMillimetres } from "../../geometry/sphere.js";
import { narrowRoster } from "../../indexes/dictionary.js";
import { MinHeap } from "../../indexes/min-heap.js";
import { type Fixes, fixAt, propBytesOf } from "../../indexes/trajectories/columns.js";
import type { StoredFix } from "../../indexes/trajectories/newest.js";
import type { TrajectoryStore } from "../../indexes/trajectories/store.js";
import { refRow, refSlice } from "../../indexes/trajectories/track.js";
import type { ParsedQuery } from "../../protocol/queries.js";
import { parseTime, type Time, type TimeUnit, type Window } from "../../protocol/time.js";
import type { Answer, Chunk, QueryContext } from "../context.js";
import { addCounters, evenSpans } from "../object-plan.js";
import { prepareFilter } from "../range/filter.js";
import { fixChunk, fixColumns } from "../range/plan.js";
import { type Found, type PresentSearch, searchAtOnce, searchPresent } from "./search.js";
import { sweep } from "./sweep.js";
import { type Nearness, nearestPositionsTask, positionsTask } from "./tasks.js";

type PositionsQuery = ParsedQuery<"positions">;

export const POSITIONS_PER_TASK = 1 << 15;
const ROWS_PER_CHUNK = 1 << 11;
const FOUND_BYTES = 20;

/** The window in which an object's last fix must lie. `maxAge` counts back from `at`, or else from the clock. */
export function positionsWindow(
  { at, maxAge }: { at?: Time; maxAge?: number },
  unit: TimeUnit | undefined,
  nowMs: number,
): Window {
  const atMs = at === undefined ? undefined : parseTime("at", at, unit);
  return { fromMs: maxAge === undefined ? -Infinity : (atMs ?? nowMs) - maxAge, toMsExclusive: (atMs ?? Infinity) + 1 };
}

function nearnessOf({ near, k = Infinity, maxDistance = Infinity }: PositionsQuery): Nearness | undefined {
  return near && { x: toE7(near[0]), y: toE7(near[1]), k, maxMm: toMillimetres(maxDistance) };
}

function chunkOf(found: { id: string; mm: number; fix: StoredFix }[], hasDistance: boolean): Chunk {
  const row = (i: number): object => {
    const { id, mm, fix } = found[i];
    return hasDistance
      ? Object.assign(fixAt(fix.fixes, fix.row, id), { distance: mm / 1000 })
      : fixAt(fix.fixes, fix.row, id);
  };
  return { count: found.length, row, extraBytes: (i) => propBytesOf(found[i].fix.fixes, found[i].fix.row) };
}

function chunkOfFound(found: Found[], { newest }: TrajectoryStore, hasDistance: boolean): Chunk {
  return chunkOf(
    found.map(({ object, id, mm }) => ({ id, mm, fix: newest.of(object) })),
    hasDistance,
  );
}

function find(search: PresentSearch, near: Nearness | undefined): Found[] | undefined {
  return near ? search.nearest(near.x, near.y, near.k, near.maxMm) : search.all();
}

/** The rows of a small question about the present, if they can be had without any waiting. */
export function positionsAtOnce(query: PositionsQuery, store: TrajectoryStore, nowMs: number): Chunk | undefined {
  if (query.at !== undefined) return undefined;
  const [{ fromMs }, near] = [positionsWindow(query, query.timeUnit, nowMs), nearnessOf(query)];
  const search = searchAtOnce(store, query, { fromMs, isByPlace: near !== undefined });
  const found = search && find(search, near);
  return found && chunkOfFound(found, store, near !== undefined);
}

export function planPositions(query: PositionsQuery, context: QueryContext): Answer {
  const [window, near] = [positionsWindow(query, query.timeUnit, context.nowMs), nearnessOf(query)];
  let tables: readonly Fixes[] = [];

  function answer(found: Found[], store: TrajectoryStore, strategy: string, objects: number): Chunk {
    tables = store.newest.tables;
    Object.assign(context.plan, { strategy, tasks: 0, objects });
    return chunkOfFound(found, store, near !== undefined);
  }

  const onMainThread = (): Promise<Chunk | undefined> =>
    searchPresent(context, query, { fromMs: window.fromMs, isByPlace: near !== undefined }, (search) => {
      const found = find(search, near);
      if (found) return answer(found, search.store, "index of present positions", search.lookedAt);
      if (query.ids) return undefined;
      return sweep(context, query.fleet, search.conditions, near, (all, store) =>
        answer(all, store, "sweep of present positions", store.ids.size),
      );
    });

  async function* byWorkers(): AsyncGenerator<Chunk> {
    await context.store(query.fleet).ids.sortInSteps();
    const { slices, roster } = context.fleet(query.fleet);
    const { ids, numbers } = narrowRoster(roster, query.ids);
    // Their copy is worth making only where they rule objects out.
    const latest = query.at === undefined && (query.area || query.maxAge) ? context.latest(query.fleet) : undefined;
    const tasks = evenSpans(numbers.length, POSITIONS_PER_TASK);
    const strategy = query.at === undefined ? "newest fixes" : "search by object and time";
    Object.assign(context.plan, { strategy, tasks: tasks.length, objects: numbers.length });
    tables = slices;
    const job = { slices, objects: numbers, window, latest, filter: await prepareFilter(context, query) };
    if (!near) {
      for await (const found of context.map(positionsTask, job, tasks)) {
        addCounters(context.plan, found.counters);
        yield fixChunk(found, slices, ids);
      }
      return;
    }
    const parts = [];
    for await (const part of context.map(nearestPositionsTask, { ...job, near }, tasks)) {
      context.reserve(part.count * FOUND_BYTES);
      parts.push(part);
    }
    let page: Parameters<typeof chunkOf>[0] = [];
    for (const [part, i] of nearestFirst(parts, near.k)) {
      const { object, ref, mm } = parts[part];
      page.push({ id: ids[object[i]], mm: mm[i], fix: { fixes: slices[refSlice(ref[i])], row: refRow(ref[i]) } });
      if (page.length < ROWS_PER_CHUNK) continue;
      yield chunkOf(page, true);
      page = [];
    }
    yield chunkOf(page, true);
  }

  async function* chunks(): AsyncGenerator<Chunk> {
    const chunk = query.at === undefined ? await onMainThread() : undefined;
    if (chunk) yield chunk;
    else yield* byWorkers();
  }
  return { columns: () => ({ ...fixColumns(tables), ...(near && { distance: "number" }) }), chunks: chunks() };
}

/** Merges lists that are each nearest first. Earlier lists have the lesser ids, and so win ties. */
function* nearestFirst(parts: { mm: Float64Array }[], k: number): Generator<[part: number, index: number]> {
  const [heads, taken] = [new MinHeap(), parts.map(() => 0)];
  const offer = (part: number): void => {
    if (taken[part] < parts[part].mm.length) heads.push(parts[part].mm[taken[part]] * parts.length + part, part);
  };
  for (const part of parts.keys()) offer(part);
  for (let count = 0; count < k && heads.size > 0; count++) {
    const part = heads.pop();
    yield [part, taken[part]++];
    offer(part);
  }
}
