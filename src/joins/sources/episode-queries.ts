import { narrowRoster } from "../../indexes/dictionary.js";
import { fixAt } from "../../indexes/trajectories/columns.js";
import { refRow, refSlice } from "../../indexes/trajectories/track.js";
import type { ParsedQuery } from "../../protocol/queries.js";
import type { StayRow, TripRow } from "../../protocol/rows.js";
import { parseWindow } from "../../protocol/time.js";
import type { Answer, Chunk, ColumnTypes, QueryContext } from "../context.js";
import { itemGeometry, trackItems } from "./fleet-source.js";
import type { Items } from "./items.js";

/** The `trips` and `stays` queries, which list the items of the sources of those names. */
export function planEpisodes(query: ParsedQuery<"trips" | "stays">, context: QueryContext): Answer {
  const { slices, roster } = context.fleet(query.fleet);
  const { ids, numbers } = narrowRoster(roster, query.ids);
  const scope = { slices, objects: numbers, window: parseWindow(query, query.timeUnit) };

  function rowOf({ owner, startMs, endMs = startMs, derived, ref }: Items, i: number): TripRow | StayRow {
    const episode = { id: ids[owner[i]], start: startMs[i], end: endMs[i] };
    if (query.type === "trips") return { ...episode, fixes: derived.fixes[i], distance: derived.distance[i] };
    const { lon, lat } = fixAt(slices[refSlice(ref[i])], refRow(ref[i]), episode.id);
    return { ...episode, lon, lat };
  }

  async function* chunks(): AsyncGenerator<Chunk> {
    context.plan.strategy = "scan by object and time";
    for await (const items of trackItems(
      context,
      query.type === "trips" ? { ...query, as: "trips" } : { ...query, as: "stays" },
      scope,
    )) {
      yield {
        count: items.count,
        row: (i) => rowOf(items, i),
        geometry: query.type === "trips" ? (i) => itemGeometry(items, i) : undefined,
      };
    }
  }
  const own: ColumnTypes =
    query.type === "trips" ? { fixes: "number", distance: "number" } : { lon: "number", lat: "number" };
  return { columns: () => ({ id: "text", start: "time", end: "time", ...own }), chunks: chunks() };
}
