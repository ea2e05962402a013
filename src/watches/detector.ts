import type { Footprint } from "../indexes/footprint.js";
import type { LiveGrid } from "../indexes/polygons/live-grid.js";
import type { Staging } from "../indexes/staging.js";
import type { NewEvent } from "./events.js";
import type { Moves } from "./moves.js";

export type Position = [timeMs: number, lonE7: number, latE7: number];

/** A layer as watches see it: with the changes that come before the write at hand, stored yet or not. */
export interface Fences {
  /** Replaced at each change. */
  readonly live: LiveGrid;
  /** More than any feature's number. */
  readonly span: number;
  numberOf(feature: string): number | undefined;
  idOf(feature: number): string | undefined;
}

/** What watches read of the database. */
export interface Surroundings {
  /** A layer that does not exist has no fences. */
  fences(layer: string): Fences;
  newestFix(fleet: string, id: string): Position | undefined;
}

/** Where a detector sends what comes of its work. */
export interface Effects<Saved> {
  /** Pays for the memory that it takes. */
  readonly staging: Staging;
  emit(object: number, event: NewEvent): void;
  /** Must be called before an object's state changes, with what `save` would give. */
  willChange(object: number, before: Saved | undefined): void;
}

/**
 * The logic of one watch: it turns moves into events. It reads no clock and keeps no log, so the same calls give the
 * same events on a replay and on a partition's next owner. Its state is by object, and `Saved` is that as plain JSON.
 */
export interface Detector<Saved = unknown> extends Footprint {
  observe(moves: Moves, effects: Effects<Saved>): void;
  /** Closes what is open for an object whose last fix has expired. The object is forgotten after that. */
  expire(object: number, last: Position, effects: Effects<Saved>): void;
  /** The objects that have a state. */
  objects(): Iterable<number>;
  save(object: number): Saved | undefined;
  /** Without a state, forgets the object. */
  restore(object: number, saved: Saved | undefined): void;
}
