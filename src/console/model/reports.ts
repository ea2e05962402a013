import type { Query } from "../../client/index.js";
import { timezone } from "../format.js";

/** What the form of a report has been given. */
export interface Choices {
  fleet: string;
  layer: string;
  window: { from?: string; to?: string };
  ids: string[] | undefined;
  center: [number, number];
  isDaily: boolean;
  /** The time that is replayed. */
  at: string | undefined;
}

export interface Report {
  title: string;
  fields: ("layer" | "window" | "vehicle" | "daily")[];
  query(choices: Choices): Query;
  /** The field that its chart shows. */
  measure: string;
  /** What it leaves out. */
  hint?: string;
  /** Rows with the same key say the same, and only the first is shown. */
  keyOf?(row: Record<string, unknown>): string;
}

const daily = (isDaily: boolean): "day"[] => (isDaily ? ["day"] : []);

export const reports: Record<string, Report> = {
  site: {
    title: "Time on site",
    fields: ["layer", "window", "vehicle", "daily"],
    measure: "duration",
    query: ({ fleet, layer, window, ids, isDaily }) => ({
      type: "visits",
      fleet,
      layer,
      ...window,
      ids,
      groupBy: ["feature", ...daily(isDaily)],
      timezone,
      orderBy: "-duration",
    }),
  },
  visits: {
    title: "Visits",
    fields: ["layer", "window", "vehicle"],
    measure: "duration",
    query: ({ fleet, layer, window, ids }) => ({ type: "visits", fleet, layer, ...window, ids, orderBy: "-start" }),
  },
  trips: {
    title: "Trips",
    fields: ["window", "vehicle"],
    measure: "distance",
    query: ({ fleet, window, ids }) => ({ type: "trips", fleet, ...window, ids, minStop: "2m", orderBy: "-start" }),
  },
  mileage: {
    title: "Mileage",
    fields: ["window", "vehicle", "daily"],
    measure: "distance",
    query: ({ fleet, window, ids, isDaily }) => ({
      type: "trips",
      fleet,
      ...window,
      ids,
      minStop: "2m",
      groupBy: ["id", ...daily(isDaily)],
      timezone,
      orderBy: "-distance",
    }),
  },
  nearest: {
    title: "Nearest now",
    fields: [],
    hint: "The ten nearest to the middle of the map, of those seen within an hour.",
    measure: "distance",
    query: ({ fleet, center, at }) => ({ type: "positions", fleet, at, maxAge: "1h", near: center, k: 10 }),
  },
  approaches: {
    title: "Close approaches",
    hint: "For each vehicle, the ten others that came closest within a kilometre.",
    keyOf: ({ leftId, rightId }) => JSON.stringify([leftId, rightId].sort()),
    fields: ["window", "vehicle"],
    measure: "distance",
    query: ({ fleet, window, ids }) => ({
      type: "closestApproach",
      left: { fleet, ids },
      right: { fleet },
      k: 10,
      ...window,
      maxGap: "10m",
      maxDistance: 1000,
      orderBy: "distance",
    }),
  },
};
