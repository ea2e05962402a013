import type { Box } from "../../geometry/plane.js";
import { shared } from "../../indexes/arrays.js";
import { narrowRoster, rankOf } from "../../indexes/dictionary.js";
import type { FenceBoxes } from "../../indexes/polygons/fence-boxes.js";
import { hasConditions } from "../../indexes/polygons/gate.js";
import { linearGapMs } from "../../indexes/polygons/tracker.js";
import type { ParsedQuery } from "../../protocol/queries.js";
import type { VisitRow } from "../../protocol/rows.js";
import { parseWindow } from "../../protocol/time.js";
import type { Answer, Chunk, ColumnTypes, LayerView, QueryContext } from "../context.js";
import { addCounters, planObjects } from "../object-plan.js";
import { fenceBoxesTask, type GroupColumns, visitGroupsTask, visitsTask } from "./tasks.js";
import { ENTERED, LEFT, type VisitJob } from "./visits.js";

type TopologicalQuery = ParsedQuery<"enters" | "leaves" | "crosses" | "visits">;

const requiredFlags = { visits: 0, enters: ENTERED, leaves: LEFT, crosses: ENTERED | LEFT };
/** With more fences than this, the directories of slices would be asked more than they can save. */
const FEW_FENCES = 128;
const MOST_FIXES_PER_TASK = 1 << 21;

export function planTopological(query: TopologicalQuery, context: QueryContext): Answer {
  const { slices, roster } = context.fleet(query.fleet);
  const layer = context.layer(query.layer ?? "");
  const window = parseWindow(query, query.timeUnit);
  const objects = narrowRoster(roster, window.fromMs < window.toMsExclusive ? query.ids : []);
  const featureRanks = query.features?.map((id) => rankOf(layer.roster.ids, id)).filter((rank) => rank >= 0);
  const keys = (["id", "feature"] as const).filter((key) => query.groupBy?.includes(key));

  async function* chunks(): AsyncGenerator<Chunk> {
    const paysByRuns = featureRanks !== undefined || query.interpolation === "linear";
    const isByRuns = paysByRuns && !hasConditions(query) && !layer.grid.sides?.length;
    context.plan.strategy = `${isByRuns ? "runs against outlines" : "fixes against the grid"}, ${query.interpolation} rule`;
    const wantedFeatures = featureRanks && maskOf(layer, featureRanks);
    const index = (): Promise<FenceBoxes> =>
      context.run(fenceBoxesTask, { grid: layer.grid, parts: layer.parts, wantedFeatures });
    const indexing = isByRuns ? (wantedFeatures ? index() : context.kept(layer.grid, "fence boxes", index)) : undefined;
    const scope = { slices, objects: objects.numbers, window };
    const planning = planObjects(context, {
      ...scope,
      boxes: query.buffer === undefined ? boxesOfFew(layer, featureRanks) : undefined,
      withSteps: query.interpolation === "linear",
      looksBeyond: true,
      mostFixesPerTask: MOST_FIXES_PER_TASK,
    });
    const [plan, boxes] = await Promise.all([planning, indexing]);
    const job: VisitJob = {
      boxes,
      ...scope,
      plan,
      grid: layer.grid,
      featureRanks: layer.ranks,
      featureNumbers: layer.roster.numbers,
      conditions: conditionsOf(query, layer, objects.ids),
      wantedFeatures,
      maxGapMs: linearGapMs(query),
      required: requiredFlags[query.type],
    };
    yield* keys.length === 0
      ? visitChunks(context, job, objects.ids, layer.roster.ids)
      : groupChunks(context, job, keys, objects.ids, layer.roster.ids);
  }
  const columns: ColumnTypes =
    keys.length > 0
      ? {
          ...Object.fromEntries(keys.map((key) => [key, "text"])),
          visits: "number",
          objects: "number",
          duration: "number",
        }
      : { id: "text", feature: "text", start: "time", end: "time", entered: "boolean", left: "boolean" };
  return { columns: () => columns, chunks: chunks() };
}

function conditionsOf(query: TopologicalQuery, layer: LayerView, ids: readonly string[]): VisitJob["conditions"] {
  if (!hasConditions(query)) return undefined;
  const { where, on, buffer } = query;
  const versions =
    on || buffer !== undefined
      ? layer.versions.map((all) => all.map(({ fromMs, toMs, json, box }) => ({ fromMs, toMs, json, box })))
      : [];
  return {
    where,
    on,
    buffer,
    versions,
    ids: on?.some(({ left }) => left === "@id") ? ids : [],
    featureIds: on ? layer.roster.ids : [],
  };
}

function boxesOfFew({ versions }: LayerView, ranks: number[] | undefined): Box[] | undefined {
  if ((ranks ?? versions).length > FEW_FENCES) return undefined;
  const boxes = (ranks?.map((rank) => versions[rank]) ?? versions).flat().map(({ box }) => box);
  return boxes.length <= FEW_FENCES ? boxes : undefined;
}

function maskOf(layer: LayerView, ranks: number[]): Uint8Array {
  const mask = shared(Uint8Array, layer.ranks.length);
  for (const rank of ranks) mask[layer.roster.numbers[rank]] = 1;
  return mask;
}

async function* visitChunks(
  context: QueryContext,
  job: VisitJob,
  ids: readonly string[],
  features: readonly string[],
): AsyncGenerator<Chunk> {
  for await (const visits of context.map(visitsTask, job, job.plan.tasks)) {
    addCounters(context.plan, visits.counters);
    yield {
      count: visits.count,
      row: (i): VisitRow => ({
        id: ids[visits.object[i]],
        feature: features[visits.feature[i]],
        start: visits.startMs[i],
        end: visits.endMs[i],
        entered: (visits.flags[i] & ENTERED) !== 0,
        left: (visits.flags[i] & LEFT) !== 0,
      }),
    };
  }
}

async function* groupChunks(
  context: QueryContext,
  job: VisitJob,
  keys: string[],
  ids: readonly string[],
  features: readonly string[],
): AsyncGenerator<Chunk> {
  const [byObject, byFeature] = [keys.includes("id"), keys.includes("feature")];
  const totals = new Map<number, { feature: string; visits: number; objects: number; duration: number }>();
  const sums = (groups: GroupColumns, i: number) => ({
    visits: groups.visits[i],
    objects: groups.objects[i],
    duration: groups.durationMs[i],
  });
  for await (const groups of context.map(visitGroupsTask, { ...job, byObject, byFeature }, job.plan.tasks)) {
    addCounters(context.plan, groups.counters);
    if (byObject) {
      yield {
        count: groups.count,
        row: (i) => ({
          id: ids[groups.object[i]],
          ...(byFeature && { feature: features[groups.feature[i]] }),
          ...sums(groups, i),
        }),
      };
      continue;
    }
    groups.feature.forEach((feature, i) => {
      const total = totals.get(feature);
      if (!total) totals.set(feature, { feature: features[feature], ...sums(groups, i) });
      else {
        total.visits += groups.visits[i];
        total.objects += groups.objects[i];
        total.duration += groups.durationMs[i];
      }
    });
  }
  const rows = [...totals].sort(([a], [b]) => a - b);
  yield { count: rows.length, row: (i) => rows[i][1] };
}
