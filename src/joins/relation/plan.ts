import { METRES_PER_UNIT } from "../../geometry/sphere.js";
import { columnBytes } from "../../indexes/arrays.js";
import { badRequest, WakelineError } from "../../protocol/errors.js";
import type { ParsedQuery } from "../../protocol/queries.js";
import type { Answer, Chunk, QueryContext } from "../context.js";
import { addCounters, evenSpans, type Span } from "../object-plan.js";
import type { ItemSet, Items } from "../sources/items.js";
import { openSources } from "../sources/open.js";
import { matchIds, type OpenSource, type Side, type SideName } from "../sources/side.js";
import { type Task, tooLargeForMemory } from "../task.js";
import { BIN_BYTES_PER_ITEM, type BinOrder, type Bins, binsTask } from "./bins.js";
import { broadcastTask, type PlaceOrder, placeOrderTask, probeBroadcastTask } from "./broadcast.js";
import { codesTask, valuesTask } from "./fields.js";
import type { Conditions } from "./matcher.js";
import { NEAR_GRID_BYTES_PER_POINT, nearGridTask, probeNearTask } from "./near-grid.js";
import { probeBinsTask } from "./probe-bins.js";
import { joinColumns, pairChunk, summarisedFields, summaryChunk, tallyChunk } from "./rows.js";
import { mergePairsTask, type Pairs, sinkFor, type Tallies } from "./sinks.js";
import { chooseStrategy, type Strategy } from "./strategy.js";
import { addTally, tallyLength } from "./summaries.js";

type JoinQuery = ParsedQuery<"join">;

/** What a strategy yields: all that was found for a span of left items, in order. */
type Found = [found: Pairs | Tallies, lefts: Span];

interface Run {
  query: JoinQuery;
  context: QueryContext;
  sources: Record<SideName, OpenSource>;
  conditions: Conditions;
  /** Set for a summary. */
  values: Float64Array[] | undefined;
}

const TASKS = 64;
const MOST_TALLY_DOUBLES = 1 << 23;
/** Where more points share a cell, bins do better: they sum up those at one spot together. */
const MOST_CROWDING = 48;

/** Sizes follow from the data alone, never from the number of workers, so that sums are always added in one order. */
function spansOf(count: number, least: number, most: number): Span[] {
  return evenSpans(count, Math.max(least, Math.min(most, count / TASKS)));
}

function isTooLarge(error: unknown): boolean {
  return error instanceof WakelineError && error.code === "too_large";
}

/** Runs a task for each span. One whose pairs do not fit memory is run again in smaller parts. */
async function* inFittingParts<Job>(
  context: QueryContext,
  task: Task<Job, Span, Pairs | Tallies>,
  job: Job,
  spans: Span[],
): AsyncGenerator<Found> {
  let done = 0;
  try {
    addCounters(context.plan, { tasks: spans.length });
    for await (const found of context.map(task, job, spans)) yield [found, spans[done++]];
  } catch (error) {
    const size = spans[done]?.end - spans[done]?.start;
    if (!(isTooLarge(error) && size > 1)) throw error;
    const { start } = spans[done];
    const rest = evenSpans(spans[spans.length - 1].end - start, size / 8).map((span) => ({
      start: span.start + start,
      end: span.end + start,
    }));
    yield* inFittingParts(context, task, job, rest);
  }
}

async function* byBins({ query, context, sources, conditions, values }: Run): AsyncGenerator<Found> {
  const { left, right, space, time, on } = conditions;
  const keyCondition = on.findIndex(({ op }) => op === "eq");
  const axisCondition = time ? -1 : on.findIndex(({ op }) => op !== "eq");
  const nearWidth = typeof space === "object" ? (2 * space.near) / METRES_PER_UNIT : 0;
  const { forced } = context.joinTuning;
  const order: BinOrder = {
    items: right,
    leastWidth: space && 2 ** Math.ceil(Math.log2(nearWidth + 1)),
    forced: forced === "regular grid" || forced === "quadtree" ? forced : undefined,
    keys: on[keyCondition]?.right,
    axis: time ? "time" : on[axisCondition]?.right,
  };
  const build = (): Promise<Bins> => {
    context.reserve(right.count * BIN_BYTES_PER_ITEM);
    return context.run(binsTask, order);
  };
  const { owner, key } = sources.right.origin;
  // Codes depend on the left side too, so bins that use them serve no other query.
  const bins = await (query.on?.length
    ? build()
    : context.kept(owner, `bins ${order.leastWidth} ${order.axis} ${order.forced} ${key}`, build));
  const { kind, bins: count, crowding } = bins.tiling;
  Object.assign(context.plan, {
    tiling: kind,
    bins: count,
    crowding,
    groups: bins.groupKey.length,
    entries: bins.item.length,
  });
  const isSlow = space && (left.shapes || right.shapes);
  const spans = spansOf(left.count, isSlow ? 16 : 1024, isSlow ? 1024 : 1 << (values ? 18 : 14));
  yield* inFittingParts(context, probeBinsTask, { ...conditions, bins, keyCondition, axisCondition, values }, spans);
}

