import { type Slice, sliceOf } from "../../indexes/trajectories/slice.js";
import { type StoreState, TrajectoryStore } from "../../indexes/trajectories/store.js";
import type { WatchDefinition } from "../../protocol/watches.js";
import type { Capture } from "../../storage/journal.js";
import { type EventChunk, EventLog, type EventLogState } from "./events.js";
import { Layer, type StoredFeatures } from "./layer.js";
import type { State } from "./state.js";
import { type StoredVisits, Watch } from "./watch.js";

/** The body of a snapshot. It is part of the storage format. A `blob` is an index into the snapshot's blobs. */
interface StoredState {
  fleets: (Omit<StoreState, "slices"> & { name: string; slices: { blob: number; floorMs: number }[] })[];
  layers: { name: string; blob: number }[];
  watches: {
    name: string;
    definition: WatchDefinition;
    log: EventLogState;
    chunkBlobs: number[];
    visits: StoredVisits;
  }[];
  bookmarks: [key: string, value: string][];
}

/** Copies only what can still change, so the state may move on while the capture is being written. */
export function captureState(state: Pick<State, "fleets" | "layers" | "watches" | "bookmarks">): Capture {
  const blobs: object[] = [];
  const addBlob = (blob: object): number => blobs.push(blob) - 1;
  const stored: StoredState = {
    fleets: Array.from(state.fleets, ([name, store]) => {
      const { slices, ...rest } = store.capture();
      return { name, ...rest, slices: slices.map((slice) => ({ blob: addBlob(slice), floorMs: slice.floorMs })) };
    }),
    layers: Array.from(state.layers, ([name, layer]) => ({ name, blob: addBlob(layer.capture()) })),
    watches: Array.from(state.watches, ([name, watch]) => {
      const { state: log, chunks } = watch.log.capture();
      return {
        name,
        definition: watch.definition,
        log,
        chunkBlobs: chunks.map(addBlob),
        visits: watch.captureVisits(),
      };
    }),
    bookmarks: [...state.bookmarks],
  };
  return { state: stored, blobs };
}

export function restoreState(state: State, { state: tree, blobs }: Capture): void {
  const stored = tree as StoredState;
  for (const { name, slices, ...rest } of stored.fleets) {
    const restored = slices.map(({ blob, floorMs }) => sliceOf({ ...(blobs[blob] as Slice), floorMs }));
    state.fleets.set(name, new TrajectoryStore(state.headFixes, { ...rest, slices: restored }));
  }
  for (const { name, blob } of stored.layers) state.layers.set(name, new Layer(blobs[blob] as StoredFeatures));
  for (const { name, definition, log, chunkBlobs, visits } of stored.watches) {
    const chunks = chunkBlobs.map((blob) => blobs[blob] as EventChunk);
    state.watches.set(name, new Watch(definition, new EventLog(log, chunks), visits));
  }
  for (const [key, value] of stored.bookmarks) state.bookmarks.set(key, value);
}
