import * as z from "zod";
import { atMost, strict } from "./validate.js";
import { duration, type Where, where } from "./values.js";

const hasTest = (tests: Where): boolean =>
  Object.values(tests).some((test) => typeof test !== "object" || Object.values(test).some((one) => one !== undefined));

export const fleetSettingsSchema = strict({
  /** The props that a fix takes from its object's previous fix when it lacks them. */
  carry: atMost(z.array(z.string().max(1024)), "conditions", "carry fewer").optional(),
  /** In place of the server's --retain and --max-future. */
  retain: duration.optional(),
  maxFuture: duration.optional(),
  /** A fix that passes any of these tests is rejected. */
  drop: atMost(
    z.array(where.refine(hasTest, "it tests nothing, and would drop every fix; name a field")),
    "conditions",
    "drop some",
  ).optional(),
  /** Metres a second. A fix that needs more to get from the one before it is rejected. */
  maxSpeed: z.number().positive().optional(),
  /** How long fixes wait for older ones before watches see them. */
  reorder: duration.optional(),
});

export type FleetSettingsInput = z.input<typeof fleetSettingsSchema>;
export type FleetSettings = z.output<typeof fleetSettingsSchema>;
/** The settings that bear on which fixes are stored, and with what. */
export type FixRules = Pick<FleetSettings, "carry" | "drop" | "maxSpeed">;
