import { type Command, InvalidArgumentError } from "commander";
import { type FixRules, fleetSettingsSchema } from "../protocol/fleets.js";
import { validate } from "../protocol/validate.js";

export interface RuleFlags {
  drop?: unknown[];
  maxSpeed?: number;
}

function tests(text: string, earlier: unknown[] = []): unknown[] {
  try {
    return earlier.concat(JSON.parse(text));
  } catch {
    throw new InvalidArgumentError(`Give JSON such as '{"accuracy": {"gt": 100}}'.`);
  }
}

function speed(text: string): number {
  if (!(Number(text) > 0)) throw new InvalidArgumentError("Give a number of metres a second.");
  return Number(text);
}

export function withRuleFlags(command: Command): Command {
  return command
    .option("--drop <where>", `leave out fixes that pass a test, such as '{"valid": false}'; may be repeated`, tests)
    .option("--max-speed <m/s>", "leave out fixes that need more to get from the one before", speed);
}

export function rulesOf({ drop, maxSpeed }: RuleFlags): FixRules {
  return validate(fleetSettingsSchema, { drop, maxSpeed }, "the flags");
}
