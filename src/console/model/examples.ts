import type { Query, QueryType } from "../../client/index.js";

/** What the examples are filled in from, so that they run on whatever is being shown. */
export interface Setting {
  fleet: string;
  layer: string;
  /** A place where there are objects. */
  center: [number, number];
  /** The time some minutes before the fleet's newest fix. */
  ago(minutes: number): string;
}

export const examples: { [Type in QueryType]: [question: string, (setting: Setting) => Query<Type>] } = {
  enters: [
    "Who entered a fence in the last 10 minutes?",
    ({ fleet, layer, ago }) => ({ type: "enters", fleet, layer, from: ago(10) }),
  ],
  leaves: [
    "Who left one in the last 10 minutes?",
    ({ fleet, layer, ago }) => ({ type: "leaves", fleet, layer, from: ago(10) }),
  ],
  crosses: [
    "Who drove right through one?",
    ({ fleet, layer }) => ({ type: "crosses", fleet, layer, interpolation: "linear" }),
  ],
  visits: [
    "How much time was spent in each fence?",
    ({ fleet, layer }) => ({ type: "visits", fleet, layer, groupBy: ["feature"] }),
  ],
  fixes: [
    "What was reported near here lately?",
    ({ fleet, center, ago }) => ({ type: "fixes", fleet, from: ago(10), area: { center, radius: 5000 } }),
  ],
  objects: [
    "Who has been within 3 km of here?",
    ({ fleet, center }) => ({ type: "objects", fleet, area: { center, radius: 3000 } }),
  ],
  positions: ["Where was everyone half an hour ago?", ({ fleet, ago }) => ({ type: "positions", fleet, at: ago(30) })],
  trips: [
    "Which trips passed here?",
    ({ fleet, center }) => ({ type: "trips", fleet, area: { center, radius: 2000 } }),
  ],
  stays: ["Who lingered, and where?", ({ fleet }) => ({ type: "stays", fleet, radius: 1500, minDuration: "8m" })],
  knn: [
    "Which 10 are nearest to here now?",
    ({ fleet, center }) => ({
      type: "knn",
      left: {
        geojson: {
          type: "FeatureCollection",
          features: [{ type: "Feature", id: "here", properties: {}, geometry: { type: "Point", coordinates: center } }],
        },
      },
      right: { fleet, as: "positions" },
      k: 10,
    }),
  ],
  closestApproach: [
    "Who came closest to each other, and when?",
    ({ fleet, ago }) => ({
      type: "closestApproach",
      left: { fleet },
      right: { fleet },
      k: 3,
      from: ago(5),
      top: { h: 20, by: "avg" },
    }),
  ],
  join: [
    "How many are in each fence now?",
    ({ fleet, layer, ago }) => ({
      type: "join",
      left: { layer, at: ago(0) },
      right: { fleet, as: "positions" },
      space: "contains",
      summarize: [{ fn: "count" }],
    }),
  ],
};

/** JSON with each top-level key on a line of its own. */
export function laidOut(query: object): string {
  const spaced = (value: unknown): string =>
    JSON.stringify(value, null, 1)
      .replace(/([[{])\n */g, "$1")
      .replace(/\n *([\]}])/g, "$1")
      .replace(/\n */g, " ");
  return `{\n${Object.entries(query)
    .map(([key, value]) => `  ${JSON.stringify(key)}: ${spaced(value)}`)
    .join(",\n")}\n}`;
}
