import type { IncomingMessage } from "node:http";
import { WakelineError } from "../protocol/errors.js";
import { type Standing, TERM_HEADER } from "../protocol/frames.js";

/** A client that has seen a later term must not be served by the primary of an earlier one. */
export function checkTerm({ headers }: IncomingMessage, standing: Standing | undefined): void {
  const [term, database] = String(headers[TERM_HEADER]).split(" ");
  if (standing?.database !== undefined && database === standing.database && Number(term) > standing.term)
    throw new WakelineError("unavailable", `this server is of the old term ${standing.term}; use the new primary`);
}
