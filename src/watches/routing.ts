// Which of a fleet's watches an object's moves go to.
import type { Footprint } from "../indexes/footprint.js";
import type { Staging } from "../indexes/staging.js";
import { effectsOf, type Output, type RunningWatch } from "./effects.js";
import type { LastPositions } from "./last-positions.js";
import type { Moves } from "./moves.js";

export interface Running extends RunningWatch {
  /** What its definition takes. */
  fixed: Footprint;
  /** The only objects whose moves it needs, if there is such a list. */
  ids: readonly string[] | undefined;
  /** The objects that an update took out of `ids`, and that still have a state to close at their next fix. */
  leaving: Set<string>;
}

/** The watches of one fleet. One that has `ids` is reached from those objects, and costs the others nothing. */
export interface FleetWatches {
  positions: LastPositions;
  count: number;
  ofAll: Set<Running>;
  byId: Map<string, Running[]>;
}

export function route({ byId }: FleetWatches, id: string, watch: Running): void {
  if (!byId.get(id)?.push(watch)) byId.set(id, [watch]);
}

export function unroute({ byId }: FleetWatches, id: string, watch: Running): void {
  const others = (byId.get(id) ?? []).filter((other) => other !== watch);
  if (others.length > 0) byId.set(id, others);
  else byId.delete(id);
}

export function watchesOn({ ofAll, byId }: FleetWatches, id: string): Running[] {
  return [...ofAll, ...(byId.get(id) ?? [])];
}

export function movesByWatch(moves: Moves, byId: FleetWatches["byId"], staging: Staging): Map<Running, number[]> {
  const lists = new Map<Running, number[]>();
  for (let move = 0; byId.size > 0 && move < moves.count; move++) {
    const watches = byId.get(moves.batch.ids[moves.row[move]]);
    if (!watches) continue;
    staging.borrow(24 * watches.length);
    for (const watch of watches) if (!lists.get(watch)?.push(move)) lists.set(watch, [move]);
  }
  return lists;
}

/** Closes the states of objects that have left a watch, at their first move. Gives the moves of the others. */
export function dismissLeavers(
  fleet: FleetWatches,
  watch: Running,
  moves: Moves,
  own: number[],
  output: Output,
  staging: Staging,
): number[] {
  const [{ detector, leaving }, { batch }, effects] = [watch, moves, effectsOf(watch, output, staging)];
  const staying = own.filter((move) => !leaving.has(batch.ids[moves.row[move]]));
  for (const move of own) {
    const [object, row] = [moves.object[move], moves.row[move]];
    const id = batch.ids[row];
    if (!leaving.delete(id)) continue;
    unroute(fleet, id, watch);
    staging.onUndo(() => leaving.add(id) && route(fleet, id, watch));
    effects.willChange(object, detector.save(object));
    detector.expire?.(
      object,
      [batch.time[row], batch.lonE7[row], batch.latE7[row]],
      effects,
      "removed",
      fleet.positions,
    );
    detector.restore(object, undefined);
  }
  return staying;
}
