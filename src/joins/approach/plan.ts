import type { Geometry } from "geojson";
import { E7, wrapX } from "../../geometry/plane.js";
import { toMillimetres } from "../../geometry/sphere.js";
import { narrowRoster } from "../../indexes/dictionary.js";
import type { ParsedQuery } from "../../protocol/queries.js";
import type { ApproachRow } from "../../protocol/rows.js";
import { parseWindow } from "../../protocol/time.js";
import type { Answer, Chunk, ColumnTypes, QueryContext } from "../context.js";
import { addCounters, evenSpans, taskWeight } from "../object-plan.js";
import { collectItems, trackItems } from "../sources/fleet-source.js";
import type { Items } from "../sources/items.js";
import { matchIds, type SideName } from "../sources/side.js";
import { type Board, boardBytes, newBoard, type Score, scoreMm, toMm } from "./board.js";
import { intervalsTask } from "./intervals.js";
import { type SweepJob, sweepTask } from "./sweep.js";
import { fixAtOrBefore, stepEnd, type Tracks, tracksTask, writePlace } from "./tracks.js";

type ApproachQuery = ParsedQuery<"closestApproach">;

const LEAST_PIECES_PER_TASK = 1 << 13;
const MOST_PIECES_PER_TASK = 1 << 17;
const ROWS_PER_CHUNK = 1 << 14;
const LEAST_OBJECTS_PER_CHUNK = 16;

/** One side's fixes in the window, with one more at each end of a track. An owner is an index into `ids`. */
export function openTracks(
  query: ApproachQuery,
  sideName: SideName,
  context: QueryContext,
): { ids: readonly string[]; load(): Promise<Items> } {
  const { probes } = context;
  if (sideName === "left" && probes) return { ids: probes.ids, load: async () => probes.items };
  const { fleet, ids: wanted } = query[sideName];
  const { fromMs, toMsExclusive: toMs } = parseWindow(query, query.timeUnit);
  const { slices, roster } = context.fleet(fleet);
  const { ids, numbers } = narrowRoster(roster, wanted);
  const scope = { slices, objects: numbers, window: { fromMs, toMsExclusive: toMs + 1 } };
  return { ids, load: () => collectItems(context, trackItems(context, { as: "fixes", fleet }, scope, true)) };
}

async function sweep(context: QueryContext, job: SweepJob, cutsMs: Float64Array, alive: number): Promise<void> {
  const intervals = Math.max(0, cutsMs.length - 1);
  const spans = evenSpans(
    intervals,
    taskWeight(intervals * alive, context.workers, LEAST_PIECES_PER_TASK, MOST_PIECES_PER_TASK) / alive,
  );
  addCounters(context.plan, { tasks: spans.length });
  for await (const counters of context.map(
    sweepTask,
    job,
    spans.map(({ start, end }) => cutsMs.slice(start, end + 1)),
  ))
    addCounters(context.plan, counters);
}

/** The `h` objects with the least scores, best first. */
function best(board: Board, objects: number[], { h, by }: { h: number; by: Score }): number[] {
  const scored = objects
    .filter((object) => board.counts[object] === board.k)
    .map((object) => [scoreMm(board, object, by), object]);
  return scored
    .sort((a, b) => a[0] - b[0] || a[1] - b[1])
    .slice(0, h)
    .map(([, object]) => object);
}

/** The objects whose nearest neighbour is near enough to win by `min`, however few others they have found yet. */
function contendersByMin(board: Board, objects: number[], h: number): number[] {
  const worst = best(board, objects, { h, by: "min" })[h - 1];
  const mostMm = worst === undefined ? Infinity : scoreMm(board, worst, "min");
  return objects.filter((object) => board.counts[object] > 0 && scoreMm(board, object, "min") <= mostMm);
}

