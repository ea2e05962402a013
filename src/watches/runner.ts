import { entryBytes } from "../indexes/dictionary.js";
import type { Footprint, Tally } from "../indexes/footprint.js";
import { Staging } from "../indexes/staging.js";
import type { FixBatch } from "../indexes/trajectories/columns.js";
import type { StoredFix } from "../indexes/trajectories/newest.js";
import { invariant } from "../protocol/errors.js";
import type { Window } from "../protocol/time.js";
import type { WatchDefinition } from "../protocol/watches.js";
import type { Position, Subject, Surroundings } from "./detector.js";
import { effectsOf, type Output } from "./effects.js";
import { detectorFor } from "./kinds.js";
import { LastPositions } from "./last-positions.js";
import type { Moves } from "./moves.js";
import { positionOf, Reordering } from "./reordering.js";
import { dismissLeavers, type FleetWatches, movesByWatch, type Running, route, unroute, watchesOn } from "./routing.js";
import { scheduleTest } from "./schedule.js";

/** An object's state under one watch, and its newest fix. */
export interface SavedObject {
  state: unknown;
  last: Position;
}

const WATCH_HEAP_BYTES = 4000;

/** What a watch takes before it has seen a fix. Each of its ids is in its definition, and in a runner's index. */
export function definitionFootprint({ ids = [], features = [], where, on }: WatchDefinition): Footprint {
  const heapBytes = [ids, features].reduce(
    (sum, list) => list.reduce((bytes, id) => bytes + 2 * entryBytes(id), sum),
    WATCH_HEAP_BYTES + 16 * JSON.stringify([where, on]).length,
  );
  return { bytes: heapBytes, heapBytes };
}

export function fleetsOf({ fleet, near }: WatchDefinition): string[] {
  return near?.fleet === undefined ? [fleet] : [fleet, near.fleet];
}

/** Feeds fixes and ticks to the detectors of some watches, for a single server and for a shard alike. Watches go by a key. */
export class Runner {
  /** How long the server has been up and caught up, over all its runs. It comes only with a write or a tick. */
  uptimeMs = 0;
  readonly reordering: Reordering;
  private readonly surroundings: Surroundings;
  private readonly tally: Tally;
  private readonly watches = new Map<string, Running>();
  private readonly timed = new Set<Running>();
  private readonly fleets = new Map<string, FleetWatches>();

  /** `tally` is kept up to date with the memory that the watches take. */
  constructor(surroundings: Surroundings, tally: Tally) {
    this.surroundings = surroundings;
    this.tally = tally;
    this.reordering = new Reordering(surroundings, tally);
  }

  get hasTimers(): boolean {
    return [...this.timed].some(({ detector }) => detector.timers?.isEmpty === false);
  }

  add(key: string, definition: WatchDefinition): void {
    invariant(!this.watches.has(key), "a watch is started once");
    const fleets = fleetsOf(definition).map((name) => this.fleets.get(name) ?? this.addFleet(name));
    const [positions, otherPositions] = fleets.map((fleet) => fleet.positions);
    const subject: Subject = {
      surroundings: this.surroundings,
      positions,
      otherPositions,
      uptimeMs: () => this.uptimeMs,
    };
    const watch: Running = {
      key,
      definition,
      subject,
      detector: detectorFor(definition, subject),
      isInSchedule: definition.schedule && scheduleTest(definition.schedule),
      fixed: definitionFootprint(definition),
      // Any object may come near one that is listed.
      ids: definition.near ? undefined : definition.ids,
      leaving: new Set(),
    };
    this.watches.set(key, watch);
    if (watch.detector.timers) this.timed.add(watch);
    for (const fleet of fleets) {
      fleet.count++;
      if (!watch.ids) fleet.ofAll.add(watch);
      for (const id of watch.ids ?? []) route(fleet, id, watch);
    }
    this.tally.count(watch.fixed);
  }

  /** Tells a watch of the objects that were stored before it began, if its kind needs that. It comes before `restore`. */
  adopt(key: string, storedIds: (fleet: string) => Iterable<string>): void {
    const [watch] = this.find(key);
    for (const name of watch.detector.adopt ? fleetsOf(watch.definition) : []) {
      const { positions, byId } = this.fleets.get(name) as FleetWatches;
      for (const id of storedIds(name))
        if ((!watch.ids || byId.get(id)?.includes(watch)) && this.reordering.seenPosition(name, id))
          watch.detector.adopt?.(positions.ids.numberOf(id) ?? positions.add(id), positions);
      this.tally.count(positions);
    }
    this.tally.count(watch.detector);
  }

