// The changes that take fixes away. Those that can be refused check first, and give the function that makes the change.
import type { Erasure } from "../../archive/erase.js";
import { Staging } from "../../indexes/staging.js";
import { cutFixes } from "../../indexes/trajectories/cut.js";
import type { TrajectoryStore } from "../../indexes/trajectories/store.js";
import { type Change, type ChangeOf, type Command, windowOf } from "./commands.js";
import { find, noObject } from "./names.js";
import type { Watches } from "./watches.js";

interface Holders {
  fleets: ReadonlyMap<string, TrajectoryStore>;
  watches: Watches;
}

export function stageErasure(
  { fleets, watches }: Holders,
  { fleet, id, isArchived }: ChangeOf<"eraseObject">,
): () => void {
  const store = fleets.get(fleet);
  const object = store?.ids.numberOf(id);
  if (object === undefined && !isArchived && !watches.haveEventsOf(fleet, id) && find(fleets, "fleet", fleet))
    throw noObject(fleet, id);
  return () => {
    watches.eraseObject(fleet, id);
    if (object !== undefined) store?.erase([object]);
  };
}

/** A shard's object may have been erased since it was asked for, and its watches are the shard's own. */
export function stageCut({ fleets, watches }: Holders, change: ChangeOf<"deleteFixes">): () => void {
  const { fleet, id, nowMs, shard } = change;
  const [store, window] = [fleets.get(fleet), windowOf(change)];
  if (shard === undefined && !change.isArchived && find(fleets, "fleet", fleet).ids.numberOf(id) === undefined)
    throw noObject(fleet, id);
  return () => {
    if (store?.ids.numberOf(id) === undefined || (change.isArchived && store.homeOf(id) !== shard)) return;
    const before = store.fixBefore(id, window.fromMs);
    if (shard === undefined)
      watches.stageEvents(nowMs, Staging.final(), (output) => watches.runner.cut(fleet, id, window, before, output))();
    cutFixes(store, id, window);
  };
}

/** One object of a shard, or all. */
export function voidObjects(store: TrajectoryStore | undefined, { shard, id }: { shard: string; id?: string }): void {
  if (id === undefined) store?.erase(store.homes.objectsOf(shard));
  else if (store?.homeOf(id) === shard) store.erase([store.ids.numberOf(id) as number]);
}

export function expireFixes({ fleets, watches }: Holders, { cutoffs, nowMs }: ChangeOf<"expireFixes">): void {
  for (const [fleet, cutoffMs] of cutoffs) {
    const store = fleets.get(fleet);
    if (!store?.hasFixesBefore(cutoffMs)) continue;
    watches.expireObjects(fleet, cutoffMs, nowMs);
    store.expire(cutoffMs);
  }
}

/** A command as a server with an archive logs it. */
export function reachingArchive<C extends Command>(command: C): C {
  const erases = ["eraseObject", "deleteFixes", "dropFleet", "voidObjects"].includes(command.kind);
  return erases ? { ...command, isArchived: true } : command;
}

export function archiveErasureOf(change: Change): Erasure | undefined {
  if (!("isArchived" in change)) return undefined;
  const { fleet, id, fromMs, toMs, shard } = change as Erasure;
  return { fleet, id, fromMs, toMs, shard };
}

/** A shard's next owner does them, and may archive later fixes. They keep their places, since they are struck off by count. */
export function disownErasures(erasures: Erasure[], shard: string): void {
  for (const [at, erasure] of erasures.entries()) if (erasure.shard === shard) erasures[at] = { ...erasure, shard: "" };
}
