import type { Footprint } from "../indexes/footprint.js";
import type { Buffers } from "../indexes/polygons/buffers.js";
import type { DatedFeature, FeatureTable } from "../indexes/polygons/features.js";
import type { LiveGrid } from "../indexes/polygons/live-grid.js";
import type { Staging } from "../indexes/staging.js";
import type { StoredFix } from "../indexes/trajectories/newest.js";
import type { Window } from "../protocol/time.js";
import type { NewEvent } from "./events.js";
import type { LastPositions, Position } from "./last-positions.js";
import type { Moves } from "./moves.js";
import type { Timers } from "./timers.js";

export type { Position };

/** A layer as watches see it: with the changes that come before the write at hand, stored yet or not. */
export interface Fences extends FeatureTable {
  /** Replaced at each change. */
  readonly live: LiveGrid;
  /** Up to date as of this call. Watches share it for as long as one of them keeps it. */
  buffered(buffer: number | string): Buffers;
  numberOf(feature: string): number | undefined;
  versionsOf(feature: string): readonly DatedFeature[];
}

/** What watches read of the database. */
export interface Surroundings {
  /** A layer that does not exist has no fences. The layer "" has one, "*", which covers the Earth. */
  fences(layer: string): Fences;
  newestFix(fleet: string, id: string): Position | undefined;
  newestStored(fleet: string, id: string): StoredFix | undefined;
  reorderMs(fleet: string): number;
}

/** What one detector is given to work with. Objects go by their numbers in these positions. */
export interface Subject {
  readonly surroundings: Surroundings;
  readonly positions: LastPositions;
  /** Of the second fleet, in a watch that has one. */
  readonly otherPositions: LastPositions | undefined;
  /** As of the write or the tick at hand. */
  uptimeMs(): number;
}

/** Where a detector sends what comes of its work. */
export interface Effects<Saved> {
  /** Pays for the memory that it takes. */
  readonly staging: Staging;
  /** `fixMs` is the time of the object's fix whose props go with the event. */
  emit(object: number, event: NewEvent, fixMs: number): void;
  /** Must be called before an object's state changes, with what `save` would give. */
  willChange(object: number, before: Saved | undefined): void;
}

/**
 * The logic of one watch: it turns moves and timers into events. It reads no clock and keeps no log, so the same calls give the
 * same events on a replay and on a partition's next owner. Its state is by object, and `Saved` is that as plain JSON.
 */
export interface Detector<Saved = unknown> extends Footprint {
  /** `positions` says which fleet has moved. */
  observe(moves: Moves, effects: Effects<Saved>, positions: LastPositions): void;
  /** For a kind that must know of the objects that were stored before it began. */
  adopt?(object: number, positions: LastPositions): void;
  readonly timers?: Timers;
  /** The object's timer is due, and has been stopped. */
  fire?(object: number, effects: Effects<Saved>): void;
  /** Closes what is open for an object that has expired, or left the watch. The object is forgotten after that. */
  expire?(
    object: number,
    last: Position,
    effects: Effects<Saved>,
    reason: "expired" | "removed",
    positions: LastPositions,
  ): void;
  /** The object's newest fixes have been erased, and it is back at an earlier one. */
  rewind(object: number, positions: LastPositions): void;
  /** An object's fixes of a window are erased. Says whether that changed its state. */
  erase?(object: number, window: Window): boolean;
  /** For a kind that keeps more of an object than `save` gives. */
  forget?(object: number, positions: LastPositions): void;
  /** The objects that have a state. */
  objects(): Iterable<number>;
  save(object: number): Saved | undefined;
  /** Without a state, forgets the object. */
  restore(object: number, saved: Saved | undefined): void;
}