/** Nothing unless the join is of many points that are near in space and in time, and spread enough for a grid. */
async function byNearGrid({ context, sources, conditions, values }: Run): Promise<AsyncGenerator<Found> | undefined> {
  const { left, right, space, time, on } = conditions;
  const arePoints = [left, right].every(({ shapes, endMs }) => !shapes && !endMs);
  const isNear = typeof space === "object" && typeof time === "object" && "near" in time;
  if (!isNear || !arePoints || left.count < context.joinTuning.gridFromPoints || on.some(({ op }) => op === "eq"))
    return undefined;
  const [{ owner, key }, apartMs] = [sources.right.origin, time.near];
  const grid = await context.kept(owner, `near grid ${apartMs} ${key}`, () => {
    context.reserve(right.count * NEAR_GRID_BYTES_PER_POINT);
    return context.run(nearGridTask, { items: right, apartMs });
  });
  if (grid.crowding > MOST_CROWDING) return undefined;
  Object.assign(context.plan, { strategy: "point grid", why: "both sides are points, and near in space and time" });
  // The more of the grid's points a task has, the more of its searches find theirs in the cache.
  const most = values ? Math.min(MOST_TALLY_DOUBLES, context.spareBytes() / 256) / tallyLength(values.length) : 1 << 14;
  const spans = evenSpans(left.count, Math.max(1024, Math.min(most, left.count / context.workers)));
  return inFittingParts(context, probeNearTask, { ...conditions, grid, metres: space.near, apartMs, values }, spans);
}

/** Whether most points are over 3 km from the one before, as the fixes of a track are not. */
function isScattered({ count, lonE7, latE7 }: Items): boolean {
  let balance = 0;
  for (let i = 1; i < count; i += Math.ceil(count / 1000))
    balance += Math.abs(lonE7[i] - lonE7[i - 1]) + Math.abs(latE7[i] - latE7[i - 1]) > 2 ** 18 ? 1 : -1;
  return balance > 0;
}

function sortedByPlace({ query, context, sources, conditions }: Run, values: Float64Array[]): Promise<PlaceOrder> {
  const { owner, key } = sources.right.origin;
  return context.kept(owner, `by place ${JSON.stringify(summarisedFields(query))} ${key}`, () => {
    context.reserve(conditions.right.count * (32 + 8 * values.length));
    return context.run(placeOrderTask, { items: conditions.right, values });
  });
}

