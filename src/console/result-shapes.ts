import type { Feature, FeatureCollection } from "geojson";
import type { Query, VisitGroupRow, VisitRow } from "../client/index.js";
import { fenceKey, type Scene } from "./scene.js";
import type { Session } from "./session.js";
import { continuous, featureOf, trackOf } from "./shapes.js";

const MOST_VISITS = 300;
const MOST_FIXES = 300_000;

/** Darker for more, by the square root, so that one large value does not wash out the rest. */
function shaded(features: Feature[], values: number[]): Feature[] {
  const most = Math.max(...values.map(Math.abs)) || 1;
  return features.map(({ geometry }, i) =>
    featureOf(geometry, { shade: 0.06 + 0.7 * Math.sqrt(Math.abs(values[i]) / most) }),
  );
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

/** How the rows of a query show on the map. */
export async function shapesOf(session: Session, scene: Scene, query: Query, rows: object[]): Promise<Feature[]> {
  const objectsNow = (): Feature[] => {
    const ids = new Set(rows.map((row) => (row as { id: string }).id));
    return scene.positions.filter(({ properties }) => ids.has(properties?.key));
  };
  if (query.type === "objects") return objectsNow();
  if ("layer" in query) {
    if (!query.groupBy) return piecesOfTrack(session, query.fleet, rows as VisitRow[]);
    if (query.groupBy.includes("id")) return objectsNow();
    const durations = new Map(
      (rows as VisitGroupRow[]).map(({ feature, duration }) => [fenceKey(query.layer ?? "", feature), duration]),
    );
    const fences = scene.fencesOf(query.layer ?? "").filter(({ properties }) => durations.has(properties?.key));
    return shaded(
      fences,
      fences.map(({ properties }) => durations.get(properties?.key) as number),
    );
  }
  const { features }: FeatureCollection = await (
    await session.fetch("v1/query?format=geojson", JSON.stringify(query))
  ).json();
  if ("summarize" in query)
    return shaded(
      features,
      features.map(({ properties }) => Number(Object.values(properties ?? {})[3]) || 0),
    );
  // A link between close neighbours is too short to see, so its ends are marked as well.
  return features.flatMap(({ geometry }) => {
    if (geometry.type !== "LineString") return featureOf(geometry);
    const coordinates = continuous(geometry.coordinates);
    return [
      featureOf({ type: "LineString", coordinates }),
      featureOf({ type: "Point", coordinates: coordinates[coordinates.length - 1] }),
    ];
  });
}
