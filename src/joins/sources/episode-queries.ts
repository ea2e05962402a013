import { narrowRoster } from "../../indexes/dictionary.js";
import { fixAt } from "../../indexes/trajectories/columns.js";
import { refRow, refSlice } from "../../indexes/trajectories/track.js";
import type { ParsedQuery } from "../../protocol/queries.js";
import type { StayRow, TripRow } from "../../protocol/rows.js";
import { parseWindow } from "../../protocol/time.js";
import type { Answer, Chunk, ColumnTypes, QueryContext } from "../context.js";
import type { TrackScope } from "../object-plan.js";
import { type Group, type Grouping, groupingOf, wholeGroups } from "../reports/groups.js";
import { type EpisodeRule, episodeGroupsTask } from "./episode-tasks.js";
import { itemGeometry, planTracks, ruleOf, trackItems } from "./fleet-source.js";
import type { Items } from "./items.js";

function planGroups(
  context: QueryContext,
  source: EpisodeRule,
  grouping: Grouping,
  scope: TrackScope,
  ids: readonly string[],
): Answer {
  const [{ byObject, period }, isTrips] = [grouping, source.as === "trips"];
  const rowOf = ({ object, periodMs, episodes, durationMs, mm }: Group): object => ({
    ...(byObject && { id: ids[object] }),
    ...(period && { period: periodMs }),
    ...(isTrips
      ? { trips: episodes, duration: durationMs, distance: mm / 1000 }
      : { stays: episodes, duration: durationMs }),
  });
  async function* chunks(): AsyncGenerator<Chunk> {
    const job = await planTracks(context, source, scope);
    const parts = context.map(episodeGroupsTask, { ...job, rule: ruleOf(source), grouping }, job.plan.tasks);
    yield* wholeGroups(parts, grouping, context.reserve, (count, groupAt) => ({
      count,
      row: (i) => rowOf(groupAt(i)),
    }));
  }
  const columns: ColumnTypes = {
    ...(byObject && { id: "text" }),
    ...(period && { period: "time" }),
    [source.as]: "integer",
    duration: "integer",
    ...(isTrips && { distance: "number" }),
  };
  return { columns: () => columns, chunks: chunks() };
}

/** The `trips` and `stays` queries, which list the items of the sources of those names. */
export function planEpisodes(query: ParsedQuery<"trips" | "stays">, context: QueryContext): Answer {
  const { slices, roster } = context.fleet(query.fleet);
  const { ids, numbers } = narrowRoster(roster, query.ids);
  const scope = { slices, objects: numbers, window: parseWindow(query, query.timeUnit) };
  const source: EpisodeRule = query.type === "trips" ? { ...query, as: "trips" } : { ...query, as: "stays" };
  context.plan.strategy = "scan by object and time";
  if (query.groupBy) return planGroups(context, source, groupingOf(query), scope, ids);

  function rowOf({ owner, startMs, endMs = startMs, derived, ref }: Items, i: number): TripRow | StayRow {
    const episode = { id: ids[owner[i]], start: startMs[i], end: endMs[i] };
    if (query.type === "trips") return { ...episode, fixes: derived.fixes[i], distance: derived.distance[i] };
    const { lon, lat } = fixAt(slices[refSlice(ref[i])], refRow(ref[i]), episode.id);
    return { ...episode, lon, lat };
  }

  async function* chunks(): AsyncGenerator<Chunk> {
    for await (const items of trackItems(context, source, scope)) {
      yield {
        count: items.count,
        row: (i) => rowOf(items, i),
        geometry: query.type === "trips" ? (i) => itemGeometry(items, i) : undefined,
      };
    }
  }
  const own: ColumnTypes =
    query.type === "trips" ? { fixes: "integer", distance: "number" } : { lon: "number", lat: "number" };
  return { columns: () => ({ id: "text", start: "time", end: "time", ...own }), chunks: chunks() };
}
