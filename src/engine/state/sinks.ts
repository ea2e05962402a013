import { isDeepStrictEqual } from "node:util";
import type { Staging } from "../../indexes/staging.js";
import { messageOf } from "../../protocol/errors.js";
import { type SinkDefinition, type SinkInfo, withoutLogin } from "../../protocol/sinks.js";
import type { Watches } from "./watches.js";

/** How far a sink has got. */
export interface SinkProgress {
  cursor: string;
  lastError?: string;
}

/** Immutable, and part of the storage format. */
export interface StoredSink extends SinkProgress {
  definition: SinkDefinition;
  /** Stays for as long as the sink reads on from its own cursor, so that the progress of an earlier one is ignored. */
  token: string;
}

/** What putting a sink makes of it. It reads on from its cursor, unless its watch or its `after` is another now. */
export function sinkAfterPut(
  sinks: ReadonlyMap<string, StoredSink>,
  watches: Watches,
  { name, definition, token }: { name: string; definition: SinkDefinition; token: string },
  staging: Staging,
): StoredSink {
  const [before, { log }, { after }] = [sinks.get(name), watches.get(definition.watch), definition];
  if (!before) staging.checkCount("sinks", sinks.size + 1, "the number of sinks", "delete some");
  if (before && isDeepStrictEqual(before.definition, definition)) return before;
  if (before?.definition.watch === definition.watch && (after === undefined || after === before.definition.after))
    return { definition, token: before.token, cursor: before.cursor };
  return { definition, token, cursor: log.cursorAt(after === undefined ? log.end : log.positionOf(after)) };
}

export function describeSink(
  { watch, url, maxEvents, secret, headers = {} }: SinkDefinition,
  { cursor, lastError }: SinkProgress,
  watches: Watches,
): Omit<SinkInfo, "name"> {
  const log = watches.byName.get(watch)?.log;
  let [lag, problem] = [log ? log.end - log.start : 0, lastError];
  try {
    lag = watches.get(watch).log.end - (log?.positionOf(cursor) ?? 0);
  } catch (error) {
    // An expired cursor is no error: all that is kept waits.
    if (!log) problem = messageOf(error);
  }
  return {
    watch,
    url: withoutLogin(url),
    maxEvents,
    signed: secret !== undefined,
    headerNames: Object.keys(headers),
    cursor,
    lag,
    state: problem !== undefined ? "retrying" : lag > 0 ? "delivering" : "idle",
    ...(problem !== undefined && { lastError: problem }),
  };
}
