import type { Erasure } from "../../archive/erase.js";
import { fromPages, toPages } from "../../indexes/json-pages.js";
import { markOf, setMark } from "../../indexes/trajectories/marks.js";
import { type Slice, sliceOf } from "../../indexes/trajectories/slice.js";
import { type StoreState, TrajectoryStore } from "../../indexes/trajectories/store.js";
import type { FleetSettings } from "../../protocol/fleets.js";
import type { WatchDefinition } from "../../protocol/watches.js";
import type { Capture } from "../../storage/journal.js";
import type { SealedChunk } from "../../watches/event-chunks.js";
import { EventLog, type EventLogState } from "../../watches/event-log.js";
import type { SavedParty } from "../../watches/waiting-room.js";
import { Layer } from "./layer.js";
import type { LineageState } from "./lineage.js";
import type { StoredSink } from "./sinks.js";
import type { State } from "./state.js";
import type { StoredFeatures } from "./versions.js";

/** The body of a snapshot. It is part of the storage format. A `blob` is an index into the snapshot's blobs. */
export interface StoredState {
  fleets: (Omit<StoreState, "slices"> & {
    name: string;
    slices: { blob: number; floorMs: number; archive?: string }[];
  })[];
  fleetSettings: [fleet: string, settings: FleetSettings][];
  /** What the clocks of objects go by. */
  uptimeMs: number;
  layers: { name: string; pageBlobs: number[]; isStream: boolean }[];
  watches: {
    name: string;
    /** A page that holds it alone. */
    definition: Uint8Array[];
    log: EventLogState;
    chunkBlobs: number[];
    /** Pages of `[id, state]`, where the state is its detector's own. */
    objects: Uint8Array[];
  }[];
  /** Pages of `[fleet, id, party]`: the fixes that wait under `reorder`. */
  waiting?: Uint8Array[];
  sinks: [name: string, sink: StoredSink][];
  bookmarks: [key: string, value: string][];
  lineage?: LineageState;
  archiveUrl?: string;
  archiveErasures?: Erasure[];
}

/**
 * Copies only what can still change, so the state may move on while the capture is being written. Nothing may be
 * staged. Kafka keeps a cluster's layers, watches and events, so a node's capture has only the rest.
 */
export function captureState(state: State, isClusterNode: boolean = false): Capture {
  const { runner, byName } = state.watches;
  const blobs: object[] = [];
  const addBlob = (blob: object): number => blobs.push(blob) - 1;
  function* objectsOf(watch: string): Generator<unknown> {
    for (const id of runner.idsOf(watch)) yield [id, runner.save(watch, id)?.state];
  }
  const stored: StoredState = {
    fleets: Array.from(state.fleets, ([name, store]) => {
      const { slices, ...rest } = store.capture();
      const archiveOf = (slice: Slice): string | undefined => (markOf(slice)?.isDone ? markOf(slice)?.url : undefined);
      return {
        name,
        ...rest,
        slices: slices.map((slice) => ({ blob: addBlob(slice), floorMs: slice.floorMs, archive: archiveOf(slice) })),
      };
    }),
    fleetSettings: isClusterNode ? [] : [...state.fleetSettings],
    uptimeMs: runner.uptimeMs,
    layers: Array.from(isClusterNode ? [] : state.layers, ([name, layer]) => {
      const { pages, isStream } = layer.capture();
      return { name, pageBlobs: pages.map(addBlob), isStream };
    }),
    watches: Array.from(isClusterNode ? [] : byName.values(), ({ name, definition, log }) => {
      const { state: logState, chunks } = log.capture();
      const [chunkBlobs, objects] = [chunks.map(addBlob), toPages(objectsOf(name))];
      return { name, definition: toPages([definition]), log: logState, chunkBlobs, objects };
    }),
    waiting: toPages(runner.reordering.saveAll()),
    sinks: isClusterNode ? [] : [...state.sinks],
    bookmarks: [...state.bookmarks],
    lineage: state.lineage.capture(),
    archiveUrl: state.archiveUrl,
    archiveErasures: [...state.archiveErasures],
  };
  return { state: stored, blobs };
}

export function restoreState(state: State, { state: tree, blobs }: Capture): void {
  const stored = tree as StoredState;
  state.lineage.restore(stored.lineage);
  state.archiveUrl = stored.archiveUrl;
  for (const erasure of stored.archiveErasures ?? []) state.archiveErasures.push(erasure);
  for (const { name, slices, ...rest } of stored.fleets) {
    const restored = slices.map(({ blob, floorMs }) => sliceOf({ ...(blobs[blob] as Slice), floorMs }));
    for (const [at, { archive: url }] of slices.entries()) if (url) setMark(restored[at], { url, isDone: true });
    const store = new TrajectoryStore(state.headFixes, { ...rest, slices: restored });
    state.apply({ kind: "restoreFleet", fleet: name, store });
  }
  for (const [fleet, settings] of stored.fleetSettings) state.apply({ kind: "restoreSettings", fleet, settings });
  state.apply({ kind: "tick", uptimeMs: stored.uptimeMs, nowMs: 0, most: 0 });
  for (const { name, pageBlobs, isStream } of stored.layers) {
    const pages = pageBlobs.map((blob) => blobs[blob] as StoredFeatures);
    state.apply({ kind: "restoreLayer", layer: name, content: new Layer({ pages, isStream }) });
  }
  for (const saved of fromPages<[string, string, SavedParty]>(stored.waiting ?? []))
    state.watches.runner.reordering.restore(...saved);
  for (const { name, log, chunkBlobs, objects, ...rest } of stored.watches) {
    const [definition] = fromPages<WatchDefinition>(rest.definition);
    const chunks = chunkBlobs.map((blob) => blobs[blob] as SealedChunk);
    const watch = { name, definition, log: new EventLog(log, chunks) };
    state.apply({ kind: "restoreWatch", watch, objects: fromPages(objects) });
  }
  for (const [name, sink] of stored.sinks) state.apply({ kind: "restoreSink", name, sink });
  state.apply({ kind: "bookmark", bookmarks: Object.fromEntries(stored.bookmarks) });
}
