import type { Feature, FeatureCollection } from "geojson";
import type { Query, VisitGroupRow, VisitRow } from "../../client/index.js";
import type { Catalog } from "../model/catalog.js";
import type { Positions } from "../model/positions.js";
import type { Session } from "../model/session.js";
import { continuous, drawable, featureOf, pointOf, trackOf } from "./shapes.js";

const MOST_VISITS = 300;
const MOST_FIXES = 300_000;

interface Drawn {
  shapes: Feature[];
  /** For a legend: what the shades stand for. */
  shading?: { field: string; most: number };
}

/** Brighter for more, by the square root, so that one large value does not wash out the rest. */
function shaded(features: Feature[], field: string, values: number[]): Drawn {
  const most = Math.max(0, ...values.map(Math.abs));
  const shadeOf = (value: number): number => 0.06 + 0.7 * Math.sqrt(Math.abs(value) / (most || 1));
  return {
    shapes: features.map((one, at) => featureOf(drawable(one), { shade: shadeOf(values[at]) })),
    shading: { field, most },
  };
}

async function piecesOfTrack({ db }: Session, fleet: string, all: VisitRow[]): Promise<Feature[]> {
  const visits = all.slice(0, MOST_VISITS);
  if (visits.length === 0) return [];
  const [from, to] = [Math.min(...visits.map(({ start }) => start)), Math.max(...visits.map(({ end }) => end)) + 1];
  const { rows } = await db.query({
    type: "fixes",
    fleet,
    ids: visits.map(({ id }) => id),
    from,
    to,
    timeUnit: "ms",
    limit: MOST_FIXES,
  });
  const pieces = visits.map(({ id, start, end }) =>
    rows.filter((fix) => fix.t >= start && fix.t <= end && fix.id === id),
  );
  return pieces.filter((fixes) => fixes.length > 0).map(trackOf);
}

type Sources = Session & { catalog: Catalog; positions: Positions };

function shadedFences({ catalog }: Sources, layer: string, rows: VisitGroupRow[]): Drawn {
  const [fences, durations] = [catalog.fences.value.get(layer), new Map<Feature, number>()];
  for (const { feature, duration } of rows) {
    const fence = fences?.get(feature);
    if (fence) durations.set(fence, (durations.get(fence) ?? 0) + duration);
  }
  return shaded([...durations.keys()], "duration", [...durations.values()]);
}

/** How the rows of a query show on the map. */
export async function shapesOf(sources: Sources, query: Query, rows: object[]): Promise<Drawn> {
  const groupBy: readonly string[] | undefined = "groupBy" in query ? query.groupBy : undefined;
  if (query.type === "objects" || groupBy?.includes("id"))
    return {
      shapes: rows.flatMap((row) => sources.positions.fixes.get((row as { id: string }).id) ?? []).map(pointOf),
    };
  if (groupBy)
    return "layer" in query ? shadedFences(sources, query.layer ?? "", rows as VisitGroupRow[]) : { shapes: [] };
  if ("layer" in query) return { shapes: await piecesOfTrack(sources, query.fleet, rows as VisitRow[]) };
  const limit = query.type === "trips" ? Math.min(MOST_VISITS, query.limit ?? Infinity) : query.limit;
  const response = await sources.fetch("v1/query?format=geojson", JSON.stringify({ ...query, limit }));
  const features = ((await response.json()) as FeatureCollection).features.filter(({ geometry }) => geometry);
  if ("summarize" in query) {
    const field = Object.keys(rows[0] ?? {})[3];
    return shaded(
      features,
      field,
      features.map(({ properties }) => Number(properties?.[field]) || 0),
    );
  }
  // A link between close neighbours is too short to see, so its ends are marked as well.
  const shapes = features.flatMap(({ geometry }) => {
    if (geometry.type !== "LineString") return featureOf(geometry);
    const coordinates = continuous(geometry.coordinates);
    return [
      featureOf({ type: "LineString", coordinates }),
      featureOf({ type: "Point", coordinates: coordinates[coordinates.length - 1] }),
    ];
  });
  return { shapes };
}
