import { timeOrder, withRoom } from "../../indexes/arrays.js";
import { Dictionary } from "../../indexes/dictionary.js";
import type { FixBatch } from "../../indexes/trajectories/columns.js";
import type { Latest, Moves, TrajectoryStore } from "../../indexes/trajectories/store.js";
import type { Visits } from "./ledger.js";

const NOWHERE: Visits["last"] = [-Infinity, 0, 0];

/**
 * The newest fix of each object that a shard's watches have met. They need their own, because a batch's events are
 * published before its fixes are stored.
 */
export class Sightings {
  readonly ids = new Dictionary();
  readonly latest: Latest = { timeMs: new Float64Array(0), lonE7: new Int32Array(0), latE7: new Int32Array(0) };
  private readonly store: () => TrajectoryStore | undefined;

  constructor(store: () => TrajectoryStore | undefined) {
    this.store = store;
  }

  /** An object that is new here begins at its newest stored fix, or without one at `otherwise`. */
  numberOf(id: string, otherwise: Visits["last"] = NOWHERE): number {
    const known = this.ids.numberOf(id);
    if (known !== undefined) return known;
    const { latest } = this;
    const [object, store] = [this.ids.add(id), this.store()];
    const stored = store?.ids.numberOf(id);
    latest.timeMs = withRoom(latest.timeMs, object + 1);
    latest.lonE7 = withRoom(latest.lonE7, object + 1);
    latest.latE7 = withRoom(latest.latE7, object + 1);
    [latest.timeMs[object], latest.lonE7[object], latest.latE7[object]] =
      store && stored !== undefined ? lastOf(store.latest, stored) : otherwise;
    return object;
  }

  /** Fills `moves` as storing the batch would. */
  note(batch: FixBatch, moves: Moves): void {
    moves.reset(batch.count);
    for (const row of timeOrder(batch.time, batch.count)) {
      const object = this.numberOf(batch.ids[row]);
      if (batch.time[row] > this.latest.timeMs[object]) moves.advance(this.latest, object, batch, row);
    }
  }

  forget(object: number): void {
    this.ids.remove(object);
    this.ids.recycle(object);
  }
}

export function lastOf({ timeMs, lonE7, latE7 }: Latest, object: number): Visits["last"] {
  return [timeMs[object], lonE7[object], latE7[object]];
}
