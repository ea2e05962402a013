import type { Geometry } from "geojson";
import { E7, wrapX } from "../../geometry/plane.js";
import { LINE, POINT } from "../../geometry/shape.js";
import { columnBytes, shared } from "../../indexes/arrays.js";
import { narrowRoster, type Roster } from "../../indexes/dictionary.js";
import type { Fixes } from "../../indexes/trajectories/columns.js";
import { propsOf } from "../../indexes/trajectories/columns.js";
import { objectSpan } from "../../indexes/trajectories/slice.js";
import { refRow, refSlice } from "../../indexes/trajectories/track.js";
import type { FleetSource } from "../../protocol/sources.js";
import { parseWindow, type Window } from "../../protocol/time.js";
import type { QueryContext } from "../context.js";
import { evenSpans, planObjects, type Span, type TrackScope } from "../object-plan.js";
import { POSITIONS_PER_TASK, positionsWindow } from "../positions/plan.js";
import { prepareFilter } from "../range/filter.js";
import type { RangeJob } from "../range/tasks.js";
import { type EpisodeRule, episodeItemsTask } from "./episode-tasks.js";
import { fixItemsTask, positionItemsTask } from "./fleet-tasks.js";
import { concatItemsTask, type Items, shapeAt } from "./items.js";
import type { OpenSource, Segment, Side, SourceOptions } from "./side.js";

const MOST_FIXES_PER_TASK = 1 << 19;
/** Even a source with nothing in it runs one task, whose items have the right columns. */
const atLeastOne = (tasks: Span[]): Span[] => (tasks.length > 0 ? tasks : [{ start: 0, end: 0 }]);

type TrackSource = Exclude<FleetSource, { as: "positions" }>;

export async function planTracks(
  context: QueryContext,
  source: TrackSource,
  scope: TrackScope,
  looksBeyond: boolean = false,
): Promise<RangeJob> {
  const filter = await prepareFilter(context, source);
  const plan = await planObjects(context, {
    ...scope,
    boxes: filter.boxes,
    looksBeyond,
    mostFixesPerTask: MOST_FIXES_PER_TASK,
  });
  return { ...scope, plan, filter };
}

/** Workers have no use for the long lists. */
export const ruleOf = (source: EpisodeRule): EpisodeRule => ({ ...source, ids: undefined, area: undefined });

/** The items of a fleet's tracks, a task's worth at a time. */
export async function* trackItems(
  context: QueryContext,
  source: TrackSource,
  scope: TrackScope,
  withMargins: boolean = false,
): AsyncGenerator<Items> {
  const job = await planTracks(context, source, scope, withMargins);
  if (source.as === "fixes") yield* context.map(fixItemsTask, { ...job, withMargins }, atLeastOne(job.plan.tasks));
  else yield* context.map(episodeItemsTask, { ...job, rule: ruleOf(source) }, atLeastOne(job.plan.tasks));
}

export async function collectItems(context: QueryContext, chunks: AsyncIterable<Items>): Promise<Items> {
  const parts: Items[] = [];
  for await (const part of chunks) {
    // Once for the part, and once for its copy in the whole.
    context.reserve(2 * columnBytes(part));
    parts.push(part);
  }
  return parts.length === 1 && !parts[0].shapes ? parts[0] : context.run(concatItemsTask, parts);
}

export function itemGeometry(items: Items, item: number): Geometry {
  const [{ kind, coords }] = shapeAt(items, item);
  if (kind === POINT) return { type: "Point", coordinates: [items.lonE7[item] / E7, items.latE7[item] / E7] };
  const chain: number[][] = [];
  for (let at = 0; at < coords.length && !Number.isNaN(coords[at]); at += 2)
    chain.push([wrapX(coords[at]) / E7, coords[at + 1] / E7]);
  return kind === LINE ? { type: "LineString", coordinates: chain } : { type: "Polygon", coordinates: [chain] };
}

export function sideOf(items: Items, tables: readonly Fixes[], idOf: Side["idOf"]): Side {
  const props = (item: number): object => ({
    ...propsOf(tables[refSlice(items.ref[item])], refRow(items.ref[item])),
    ...Object.fromEntries(Object.entries(items.derived).map(([field, values]) => [field, values[item]])),
  });
  return { items, tables, idOf, props, geometry: (item) => itemGeometry(items, item) };
}

