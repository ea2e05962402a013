import * as z from "zod";
import { type Role, roles } from "../../protocol/access.js";
import { show, WakelineError } from "../../protocol/errors.js";
import { NameList } from "../../protocol/name-list.js";
import { strict } from "../../protocol/validate.js";
import { id, listOf } from "../../protocol/values.js";

const names = listOf(z.string()).optional();

/** The claim `wakeline` of a JWT. It is strict, since a mistyped key would otherwise allow everything. */
export const claimSchema = strict({
  role: z.enum(roles),
  fleets: names,
  layers: names,
  watches: names,
  ids: listOf(id).optional(),
});
export type Claim = z.output<typeof claimSchema>;

/** The names that a token is held to. Without `ids`, all objects of its fleets. */
export interface Scope {
  fleet: NameList;
  layer: NameList;
  watch: NameList;
  ids: NameList | undefined;
}

/** What a token allows. One that is missing or wrong has no role. */
export interface Grant {
  roles: Role[];
  scope?: Scope;
  expiresMs?: number;
  /** Why it has no role, if more is known than that it is missing or wrong. */
  problem?: string;
}

export const NO_GRANT: Grant = { roles: [] };

export function scopeOf({ fleets, layers, watches, ids }: Claim): Scope | undefined {
  if (!(fleets ?? layers ?? watches ?? ids)) return undefined;
  const [fleet, layer, watch] = [fleets, layers, watches].map((list) => new NameList(list ?? []));
  return { fleet, layer, watch, ids: ids && new NameList(ids) };
}

export function requireRole(grant: Grant, needed: Role): void {
  const { roles: given } = grant;
  if (given.length === 0) throw unauthorized(grant);
  if (!given.includes("admin") && !given.includes(needed))
    throw forbidden(`this needs a token with the role ${needed}, and the one given has ${given.join(" and ")}`);
}

export function unauthorized({ problem }: Grant): WakelineError {
  return new WakelineError(
    "unauthorized",
    problem ?? "the token is missing or wrong; send Authorization: Bearer TOKEN, or hello with a token on a WebSocket",
  );
}

export function forbidden(message: string): WakelineError {
  return new WakelineError("forbidden", message);
}

export function requireName(scope: Scope, kind: "fleet" | "layer" | "watch", name: string): void {
  if (!scope[kind].has(name)) throw forbidden(`the token does not allow the ${kind} ${show(name)}`);
}

export function refuseWhole(): never {
  throw forbidden("this is about the whole server, and needs a token that is not held to a list of names");
}
