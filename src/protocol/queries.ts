import * as z from "zod";
import { badRequest, show } from "./errors.js";
import { strict, suggest, validate } from "./validate.js";
import { area, duration, id, interpolation, listOf, name, time, timeUnit, where } from "./values.js";

const everyQuery = {
  limit: z.int().nonnegative().optional(),
  count: z.boolean().optional(),
  timeout: duration.optional(),
  explain: z.boolean().optional(),
  timeUnit: timeUnit.optional(),
};

const window = { from: time.optional(), to: time.optional() };
const objects = { fleet: name, ids: listOf(id).optional() };
const fixFilters = { ...objects, area: area.optional(), where: where.optional() };

const topological = {
  ...objects,
  ...window,
  layer: name,
  features: listOf(id).optional(),
  interpolation: interpolation.default("step"),
  maxGap: duration.optional(),
  groupBy: z
    .array(z.enum(["id", "feature"]))
    .min(1)
    .max(2)
    .optional(),
};

function query<Type extends string, Shape extends z.ZodRawShape>(type: Type, shape: Shape) {
  return strict({ type: z.literal(type), ...shape, ...everyQuery });
}

export const querySchemas = {
  enters: query("enters", topological),
  leaves: query("leaves", topological),
  crosses: query("crosses", topological),
  visits: query("visits", topological),
  fixes: query("fixes", { ...fixFilters, ...window }),
  objects: query("objects", { ...fixFilters, ...window }),
  positions: query("positions", { ...fixFilters, at: time.optional(), maxAge: duration.optional() }),
};

export type QueryType = keyof typeof querySchemas;
/** A query as users write it. */
export type Query<Type extends QueryType = QueryType> = z.input<(typeof querySchemas)[Type]>;
/** A query after validation: defaults filled in, ids as text, durations in milliseconds. */
export type ParsedQuery<Type extends QueryType = QueryType> = z.output<(typeof querySchemas)[Type]>;

export function parseQuery(input: unknown): ParsedQuery {
  const types = Object.keys(querySchemas);
  const type = (input as { type?: unknown } | null | undefined)?.type;
  if (typeof type !== "string") throw badRequest(`a query is an object with a type: one of ${types.join(", ")}`);
  if (!types.includes(type)) {
    throw badRequest(`query.type ${show(type)} is unknown; ${suggest(type, types)} Known types: ${types.join(", ")}`);
  }
  return validate(querySchemas[type as QueryType], input, "query");
}
