import type { AppendCounts } from "../../indexes/trajectories/store.js";
import type { Refusals } from "../../ingest/screen.js";
import type { Change } from "./commands.js";

/** What each change gives. */
export interface Outcomes extends Record<Change["kind"], unknown> {
  ingest: AppendCounts & { events: number; refusals: Refusals };
  /** Whether the watch, the fleet or the sink is new. */
  putSink: boolean;
  putWatch: boolean;
  putFleet: boolean;
  /** The number of events. */
  tick: number;
  observeDue: number;
}

/** Makes a staged change take effect. It cannot be refused any more, so any error in it is a broken invariant. */
export type Publish<Outcome = unknown> = () => Outcome;
