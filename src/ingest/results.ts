import { badRequest, type WakelineError } from "../protocol/errors.js";
import { emptyResult, type IngestResult } from "../protocol/fixes.js";
import type { ParsedWrite } from "./collector.js";

function rejectedCount({ rejections }: ParsedWrite): number {
  return Object.values(rejections).reduce((sum, count) => sum + count, 0);
}

/** The answer to a write, before any of its fixes has been counted. */
export function resultSoFar(write: ParsedWrite): IngestResult {
  const { errors, stamped, columns, warnings } = write;
  const result: IngestResult = { ...emptyResult(), rejected: rejectedCount(write), errors };
  return Object.assign(result, stamped > 0 && { stamped }, columns && { columns }, warnings && { warnings });
}

export function nothingUsable({ rejected, errors: [first] }: IngestResult): WakelineError {
  const details = { reason: first.code, rejected };
  if (first.line === undefined && first.index === undefined) return badRequest(first.message, details);
  const place = first.line === undefined ? `index ${first.index}` : `line ${first.line}`;
  return badRequest(
    rejected === 1
      ? `${first.message} (${place})`
      : `none of the ${rejected} fixes is usable; the first, at ${place}: ${first.message}`,
    details,
  );
}

/** For input that is not of tracks at all, and may well be of fences. */
export function noTrack(message: string): WakelineError {
  return badRequest(message, { reason: "no_track" });
}
