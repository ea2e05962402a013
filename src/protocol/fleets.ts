import * as z from "zod";
import { atMost, strict } from "./validate.js";
import { duration } from "./values.js";

export const fleetSettingsSchema = strict({
  /** The props that a fix takes from its object's previous fix when it lacks them. */
  carry: atMost(z.array(z.string().max(1024)), "conditions", "carry fewer").optional(),
  /** In place of the server's --retain and --max-future. */
  retain: duration.optional(),
  maxFuture: duration.optional(),
});

export type FleetSettingsInput = z.input<typeof fleetSettingsSchema>;
export type FleetSettings = z.output<typeof fleetSettingsSchema>;
