import type { Box } from "../../geometry/plane.js";
import { shared } from "../../indexes/arrays.js";
import { narrowRoster, rankOf } from "../../indexes/dictionary.js";
import type { Outlines } from "../../indexes/outlines/outlines.js";
import { hasConditions } from "../../indexes/polygons/gate.js";
import { linearGapMs } from "../../indexes/polygons/tracker.js";
import { parseWindow } from "../../protocol/time.js";
import type { Answer, Chunk, ColumnTypes, LayerView, QueryContext } from "../context.js";
import { planObjects } from "../object-plan.js";
import { groupChunks, type TopologicalQuery, visitChunks, visitColumns } from "./rows.js";
import { outlinesTask } from "./tasks.js";
import { ENTERED, LEFT, type VisitJob } from "./visits.js";

const requiredFlags = { visits: 0, enters: ENTERED, leaves: LEFT, crosses: ENTERED | LEFT };
/** With more fences than this, the directories of slices would be asked more than they can save. */
const FEW_FENCES = 128;
/** Without outlines, a linear step costs about as much as this many fixes under the step rule. */
const LINEAR_WORK = 10;
const MOST_FIXES_PER_TASK = 1 << 21;

export function planTopological(query: TopologicalQuery, context: QueryContext): Answer {
  const { slices, roster } = context.fleet(query.fleet);
  const layer = context.layer(query.layer ?? "");
  const window = parseWindow(query, query.timeUnit);
  const objects = narrowRoster(roster, window.fromMs < window.toMsExclusive ? query.ids : []);
  const featureRanks = query.features?.map((id) => rankOf(layer.roster.ids, id)).filter((rank) => rank >= 0);
  const { splitGap = Infinity, minDuration = 0, minMove = 0 } = query;

  async function* chunks(): AsyncGenerator<Chunk> {
    const wantedFeatures = featureRanks && maskOf(layer, featureRanks);
    const scope = { slices, objects: objects.numbers, window };
    const plan = await planObjects(context, {
      ...scope,
      boxes: query.buffer === undefined ? boxesOfFew(layer, featureRanks) : undefined,
      withSteps: query.interpolation === "linear",
      looksBeyond: true,
      mostFixesPerTask: MOST_FIXES_PER_TASK,
    });
    const outlines = await outlinesFor(query, context, layer, wantedFeatures, plan.fixes);
    context.plan.strategy = `${outlines ? "runs against outlines" : "fixes against the grid"}, ${query.interpolation} rule`;
    const job: VisitJob = {
      outlines,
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

/** Nothing where they cannot serve, or where so few fixes would not repay drawing them. */
async function outlinesFor(
  query: TopologicalQuery,
  context: QueryContext,
  { grid, parts }: LayerView,
  wantedFeatures: Uint8Array | undefined,
  fixes: number,
): Promise<Outlines | undefined> {
  const { fewOutlines, fixesPerOutline } = context.joinTuning;
  const work = query.interpolation === "linear" ? LINEAR_WORK * fixes : fixes;
  const isRepaid = (query.features ?? parts).length <= Math.max(fewOutlines, work / fixesPerOutline);
  if (!isRepaid || hasConditions(query) || grid.sides?.length) return undefined;
  const draw = (): Promise<Outlines | undefined> => context.run(outlinesTask, { grid, parts, wantedFeatures });
  return wantedFeatures ? draw() : context.kept(grid, "outlines", draw);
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
