import { lookup } from "node:dns";
import type { LookupFunction } from "node:net";
import { type Endpoint, refusalOf } from "../engine/sink-hosts.js";

/**
 * Resolves a sink's host for the connection that will use the result, so that no second answer can take the place of the
 * one that was checked. Throws if the host is refused as it stands, since an address is never looked up.
 */
export function checkedLookup(endpoint: Endpoint, allowed: readonly string[] | undefined): LookupFunction {
  const refusal = refusalOf(endpoint, allowed);
  if (refusal) throw new Error(refusal);
  return (host, options, done) =>
    lookup(host, { ...options, all: true }, (error, addresses) => {
      if (error) return done(error, "");
      const usable = addresses.filter(({ address }) => !refusalOf(endpoint, allowed, address));
      if (usable.length === 0) return done(new Error(refusalOf(endpoint, allowed, addresses[0]?.address)), "");
      return options.all ? done(null, usable) : done(null, usable[0].address, usable[0].family);
    });
}