/** JSON writes an open end as null, which is all the same to a key. */
function keyOf({ fleet: _, ...rule }: FleetSource, window: Window, more?: unknown): string {
  return JSON.stringify([{ ...rule, from: undefined, to: undefined, at: undefined }, window, more]);
}

function fixesIn(slices: TrackScope["slices"], { fromMs, toMsExclusive }: Window): number {
  return slices.reduce(
    (sum, { count, minMs, maxMs }) => sum + (maxMs >= fromMs && minMs < toMsExclusive ? count : 0),
    0,
  );
}

export function openFleetSource(source: FleetSource, context: QueryContext, options: SourceOptions): OpenSource {
  const { slices, roster: everyone } = context.fleet(source.fleet);
  const roster = narrowRoster(everyone, source.ids);
  const isNow = source.as === "positions" && source.at === undefined;
  const latest = isNow ? context.latest(source.fleet) : undefined;
  const window =
    source.as === "positions"
      ? positionsWindow(source, options.timeUnit, context.nowMs)
      : parseWindow(source, options.timeUnit);
  const scope = { slices, objects: roster.numbers, window };
  const origin = { owner: slices, key: keyOf(source, window, isNow && options.needsProps) };

  async function* chunks(): AsyncGenerator<Items> {
    if (source.as !== "positions") return yield* trackItems(context, source, scope);
    const job = { ...scope, filter: await prepareFilter(context, source), latest, needsProps: options.needsProps };
    yield* context.map(positionItemsTask, job, atLeastOne(evenSpans(roster.ids.length, POSITIONS_PER_TASK)));
  }
  return {
    origin,
    isFleeting: isNow,
    mostPoints:
      source.as === "fixes" ? fixesIn(slices, window) : source.as === "positions" ? roster.ids.length : undefined,
    ids: () => roster.ids,
    load: async () =>
      sideOf(
        await context.kept(slices, origin.key, () => collectItems(context, chunks())),
        slices,
        (rank) => roster.ids[rank],
      ),
    segments: source.as === "fixes" ? () => segmentsOf(source, context, scope, roster) : undefined,
  };
}

export function numberItemsTask({ items, numbers }: { items: Items; numbers: Uint32Array }): () => null {
  return () => {
    for (let item = 0; item < items.count; item++) items.owner[item] = numbers[items.owner[item]];
    return null;
  };
}

/** Ranks shift as objects come and go, so what is kept for a slice names its objects by number. */
function segmentsOf(
  source: Extract<FleetSource, { as: "fixes" }>,
  context: QueryContext,
  scope: TrackScope,
  { ids, numbers }: Roster,
): { rankOf: Int32Array; parts: Segment[] } {
  const { fromMs, toMsExclusive } = scope.window;
  const slices = scope.slices.filter(({ minMs, maxMs }) => maxMs >= fromMs && minMs < toMsExclusive);
  const span = objectSpan(slices);
  const rankOf = shared(Int32Array, span).fill(-1);
  for (let rank = 0; rank < numbers.length; rank++) if (numbers[rank] < span) rankOf[numbers[rank]] = rank;
  const parts = slices.map((slice): Segment => {
    // A window that covers a slice is no filter on it, so any such window finds the same index.
    const window = {
      fromMs: fromMs <= slice.minMs ? -Infinity : fromMs,
      toMsExclusive: toMsExclusive > slice.maxMs ? Infinity : toMsExclusive,
    };
    const origin = { owner: slice, key: keyOf(source, window) };
    const build = async (): Promise<Items> => {
      const items = await collectItems(
        context,
        trackItems(context, source, { slices: [slice], objects: numbers, window }),
      );
      await context.run(numberItemsTask, { items, numbers });
      return items;
    };
    return {
      origin,
      load: async () => sideOf(await context.kept(slice, origin.key, build), [slice], (object) => ids[rankOf[object]]),
    };
  });
  return { rankOf, parts };
}
