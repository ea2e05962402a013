import type { Geometry } from "geojson";
import { toMillimetres } from "../../geometry/sphere.js";
import type { ParsedQuery } from "../../protocol/queries.js";
import type { Answer, Chunk, ColumnTypes, QueryContext } from "../context.js";
import { addCounters, cutByWeight, evenSpans, type Span, taskWeight } from "../object-plan.js";
import { openSources } from "../sources/open.js";
import {
  addIncluded,
  includedColumns,
  itemColumns,
  linkBetween,
  matchIds,
  type OpenSource,
  pairRow,
  type Segment,
  type Side,
  type SideName,
} from "../sources/side.js";
import {
  buildPartitionsTask,
  FOREST_BYTES_PER_ITEM,
  type Forest,
  type ForestOrder,
  finishForest,
  partitionsOf,
  partitionTask,
} from "./forest.js";
import { type GridJob, gridSearchTask, VECTOR_GRID_BYTES_PER_POINT, vectorGridTask } from "./grid-search.js";
import { MOST_QUICK_K } from "./quick.js";
import { type Neighbours, type SearchJob, searchTask } from "./search.js";

type KnnQuery = ParsedQuery<"knn">;

const ITEMS_PER_BUILD_TASK = 1 << 16;
const MOST_ROWS_PER_TASK = 1 << 22;
/** Room for a task's rows as they grow, and for those of the tasks that wait behind it. */
const SPARE_BYTES_PER_ROW = 256;
const POINTS_PER_TASK = 1 << 16;
/** Searches share the cache only if a task has about one for this many items of the index. */
const ITEMS_PER_SEARCH = 16;
const MOST_SHAPES_PER_TASK = 1 << 10;
/** Building a tree costs about as much as scanning its items this many times. */
const FEW_SEARCHES = 16;
/** A grid is of a whole side, so unlike the trees of slices it is built anew after each write. That pays for many searches. */
const MOST_POINTS_PER_SEARCH = 32;
const MOST_CROWDING = 200;

async function buildForest(context: QueryContext, order: ForestOrder): Promise<Forest> {
  context.reserve(order.items.count * (FOREST_BYTES_PER_ITEM + (order.items.shapes ? 80 : 0)));
  const forest = await context.run(partitionTask, order);
  const partitions = partitionsOf(forest);
  const spans = cutByWeight(
    partitions.map(({ start, end }) => end - start),
    ITEMS_PER_BUILD_TASK / 2,
  );
  for await (const _built of context.map(
    buildPartitionsTask,
    { forest, items: order.items },
    spans.map(({ start, end }) => partitions.slice(start, end)),
  ));
  return finishForest(forest);
}

/** The side that is searched, as one forest or as one for each slice. */
async function indexSide(
  context: QueryContext,
  source: OpenSource,
  isWhole: boolean,
  searches: number,
  apartMs: number,
): Promise<{ sides: Side[]; forests: Forest[]; rankOf?: Int32Array }> {
  const { rankOf, parts }: { rankOf?: Int32Array; parts: Segment[] } = (!isWhole && source.segments?.()) || {
    parts: [source],
  };
  // Rounded to a power of two, so that similar queries share an index.
  const spanMs = 2 ** Math.round(Math.log2(2 * apartMs + 1));
  const isFlat = source.isFleeting && searches <= FEW_SEARCHES;
  const [sides, forests]: [Side[], Forest[]] = [[], []];
  for (const { origin, load } of parts) {
    const side = await load();
    if (side.items.count === 0) continue;
    sides.push(side);
    // A forest names items by index, and a slice that is read again after an erasure has fewer: hence the count.
    const key = `forest ${spanMs} ${isFlat} ${side.items.count} ${origin.key}`;
    forests.push(
      await context.kept(origin.owner, key, () => buildForest(context, { items: side.items, spanMs, isFlat })),
    );
  }
  return { sides, forests, rankOf };
}

/** Turns ranks into the owners that have them, in place. */
function asOwners(ranks: Int32Array, rankOf: Int32Array | undefined, rankCount: number): Int32Array {
  if (!rankOf) return ranks;
  const ownerOf = new Int32Array(rankCount).fill(-1);
  for (const [owner, rank] of rankOf.entries()) if (rank >= 0) ownerOf[rank] = owner;
  for (const [i, rank] of ranks.entries()) if (rank >= 0) ranks[i] = ownerOf[rank];
  return ranks;
}

function mostRows({ spareBytes, workers }: QueryContext): number {
  return Math.min(MOST_ROWS_PER_TASK, Math.max(POINTS_PER_TASK, spareBytes() / SPARE_BYTES_PER_ROW / workers));
}

/** Cuts the left items into tasks that are large enough to share the cache, and whose rows fit memory. */
function cutSearches(context: QueryContext, { left, rights, k }: SearchJob, rightCount: number): Span[] {
  const most = [left, ...rights].some(({ shapes }) => shapes)
    ? MOST_SHAPES_PER_TASK
    : Math.max(POINTS_PER_TASK, rightCount / ITEMS_PER_SEARCH);
  return evenSpans(
    left.count,
    Math.min(mostRows(context) / k, taskWeight(left.count, context.workers, most / 64, most)),
  );
}

