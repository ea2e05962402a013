import type * as z from "zod";
import type { Fix } from "./fixes.js";
import { fleetOptions } from "./sources.js";
import type { Duration } from "./time.js";
import { strict } from "./validate.js";

const { at: _at, ...present } = fleetOptions.positions;
export const followSchema = strict(present);

/** Which objects to follow: those that `positions` would give. */
export type FollowQuery = z.input<typeof followSchema>;
export type ParsedFollow = z.output<typeof followSchema>;

export interface FollowOptions {
  /** The least time between two updates; 250 ms by default. */
  every?: Duration;
  /** Ends the updates, without an error. */
  signal?: AbortSignal;
}

export interface FollowUpdate {
  /** Whether all that came before is to be forgotten. */
  reset: boolean;
  /** The newest fix of each object that has come or moved. */
  set: Fix[];
  /** The ids that no longer match. */
  gone: string[];
}

/** A large update travels in pages. All but its last have `more`. */
export interface FollowPage extends FollowUpdate {
  more?: true;
}
