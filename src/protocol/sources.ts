import type { FeatureCollection, Geometry } from "geojson";
import * as z from "zod";
import { strict } from "./validate.js";
import { area, duration, id, listOf, metres, name, time, where } from "./values.js";

export const window = { from: time.optional(), to: time.optional() };
export const objects = { fleet: name, ids: listOf(id).optional() };
const filters = { ...objects, area: area.optional(), where: where.optional() };

/** The options of each query on one fleet, which are also those of the source of the same name. */
export const fleetOptions = {
  fixes: { ...filters, ...window },
  positions: { ...filters, at: time.optional(), maxAge: duration.optional() },
  trips: {
    ...filters,
    ...window,
    maxGap: duration.prefault("30m"),
    minStop: duration.optional(),
    stopRadius: metres.optional(),
    minMove: metres.optional(),
  },
  stays: {
    ...filters,
    ...window,
    radius: metres.default(200),
    minDuration: duration.prefault("15m"),
    splitGap: duration.optional(),
    untilNextFix: z.boolean().optional(),
  },
};

const featureOptions = {
  at: time.optional(),
  features: listOf(id).optional(),
  area: area.optional(),
  where: where.optional(),
  allVersions: z.boolean().optional(),
};

type Collection = FeatureCollection<Geometry | null>;
const collection = z.looseObject({ type: z.string() }) as unknown as z.ZodType<Collection, Collection>;

export const source = z.union(
  [
    strict({ as: z.literal("fixes").default("fixes"), ...fleetOptions.fixes }),
    strict({ as: z.literal("positions"), ...fleetOptions.positions }),
    strict({ as: z.enum(["trips", "tripStarts", "tripEnds"]), ...fleetOptions.trips }),
    strict({ as: z.literal("stays"), ...fleetOptions.stays }),
    strict({ layer: name, ...featureOptions }),
    strict({ geojson: collection, idProperty: z.string().optional(), ...featureOptions }),
  ],
  "use {fleet}, {layer} or {geojson}",
);

export type Source = z.input<typeof source>;
export type ParsedSource = z.output<typeof source>;
export type FleetSource = Extract<ParsedSource, { fleet: string }>;
export type FeatureSource = Exclude<ParsedSource, FleetSource>;
