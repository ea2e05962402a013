// How a data directory of storage format 1 is read. Nothing here may change, whatever becomes of today's limits.
import { toPages } from "../../indexes/json-pages.js";
import { type Allowance, UNLIMITED } from "../../indexes/staging.js";
import { WakelineError } from "../../protocol/errors.js";
import type { WatchDefinition } from "../../protocol/watches.js";
import type { Capture } from "../../storage/journal.js";
import type { EventLogState } from "../../watches/event-log.js";
import type { OpenVisit } from "../../watches/fences/open-visits.js";
import { type Format1Chunk, migrateChunk } from "../../watches/format-1.js";
import type { StoredState } from "./capture.js";
import type { Command } from "./commands.js";
import type { State } from "./state.js";

const FORMAT_1_LIMITS: Allowance = {
  ...UNLIMITED,
  fleets: 10_000,
  layers: 10_000,
  watches: 10_000,
  objectsPerFleet: 16_000_000,
  versionsPerLayer: 1_000_000,
  verticesPerLayer: 30_000_000,
};

/** A log of format 1 also holds the commands that were refused, and they must be refused again. */
export function replayFormat1(state: State, command: Command): void {
  try {
    // One cutoff held for all fleets.
    if (command.kind === "expireFixes" && "cutoffMs" in command)
      command.cutoffs = Array.from(state.fleets.keys(), (fleet) => [fleet, Number(command.cutoffMs)]);
    state.apply(command, FORMAT_1_LIMITS);
  } catch (error) {
    if (!(error instanceof WakelineError)) throw error;
  }
}

/** A row for each open visit. Its flags are 1 if the enter was initial, plus 2 if the dwell has been announced. */
interface Format1Visits {
  object: Uint32Array;
  sinceMs: Float64Array;
  flags: Uint8Array;
  features: string[];
}

interface Format1State
  extends Omit<StoredState, "fleets" | "layers" | "watches" | "fleetSettings" | "uptimeMs" | "sinks"> {
  fleets: (Omit<StoredState["fleets"][number], "ids"> & { ids: (string | null)[] })[];
  layers: { name: string; blob: number }[];
  watches: {
    name: string;
    definition: WatchDefinition;
    log: EventLogState;
    chunkBlobs: number[];
    visits: Format1Visits;
  }[];
}

/** An object's rows stand together. */
function* objectsOf({ object, sinceMs, flags, features }: Format1Visits, ids: (string | null)[]): Generator<unknown> {
  let visits: OpenVisit[] = [];
  for (let row = 0; row < features.length; row++) {
    const [initial, dwelt] = [(flags[row] & 1) !== 0, (flags[row] & 2) !== 0];
    visits.push({ feature: features[row], sinceMs: sinceMs[row], initial, dwelt });
    if (object[row + 1] === object[row]) continue;
    yield [ids[object[row]], visits];
    visits = [];
  }
}

/** Slices are the same in both formats, and a layer is one page. */
export function migrateCapture({ state, blobs }: Capture): Capture {
  const old = state as Format1State;
  const idsByFleet = new Map(old.fleets.map(({ name, ids }) => [name, ids]));
  for (const blob of old.watches.flatMap(({ chunkBlobs }) => chunkBlobs))
    blobs[blob] = migrateChunk(blobs[blob] as Format1Chunk);
  const migrated: StoredState = {
    ...old,
    fleetSettings: [],
    uptimeMs: 0,
    sinks: [],
    layers: old.layers.map(({ name, blob }) => ({ name, pageBlobs: [blob], isStream: false })),
    fleets: old.fleets.map((fleet) => ({ ...fleet, ids: toPages(fleet.ids) })),
    watches: old.watches.map(({ definition, visits, ...rest }) => ({
      ...rest,
      definition: toPages([definition]),
      objects: toPages(objectsOf(visits, idsByFleet.get(definition.fleet) ?? [])),
    })),
  };
  return { state: migrated, blobs };
}
