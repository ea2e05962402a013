import type { Geometry } from "geojson";
import * as z from "zod";
import { idText } from "./fixes.js";
import { speedUnits } from "./speeds.js";
import { timeUnits, toDurationMs } from "./time.js";
import { atMost, strict } from "./validate.js";

export const name = z
  .string()
  .regex(/^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$/, "use 1 to 64 letters, digits, '.', '_' or '-', led by a letter or digit");

export function listOf<Item extends z.ZodType>(item: Item): z.ZodArray<Item> {
  return atMost(z.array(item), "listLength", "split the request");
}

export const id = z.union([z.string(), z.number()], "use a string or a number").transform(idText);

/** Stays as given until the request's `timeUnit` is at hand. */
export const time = z.union([z.string(), z.number(), z.date()], "use ISO 8601 or an epoch number");
export const timeUnit = z.enum(timeUnits);
export const speedUnit = z.enum(speedUnits);
export const recordsPath = z.string().min(1).max(1024);

const durationHint = 'use milliseconds, or text such as "90s", "1h30m" or "7d"';
export const duration = z
  .union([z.string(), z.number()], durationHint)
  .refine((value) => !Number.isNaN(toDurationMs(value)), durationHint)
  .transform(toDurationMs);

export const metres = z.number().nonnegative();
export const interpolation = z.enum(["step", "linear"]);

// Coordinates are checked where they are read, a number at a time rather than as a schema each.
const geometry = z.looseObject({ type: z.string() }) as unknown as z.ZodType<Geometry, Geometry>;

export const area = z.union(
  [z.array(z.number()).length(4), geometry, strict({ center: z.array(z.number()).length(2), radius: metres })],
  "use [west, south, east, north], a GeoJSON geometry, or {center: [lon, lat], radius}",
);
export type Area = z.output<typeof area>;

const scalar = z.union([z.string(), z.number(), z.boolean()], "use a string, a number or a boolean");
export const comparisons = ["eq", "ne", "lt", "lte", "gt", "gte"] as const;
export type Comparison = (typeof comparisons)[number];

const conditions = strict({
  eq: scalar.optional(),
  ne: scalar.optional(),
  lt: scalar.optional(),
  lte: scalar.optional(),
  gt: scalar.optional(),
  gte: scalar.optional(),
  in: listOf(scalar).optional(),
});

export const where = z.record(
  z.string(),
  z.union([z.string(), z.number(), z.boolean(), conditions], "use a value, or conditions such as {gte: 20}"),
);
export type Where = z.output<typeof where>;