async function* byBroadcast(run: Run, { small, asGrid }: Strategy & { name: "broadcast" }): AsyncGenerator<Found> {
  const { context, sources, conditions, values } = run;
  const { owner, key } = sources[small].origin;
  const large = small === "left" ? conditions.right : conditions.left;
  const items = conditions[small];
  // A layer's own grid has only the versions that are alive, so it serves for features that always are.
  const isTimeless = items.startMs.every((ms, i) => ms === -Infinity && items.endMs?.[i] === Infinity);
  const layer = asGrid && isTimeless ? sources[small].layer : undefined;
  const index = await context.kept(owner, `broadcast ${asGrid} ${key}`, () =>
    context.run(broadcastTask, { items, asGrid, layer }),
  );
  context.plan.index = asGrid ? "polygon grid" : "R-tree";
  const spans = asGrid
    ? spansOf(large.count, Math.max(1 << 13, 16 * conditions[small].count), 1 << 19)
    : spansOf(large.count, 256, 1 << 14);
  const isWorthSorting =
    asGrid && small === "left" && conditions.left.count >= context.joinTuning.sortedFromShapes && isScattered(large);
  const byPlace = values && isWorthSorting ? await sortedByPlace(run, values) : undefined;
  const parts = inFittingParts(context, probeBroadcastTask, { ...conditions, small, index, byPlace, values }, spans);
  if (small === "right") return yield* parts;

  // Every task may have found something for any left item, so no row is known before the last is done.
  const lefts = { start: 0, end: conditions.left.count };
  if (values) {
    const length = tallyLength(values.length);
    const tallies = new Float64Array(lefts.end * length);
    for await (const [found] of parts)
      for (let at = 0; at < tallies.length; at += length)
        addTally(tallies, at, (found as Tallies).tallies, at, values.length);
    return yield [{ first: 0, tallies }, lefts];
  }
  const all: Pairs[] = [];
  let bytes = 0;
  for await (const [found] of parts) {
    all.push(found as Pairs);
    bytes += 4 * columnBytes(found);
    if (bytes > Math.min(context.spareBytes(), context.joinTuning.broadcastBytes)) throw tooLargeForMemory();
  }
  yield [await context.run(mergePairsTask, all), lefts];
}

function* nothingFound({ conditions, values }: Run): Generator<Found> {
  for (const span of evenSpans(conditions.left.count, 1 << 16)) yield [sinkFor(values, span).finish(), span];
}

async function* match(run: Run): AsyncGenerator<Found> {
  const { context, conditions, values } = run;
  if (conditions.left.count === 0 || conditions.right.count === 0) return yield* nothingFound(run);
  const near = await byNearGrid(run);
  if (near) return yield* near;
  const strategy = chooseStrategy(conditions, values !== undefined, context.joinTuning);
  Object.assign(context.plan, { strategy: strategy.name, why: strategy.why });
  if (strategy.name === "broadcast") {
    try {
      return yield* byBroadcast(run, strategy);
    } catch (error) {
      // With the left side broadcast no row has gone out yet, so bins, which stream, can begin afresh.
      if (!isTooLarge(error) || strategy.small !== "left") throw error;
      const why = "the pairs of a broadcast proved too large to sort in memory";
      Object.assign(context.plan, { strategy: "bins", why, index: undefined });
    }
  }
  yield* byBins(run);
}

export function planRelation(query: JoinQuery, context: QueryContext): Answer {
  const { space, time, on = [] } = query;
  const { isPartial = false } = context;
  const fields = summarisedFields(query);
  if (!space && !time && on.length === 0) throw badRequest("a join needs a condition; give space, time or on");
  const [leftSource, rightSource] = openSources(query, context);
  const sides: Side[] = [];

  async function* chunks(): AsyncGenerator<Chunk> {
    const [left, right] = [await leftSource.load(), await rightSource.load()];
    const [leftSet, rightSet] = [left, right].map(({ items, tables }): ItemSet => ({ items, tables }));
    sides.push(left, right);
    Object.assign(context.plan, { leftItems: left.items.count, rightItems: right.items.count });
    context.reserve(on.length * 12 * (left.items.count + right.items.count) + fields.length * 8 * right.items.count);
    const { owner, key } = rightSource.origin;
    const valuesOf = (field: string): Promise<Float64Array> =>
      context.kept(owner, `values ${JSON.stringify(field)} ${key}`, () =>
        context.run(valuesTask, { set: rightSet, field, isPartial }),
      );
    const values = query.summarize && (await Promise.all(fields.map(valuesOf)));
    const coded = await Promise.all(
      on.map((condition) => context.run(codesTask, { left: leftSet, right: rightSet, condition, isPartial })),
    );
    const selfOwners = query.excludeSelf ? matchIds(leftSource.ids(), rightSource.ids()) : undefined;
    const conditions = { left: left.items, right: right.items, space, time, on: coded, selfOwners };
    for await (const [found, lefts] of match({
      query,
      context,
      sources: { left: leftSource, right: rightSource },
      conditions,
      values,
    })) {
      if (!("tallies" in found)) yield pairChunk(query, left, right, found, lefts);
      else yield (context.probes ? tallyChunk : summaryChunk)(query, left, right, found);
    }
  }
  return { columns: () => joinColumns(query, sides), chunks: chunks() };
}
