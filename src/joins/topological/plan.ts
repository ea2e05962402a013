import type { Box } from "../../geometry/plane.js";
import { shared } from "../../indexes/arrays.js";
import { narrowRoster, rankOf } from "../../indexes/dictionary.js";
import type { FenceBoxes } from "../../indexes/polygons/fence-boxes.js";
import { hasConditions } from "../../indexes/polygons/gate.js";
import { linearGapMs } from "../../indexes/polygons/tracker.js";
import { parseWindow } from "../../protocol/time.js";
import type { Answer, Chunk, ColumnTypes, LayerView, QueryContext } from "../context.js";
import { planObjects } from "../object-plan.js";
import { groupChunks, type TopologicalQuery, visitChunks, visitColumns } from "./rows.js";
import { fenceBoxesTask } from "./tasks.js";
import { ENTERED, LEFT, type VisitJob } from "./visits.js";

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
  const { splitGap = Infinity, minDuration = 0, minMove = 0 } = query;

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
      maxGapMs: Math.min(linearGapMs(query), splitGap),
      splitGapMs: splitGap,
      minDurationMs: minDuration,
      minMoveM: query.include?.includes("distance") ? minMove : undefined,
      required: requiredFlags[query.type],
    };
    yield* (query.groupBy ? groupChunks : visitChunks)(context, job, query, objects.ids, layer);
  }
  let columns: ColumnTypes | undefined;
  return { columns: () => (columns ??= visitColumns(query, layer)), chunks: chunks() };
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