export function planKnn(query: KnnQuery, context: QueryContext): Answer {
  const { include = [], both = false } = query;
  const [left, right] = openSources(query, context);
  const loaded: Record<SideName, Side[]> = { left: [], right: [] };

  /** Answers as many of the left items as a grid suits, from the first on, and says how many. */
  async function* byGrid(
    direction: SideName,
    own: Side,
    from: OpenSource,
    among: OpenSource,
  ): AsyncGenerator<Chunk, number> {
    const [left, apartMs] = [own.items, query.maxTimeApart ?? Infinity];
    const isDense =
      left.count >= context.joinTuning.gridFromPoints &&
      left.count * MOST_POINTS_PER_SEARCH >= (among.mostPoints ?? Infinity);
    if (!isDense || left.shapes || left.endMs || query.distinct || query.k > MOST_QUICK_K) return 0;
    const side = await among.load();
    const { items } = side;
    if (items.count === 0) return 0;
    const grid = await context.kept(among.origin.owner, `vector grid ${apartMs} ${among.origin.key}`, () => {
      context.reserve(items.count * VECTOR_GRID_BYTES_PER_POINT);
      return context.run(vectorGridTask, { items, apartMs });
    });
    if (grid.crowding > MOST_CROWDING) return 0;
    if (direction === "left") Object.assign(loaded, { left: [own], right: [side] });
    const job: GridJob = {
      ...{ left, grid, apartMs, rightOwners: items.owner, k: Math.min(query.k, items.count) },
      selfOwners: query.excludeSelf ? matchIds(from.ids(), among.ids()) : undefined,
      maxMm: toMillimetres(query.maxDistance ?? Infinity),
      boundsMm: context.probes?.boundsMm,
    };
    // The closer together a task's points are, the better each one's reach suits the next.
    const tasks = evenSpans(
      left.count,
      Math.min(mostRows(context) / job.k, Math.max(POINTS_PER_TASK, left.count / context.workers)),
    );
    let done = 0;
    for await (const found of context.map(gridSearchTask, job, tasks)) {
      if (!found) break;
      context.plan.strategy = "a grid of points by time, row and column";
      addCounters(context.plan, { ...found.counters, tasks: 1 });
      yield chunkOf(found, query, direction, own, [side]);
      done++;
    }
    return tasks[done]?.start ?? left.count;
  }

  async function* neighboursOf(direction: SideName, from: OpenSource, among: OpenSource): AsyncGenerator<Chunk> {
    const apartMs = query.maxTimeApart ?? Infinity;
    const own = await from.load();
    const done = yield* byGrid(direction, own, from, among);
    if (done > 0 && done === own.items.count) return;
    // Items that have been loaded anyway, or will be for the other direction, are indexed as they are.
    const isWhole = both || from === among || done > 0;
    const { sides, forests, rankOf } = await indexSide(context, among, isWhole, own.items.count, apartMs);
    if (direction === "left") Object.assign(loaded, { left: [own], right: sides });
    const total = sides.reduce((sum, { items }) => sum + items.count, 0);
    addCounters(context.plan, {
      timePartitions: forests.flatMap(({ trees }) => trees).length,
      partitions: forests.flatMap(partitionsOf).length,
      pairs: own.items.count * total,
    });
    if (total === 0) return;
    const owners = among.ids().length;
    const job: SearchJob = {
      left: own.items,
      rights: sides.map(({ items }) => items),
      forests,
      rankOf,
      holdsErased: rankOf?.includes(-1) === true,
      selfOwners: query.excludeSelf ? asOwners(matchIds(from.ids(), among.ids()), rankOf, owners) : undefined,
      distinctOwners: query.distinct ? (rankOf?.length ?? owners) : undefined,
      k: Math.min(query.k, total, query.distinct ? owners : Infinity),
      apartMs,
      maxMm: toMillimetres(query.maxDistance ?? Infinity),
      boundsMm: context.probes?.boundsMm,
    };
    const tasks = cutSearches(context, job, total).flatMap(({ start, end }) =>
      end > done ? { start: Math.max(start, done), end } : [],
    );
    addCounters(context.plan, { tasks: tasks.length });
    for await (const found of context.map(searchTask, job, tasks)) {
      addCounters(context.plan, found.counters);
      context.plan.shareSettledInFirstRound =
        (context.plan.settledInFirstRound as number) / (context.plan.leftItems as number);
      yield chunkOf(found, query, direction, own, sides);
    }
  }

  async function* chunks(): AsyncGenerator<Chunk> {
    context.plan.strategy = "partitions by time and then space, searched in two rounds";
    yield* neighboursOf("left", left, right);
    if (both) yield* neighboursOf("right", right, left);
  }
  const columns = (): ColumnTypes => ({
    ...itemColumns("left"),
    ...itemColumns("right"),
    rank: "integer",
    distance: "number",
    ...(both && { direction: "text" }),
    ...includedColumns(include, "left", loaded.left),
    ...includedColumns(include, "right", loaded.right),
  });
  return { columns, chunks: chunks() };
}

function chunkOf(
  found: Neighbours,
  { include = [], both }: KnnQuery,
  direction: SideName,
  own: Side,
  others: Side[],
): Chunk {
  const pairAt = (i: number): [Side, number, Side, number] => {
    const other = others[found.forest[i]];
    return direction === "left"
      ? [own, found.left[i], other, found.right[i]]
      : [other, found.right[i], own, found.left[i]];
  };
  const row = (i: number): object => {
    const [left, leftItem, right, rightItem] = pairAt(i);
    const pair = pairRow(left, leftItem, right, rightItem);
    pair.rank = found.rank[i];
    pair.distance = found.mm[i] / 1000;
    if (both) pair.direction = direction;
    addIncluded(pair, include, "left", left, leftItem);
    addIncluded(pair, include, "right", right, rightItem);
    return pair;
  };
  return { count: found.count, row, geometry: (i): Geometry => linkBetween(...pairAt(i)) };
}
