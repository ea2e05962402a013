import * as z from "zod";
import { badRequest, show } from "./errors.js";
import { FEATURE_PROP, isPeriod, periodUnits } from "./group-keys.js";
import { fenceConditions, propertyCondition, spaceRelation, summary, timeRelation } from "./relations.js";
import { fleetOptions, objects, source, window } from "./sources.js";
import { suggestAmong } from "./suggest.js";
import { atMost, strict, validate } from "./validate.js";
import { duration, id, interpolation, listOf, metres, name, timeUnit } from "./values.js";
import { fenceProblemOf } from "./watches.js";

const field = z.string().min(1).max(1024);

const everyQuery = {
  limit: z.int().nonnegative().optional(),
  count: z.boolean().optional(),
  timeout: duration.optional(),
  explain: z.boolean().optional(),
  timeUnit: timeUnit.optional(),
  timezone: z.string().max(64).optional(),
  orderBy: z
    .union([field, conditionsOf(field).min(1).readonly()], 'use a field or a list of them, as in ["id", "-duration"]')
    .optional(),
};

function groupKeys<Key extends z.ZodType<string, string>>(key: Key) {
  return conditionsOf(key)
    .min(1)
    .refine((keys) => new Set(keys.filter(isPeriod)).size < 2, "use only one of hour, day, week and month")
    .optional();
}

const episodeGroups = { groupBy: groupKeys(z.enum(["id", ...periodUnits])) };
const visitGroupKey = z.union(
  [z.enum(["id", "feature", ...periodUnits]), z.templateLiteral([FEATURE_PROP, z.string()])],
  `use id, feature, ${periodUnits.join(", ")} or ${FEATURE_PROP}NAME`,
);

const topological = {
  ...objects,
  ...window,
  layer: name.optional(),
  ...fenceConditions,
  features: listOf(id).optional(),
  interpolation: interpolation.default("step"),
  maxGap: duration.optional(),
  splitGap: duration.optional(),
  minDuration: duration.optional(),
  minMove: metres.optional(),
  include: z
    .array(z.enum(["distance", "featureProps", "geometry"]))
    .max(3)
    .readonly()
    .optional(),
  groupBy: groupKeys(visitGroupKey),
};

const pairs = {
  left: source,
  right: source,
  excludeSelf: z.boolean().optional(),
  include: z
    .array(z.enum(["props", "geometry"]))
    .max(2)
    .optional(),
  allVersions: z.boolean().optional(),
};

const k = atMost(z.int().positive(), "k", "ask for fewer");

const place = z
  .array(z.number())
  .length(2)
  .readonly()
  .refine(([lon, lat]) => Math.abs(lon) <= 180 && Math.abs(lat) <= 90, "use [lon, lat], within ±180 and ±90");

function conditionsOf<Item extends z.ZodType>(item: Item): z.ZodArray<Item> {
  return atMost(z.array(item), "conditions", "drop some");
}

function query<Type extends string, Shape extends z.ZodRawShape>(type: Type, shape: Shape) {
  return strict({ type: z.literal(type), ...shape, ...everyQuery });
}

function visitQuery<Type extends string>(type: Type) {
  return strict({ type: z.literal(type), ...topological, ...everyQuery }).superRefine((given, context) => {
    const parsed = given as z.output<z.ZodObject<typeof topological>>;
    const message = parsed.layer || parsed.where ? fenceProblemOf(parsed) : "layer is missing; add it, or else where";
    if (message) context.addIssue({ code: "custom", message });
    const ofFence = parsed.include?.find((what) => what !== "distance");
    if (ofFence && parsed.groupBy?.includes("feature") === false)
      context.addIssue({
        code: "custom",
        message: `a group of several fences has no one ${ofFence}; add feature to groupBy`,
      });
  });
}

