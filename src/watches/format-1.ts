// Events as storage format 1 has them, in a data directory and in a cluster's topic.
import { OpenChunk, type SealedChunk } from "./event-chunks.js";
import type { NewEvent } from "./events.js";
import { INITIAL, REMOVED } from "./fences/step-events.js";

const EXPIRED = JSON.stringify({ reason: "expired" });

/** The low two bits of an event's flags are an index into these. */
const TYPES = ["enter", "leave", "cross", "dwell"] as const;
const [IS_INITIAL, IS_REMOVED, IS_EXPIRED, IS_ERASED] = [4, 8, 16, 32];

export type Format1Event = [feature: string, flags: number, timeMs: number, x: number, y: number, sinceMs: number];

export interface Format1Chunk {
  flags: Uint8Array;
  timeMs: Float64Array;
  sinceMs: Float64Array;
  lonE7: Int32Array;
  latE7: Int32Array;
  ids: string[];
  features: string[];
  first: number;
  openedMs: number;
  loggedMs: number;
}

export function migrateEvent([feature, flags, timeMs, x, y, sinceMs]: Format1Event): NewEvent {
  const type = TYPES[flags & 3];
  const details = flags & IS_INITIAL ? INITIAL : flags & IS_REMOVED ? REMOVED : flags & IS_EXPIRED ? EXPIRED : "";
  return { type, feature, timeMs, x, y, sinceMs: type === "enter" ? Number.NaN : sinceMs, details };
}

export function migrateChunk(old: Format1Chunk): SealedChunk {
  const { features, flags, timeMs, lonE7, latE7, sinceMs } = old;
  const chunk = new OpenChunk(old);
  old.ids.forEach((id, row) => {
    if (flags[row] === IS_ERASED) chunk.appendErased();
    else chunk.append(id, migrateEvent([features[row], flags[row], timeMs[row], lonE7[row], latE7[row], sinceMs[row]]));
  });
  return chunk.seal();
}