  /** Gives a watch another definition, and keeps the states of its objects. */
  update(key: string, definition: WatchDefinition, storedIds: (fleet: string) => Iterable<string>): void {
    const saved = Array.from(this.idsOf(key), (id) => [id, this.save(key, id) as SavedObject] as const);
    const fleets = fleetsOf(definition).map((name) => this.fleets.get(name) as FleetWatches);
    // Their positions must outlast the moment without the watch.
    for (const fleet of fleets) fleet.count++;
    this.remove(key);
    this.add(key, definition);
    for (const fleet of fleets) fleet.count--;
    this.adopt(key, storedIds);
    for (const [id, { state, last }] of saved) this.restore(key, id, state, last);
  }

  remove(key: string): void {
    const [watch] = this.find(key);
    this.watches.delete(key);
    this.timed.delete(watch);
    this.tally.drop(watch.fixed);
    this.tally.drop(watch.detector);
    for (const name of fleetsOf(watch.definition)) {
      const fleet = this.fleets.get(name) as FleetWatches;
      fleet.ofAll.delete(watch);
      for (const id of [...(watch.ids ?? []), ...watch.leaving]) unroute(fleet, id, watch);
      if (--fleet.count > 0) continue;
      this.fleets.delete(name);
      this.tally.drop(fleet.positions);
    }
  }

  advanceTo(uptimeMs: number, staging: Staging): void {
    const before = this.uptimeMs;
    staging.onUndo(() => Object.assign(this, { uptimeMs: before }));
    this.uptimeMs = Math.max(before, uptimeMs);
  }

  /** Runs a fleet's watches on a batch that has yet to be stored, unless it has to wait. Call `release` once it is stored. */
  observe(fleet: string, batch: FixBatch, nowMs: number, output: Output, staging: Staging): void {
    if (!this.fleets.has(fleet) || batch.count === 0 || this.reordering.admit(fleet, batch, nowMs, output, staging))
      return;
    this.run(fleet, batch, output, staging);
  }

  /** Runs the watches on the fixes that have waited long enough, about `most` of each fleet. It cannot be undone. */
  observeDue(nowMs: number, most: number, output: Output): void {
    this.reordering.dismiss(nowMs, most, output, (fleet, batch) => this.run(fleet, batch, output, Staging.final()));
  }

  private run(fleetName: string, batch: FixBatch, output: Output, staging: Staging): void {
    const fleet = this.fleets.get(fleetName);
    if (!fleet) return;
    const { positions, ofAll, byId } = fleet;
    const touched: Footprint[] = [positions];
    const recount = (): void => {
      for (const part of touched) this.tally.count(part);
    };
    staging.onUndo(recount);
    const moves = positions.advance(batch, (id) => ofAll.size > 0 || byId.has(id), staging);
    const run = (watch: Running, own: Moves): void => {
      touched.push(watch.detector);
      watch.detector.observe(own, effectsOf(watch, output, staging), positions);
    };
    for (const watch of ofAll) run(watch, moves);
    for (const [watch, own] of movesByWatch(moves, byId, staging))
      run(watch, moves.only(watch.leaving.size > 0 ? dismissLeavers(fleet, watch, moves, own, output, staging) : own));
    recount();
  }

  /** Lets go of a fleet's batches, whose fixes can now be read from the store. */
  release(fleetName: string): void {
    this.fleets.get(fleetName)?.positions.release();
  }

  isAnyDue(uptimeMs: number): boolean {
    return [...this.timed].some(({ detector }) => detector.timers?.isAnyDue(uptimeMs));
  }

  /** Fires the timers that are due, about `most` for each watch. It cannot be undone. */
  tick(uptimeMs: number, most: number, output: Output): void {
    const staging = Staging.final();
    this.advanceTo(uptimeMs, staging);
    for (const watch of this.timed) {
      const [{ detector, subject, leaving }, effects] = [watch, effectsOf(watch, output, staging)];
      const idOf = (object: number): string => subject.positions.ids.idOf(object) as string;
      // An object whose fix waits under `reorder` has been heard from, and that fix will say what is due.
      const isHeld = (id: string): boolean => this.reordering.hasSignOfLife(watch.definition.fleet, id);
      for (const object of detector.timers?.takeDue(this.uptimeMs, most, idOf, isHeld) ?? [])
        if (!leaving.has(idOf(object))) detector.fire?.(object, effects);
      this.tally.count(detector);
    }
  }

