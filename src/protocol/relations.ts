import * as z from "zod";
import { atMost, strict } from "./validate.js";
import { comparisons, duration, metres, where } from "./values.js";

export const spaceRelation = z.union(
  [z.enum(["intersects", "equals", "contains", "within", "touches", "crosses", "overlaps"]), strict({ near: metres })],
  "use the name of a relation, or {near: metres}",
);
export type SpaceRelation = z.output<typeof spaceRelation>;

const namedTimeRelations = [
  "intersects",
  "equals",
  "during",
  "contains",
  "starts",
  "startedBy",
  "finishes",
  "finishedBy",
  "meets",
  "metBy",
  "overlaps",
  "overlappedBy",
] as const;
export const timeRelation = z.union(
  [
    z.enum(namedTimeRelations),
    strict({ near: duration }),
    strict({ nearBefore: duration }),
    strict({ nearAfter: duration }),
  ],
  "use the name of a relation, or {near}, {nearBefore} or {nearAfter} with a duration",
);
export type TimeRelation = z.output<typeof timeRelation>;

export const propertyCondition = strict({ left: z.string(), right: z.string(), op: z.enum(comparisons).default("eq") });
export type PropertyCondition = z.output<typeof propertyCondition>;

/** What a fix must meet to be inside a fence, in watches and in the visit queries alike. */
export const fenceConditions = {
  where: where.optional(),
  on: atMost(z.array(propertyCondition), "conditions", "drop some").optional(),
  buffer: z.union([metres, z.string()], "use metres, or the name of the property that holds them").optional(),
};

export const summary = strict({
  fn: z.enum(["count", "sum", "mean", "min", "max", "range", "stddev", "var", "any"]),
  field: z.string().optional(),
}).refine(({ fn, field }) => fn === "count" || field !== undefined, "every fn but count needs a field");
export type Summary = z.output<typeof summary>;