export const querySchemas = {
  enters: visitQuery("enters"),
  leaves: visitQuery("leaves"),
  crosses: visitQuery("crosses"),
  visits: visitQuery("visits"),
  fixes: query("fixes", fleetOptions.fixes),
  objects: query("objects", fleetOptions.fixes),
  positions: query("positions", {
    ...fleetOptions.positions,
    near: place.optional(),
    k: k.optional(),
    maxDistance: metres.optional(),
  })
    .refine(
      ({ near, k, maxDistance }) => !near || k !== undefined || maxDistance !== undefined,
      "near needs k, maxDistance or both",
    )
    .refine(
      ({ near, k, maxDistance }) => near || (k === undefined && maxDistance === undefined),
      "k and maxDistance need near: [lon, lat]",
    ),
  trips: query("trips", { ...fleetOptions.trips, ...episodeGroups }),
  stays: query("stays", { ...fleetOptions.stays, ...episodeGroups }),
  knn: query("knn", {
    ...pairs,
    k,
    maxTimeApart: duration.optional(),
    maxDistance: metres.optional(),
    distinct: z.boolean().optional(),
    both: z.boolean().optional(),
  }),
  closestApproach: query("closestApproach", {
    left: strict(objects),
    right: strict(objects),
    k,
    ...window,
    maxGap: duration.optional(),
    maxDistance: metres.optional(),
    top: strict({ h: z.int().positive(), by: z.enum(["max", "min", "sum", "avg"]) }).optional(),
  }),
  join: query("join", {
    ...pairs,
    space: spaceRelation.optional(),
    time: timeRelation.optional(),
    on: conditionsOf(propertyCondition).optional(),
    summarize: conditionsOf(summary).min(1).optional(),
    keepUnmatched: z.boolean().optional(),
  }),
};

export type QueryType = keyof typeof querySchemas;
/** A query as users write it. */
export type Query<Type extends QueryType = QueryType> = Type extends "enters" | "leaves" | "crosses" | "visits"
  ? z.input<(typeof querySchemas)[Type]> & ({ layer: string } | { where: object })
  : z.input<(typeof querySchemas)[Type]>;
/** A query after validation: defaults filled in, ids as text, durations in milliseconds. */
export type ParsedQuery<Type extends QueryType = QueryType> = z.output<(typeof querySchemas)[Type]>;

export function parseQuery(input: unknown): ParsedQuery {
  const types = Object.keys(querySchemas);
  const type = (input as { type?: unknown } | null | undefined)?.type;
  if (typeof type !== "string") throw badRequest(`a query is an object with a type: one of ${types.join(", ")}`);
  if (!types.includes(type)) {
    throw badRequest(`query.type ${show(type)} is unknown; ${suggestAmong(type, types, "Known types")}`);
  }
  return validate(querySchemas[type as QueryType], input, "query");
}

/** The keys of a query that have no effect, where that is likely to surprise. */
export function idleKeyWarnings(query: ParsedQuery): string[] {
  const warnings: string[] = [];
  if ("interpolation" in query && query.interpolation === "step" && query.maxGap !== undefined)
    warnings.push('maxGap has no effect without interpolation: "linear"; to cut tracks at gaps, use splitGap');
  if ("interpolation" in query && query.minMove !== undefined && !query.include?.includes("distance"))
    warnings.push('minMove has no effect without include: ["distance"]');
  if (query.type === "trips" && query.stopRadius !== undefined && query.minStop === undefined)
    warnings.push("stopRadius has no effect without minStop");
  return warnings;
}

/** The fleets, layers and inline features that a query reads. One with a `fleet` is a part of the query itself, and stands for that alone. */
export function sourcesOf(
  query: ParsedQuery,
): ({ fleet: string; ids?: string[] } | { layer: string } | { geojson: unknown })[] {
  switch (query.type) {
    case "knn":
    case "closestApproach":
    case "join":
      return [query.left, query.right];
    case "enters":
    case "leaves":
    case "crosses":
    case "visits":
      return [query, ...(query.layer ? [{ layer: query.layer }] : [])];
    case "fixes":
    case "objects":
    case "positions":
    case "trips":
    case "stays":
      return [query];
  }
}
