import { show, WakelineError } from "../../protocol/errors.js";
import { didYouMean } from "../../protocol/suggest.js";

export function find<Value>(map: ReadonlyMap<string, Value>, kind: string, name: string): Value {
  const value = map.get(name);
  if (value) return value;
  const remedy = map.size > 0 ? (didYouMean(name, [...map.keys()]) ?? "check its name") : "there are none yet";
  throw new WakelineError("not_found", `there is no ${kind} ${show(name)}; ${remedy}`);
}

export function noObject(fleet: string, id: string): WakelineError {
  return new WakelineError("not_found", `the fleet ${show(fleet)} has no object ${show(id)}`);
}