export function planApproach(query: ApproachQuery, context: QueryContext): Answer {
  const { fromMs, toMsExclusive: toMs } = parseWindow(query, query.timeUnit);
  const [left, right] = [openTracks(query, "left", context), openTracks(query, "right", context)];
  const tracksOf = async ({ ids, load }: typeof left): Promise<Tracks> =>
    context.run(tracksTask, { items: await load(), objects: ids.length });
  const isOneFleet = query.left.fleet === query.right.fleet;
  const isMutual =
    isOneFleet &&
    !context.probes &&
    left.ids.length === right.ids.length &&
    left.ids.every((id, rank) => id === right.ids[rank]);
  const { top } = query;

  async function* chunks(): AsyncGenerator<Chunk> {
    Object.assign(context.plan, {
      strategy: `intervals of time, each with an index of pieces${isMutual ? "; each pair once" : ""}`,
      pairs: left.ids.length * right.ids.length,
    });
    const k = Math.min(query.k, right.ids.length);
    if (k === 0 || (top && k < query.k)) return;
    const leftTracks = await tracksOf(left);
    const scope = {
      left: leftTracks,
      right: isMutual ? leftTracks : await tracksOf(right),
      fromMs,
      toMs,
      maxGapMs: query.maxGap ?? Infinity,
    };
    const { cutsMs, alive } = await context.run(intervalsTask, scope);
    context.reserve(boardBytes(left.ids.length, k));
    const board = newBoard(left.ids.length, k, context.probes?.boundsMm);
    const selfRanks = isOneFleet ? matchIds(left.ids, right.ids) : undefined;
    const job: SweepJob = {
      ...scope,
      board,
      wanted: undefined,
      selfRanks,
      isMutual,
      maxMm: toMillimetres(query.maxDistance ?? Infinity),
      top,
    };
    await sweep(context, job, cutsMs, alive);

    let objects = [...left.ids.keys()];
    if (top?.by === "min") {
      // The sweep stopped looking beyond the winning scores, which settles a minimum but not the neighbours behind it.
      objects = contendersByMin(board, objects, top.h);
      const wanted = Uint32Array.from(objects);
      await sweep(context, { ...job, wanted, isMutual: false, top: undefined }, cutsMs, alive);
    }
    if (top) objects = best(board, objects, top);
    for (const { start, end } of evenSpans(objects.length, Math.max(LEAST_OBJECTS_PER_CHUNK, ROWS_PER_CHUNK / k)))
      yield chunkOf(job, objects.slice(start, end), left.ids, right.ids, context.showsMicrons);
  }
  const columns: ColumnTypes = {
    leftId: "text",
    rightId: "text",
    rank: "integer",
    distance: "number",
    t: "time",
    ...(top && { score: "number" }),
  };
  return { columns: () => columns, chunks: chunks() };
}

function chunkOf(
  { board, top, left, right }: SweepJob,
  objects: number[],
  leftIds: readonly string[],
  rightIds: readonly string[],
  showsMicrons: boolean | undefined,
): Chunk {
  const { k } = board;
  const places = objects.flatMap((object) => Array.from({ length: board.counts[object] }, (_, i) => object * k + i));
  const row = (i: number): ApproachRow => {
    const [place, object] = [places[i], Math.floor(places[i] / k)];
    const pair = {
      leftId: leftIds[object],
      rightId: rightIds[board.right[place]],
      rank: (place % k) + 1,
      distance: toMm(board.microns[place]) / 1000,
      t: board.atMs[place],
    };
    if (showsMicrons) Object.assign(pair, { microns: board.microns[place] });
    return top ? { ...pair, score: scoreMm(board, object, top.by) / (top.by === "avg" ? 1000 * k : 1000) } : pair;
  };
  const positionOf = (tracks: Tracks, object: number, atMs: number): number[] => {
    const [place, fix] = [new Float64Array(2), fixAtOrBefore(tracks, object, atMs)];
    writePlace(place, 0, tracks, fix, stepEnd(tracks, object, fix, Infinity), atMs);
    return [Math.round(wrapX(place[0])) / E7, Math.round(place[1]) / E7];
  };
  const geometry = (i: number): Geometry => {
    const atMs = board.atMs[places[i]];
    return {
      type: "LineString",
      coordinates: [positionOf(left, Math.floor(places[i] / k), atMs), positionOf(right, board.right[places[i]], atMs)],
    };
  };
  return { count: places.length, row, geometry };
}