  /** Closes what is open for the objects last seen before `cutoffMs`, and forgets them. */
  expire(fleetName: string, cutoffMs: number, output: Output): void {
    const fleet = this.fleets.get(fleetName);
    this.reordering.cut(fleetName, undefined, { fromMs: -Infinity, toMsExclusive: cutoffMs }, undefined, output);
    for (const object of fleet?.positions.seenBefore(cutoffMs) ?? []) {
      if (output.isFull) return;
      this.close(fleet as FleetWatches, object, "expired", output);
    }
  }

  /** Call before an object's fixes of a window are erased. `before` is its last fix before that. */
  cut(fleetName: string, id: string, window: Window, before: StoredFix | undefined, output: Output): void {
    const fleet = this.fleets.get(fleetName);
    const object = fleet?.positions.ids.numberOf(id);
    this.reordering.cut(fleetName, id, window, before, output);
    if (!fleet || object === undefined) return;
    for (const { key, detector } of watchesOn(fleet, id))
      if (detector.erase?.(object, window)) output.noteChange?.(key, id);
    const [timeMs] = fleet.positions.of(object);
    if (timeMs < window.fromMs || timeMs >= window.toMsExclusive) return;
    if (!before) {
      this.close(fleet, object, "removed", output);
      return;
    }
    fleet.positions.set(object, positionOf(before));
    for (const { key, detector } of watchesOn(fleet, id)) {
      output.noteChange?.(key, id);
      detector.rewind(object, fleet.positions);
      this.tally.count(detector);
    }
  }

  /** Forgets an object without an event. Says whether it was known. */
  forget(fleetName: string, id: string, output: Output): boolean {
    const fleet = this.fleets.get(fleetName);
    const object = fleet?.positions.ids.numberOf(id);
    this.reordering.cut(fleetName, id, { fromMs: -Infinity, toMsExclusive: Infinity }, undefined, output);
    if (!fleet || object === undefined) return false;
    this.forgetObject(fleet, object, output);
    return true;
  }

  fleetNames(): Iterable<string> {
    return this.fleets.keys();
  }

  /** The objects that have a state under a watch. */
  *idsOf(key: string): Generator<string> {
    const [{ detector }, { positions }] = this.find(key);
    for (const object of detector.objects()) yield positions.ids.idOf(object) as string;
  }

  save(key: string, id: string): SavedObject | undefined {
    const [{ detector }, { positions }] = this.find(key);
    const object = positions.ids.numberOf(id);
    const state = object === undefined ? undefined : detector.save(object);
    return state === undefined ? undefined : { state, last: positions.of(object as number) };
  }

  /** `last` serves for an object that has no stored fix. */
  restore(key: string, id: string, state: unknown, last?: Position): void {
    const [watch, fleet] = this.find(key);
    const { positions } = fleet;
    if (watch.ids && !fleet.byId.get(id)?.includes(watch)) {
      watch.leaving.add(id);
      route(fleet, id, watch);
    }
    watch.detector.restore(positions.ids.numberOf(id) ?? positions.add(id, last), state);
    this.tally.count(watch.detector);
    this.tally.count(positions);
  }

  private find(key: string): [Running, FleetWatches] {
    const watch = this.watches.get(key);
    invariant(watch, "the watch is running");
    return [watch, this.fleets.get(watch.definition.fleet) as FleetWatches];
  }

  private addFleet(name: string): FleetWatches {
    const { reordering } = this;
    const positions = new LastPositions(
      (id) => reordering.seenPosition(name, id),
      (id) => reordering.seenFix(name, id),
    );
    const fleet: FleetWatches = { positions, count: 0, ofAll: new Set(), byId: new Map() };
    this.fleets.set(name, fleet);
    return fleet;
  }

  private close(fleet: FleetWatches, object: number, reason: "expired" | "removed", output: Output): void {
    const { positions } = fleet;
    for (const watch of watchesOn(fleet, positions.ids.idOf(object) as string))
      watch.detector.expire?.(
        object,
        positions.of(object),
        effectsOf(watch, output, Staging.final()),
        reason,
        positions,
      );
    this.forgetObject(fleet, object, output);
  }

  private forgetObject(fleet: FleetWatches, object: number, output: Output): void {
    const id = fleet.positions.ids.idOf(object) as string;
    for (const watch of watchesOn(fleet, id)) {
      const { key, detector } = watch;
      if (output.noteChange && detector.save(object) !== undefined) output.noteChange(key, id);
      if (detector.forget) detector.forget(object, fleet.positions);
      else detector.restore(object, undefined);
      if (watch.leaving.delete(id)) unroute(fleet, id, watch);
      this.tally.count(detector);
    }
    fleet.positions.forget(object);
    this.tally.count(fleet.positions);
  }
}
