import { entryBytes } from "../indexes/dictionary.js";
import type { Footprint, Tally } from "../indexes/footprint.js";
import { Staging } from "../indexes/staging.js";
import type { FixBatch } from "../indexes/trajectories/columns.js";
import { invariant } from "../protocol/errors.js";
import type { WatchDefinition } from "../protocol/watches.js";
import type { Detector, Effects, Position, Surroundings } from "./detector.js";
import type { NewEvent } from "./events.js";
import { detectorFor } from "./kinds.js";
import { LastPositions } from "./last-positions.js";
import type { Moves } from "./moves.js";

/** Takes what one call to a runner gives rise to. A single server logs it, and a shard publishes it to Kafka. */
export interface Output {
  emit(watch: string, id: string, event: NewEvent): void;
  /** The object's state under the watch is about to change. */
  noteChange?(watch: string, id: string): void;
  /** Makes expiry stop early. Another call goes on from there. */
  readonly isFull?: boolean;
}

/** An object's state under one watch, and its newest fix. */
export interface SavedObject {
  state: unknown;
  last: Position;
}

interface Running {
  key: string;
  definition: WatchDefinition;
  detector: Detector;
  /** What its definition takes. */
  fixed: Footprint;
}

/** The watches of one fleet. One that has `ids` is reached from those objects, and costs the others nothing. */
interface FleetWatches {
  positions: LastPositions;
  count: number;
  ofAll: Set<Running>;
  byId: Map<string, Running[]>;
}

const WATCH_HEAP_BYTES = 4000;
/** A closure in the list of steps to undo. */
const UNDO_HEAP_BYTES = 120;

/** What a watch takes before it has seen a fix. Each of its ids is in its definition, and in a runner's index. */
export function definitionFootprint({ ids = [], features = [] }: WatchDefinition): Footprint {
  const heapBytes = [ids, features].reduce(
    (sum, list) => list.reduce((bytes, id) => bytes + 2 * entryBytes(id), sum),
    WATCH_HEAP_BYTES,
  );
  return { bytes: heapBytes, heapBytes };
}

/** Feeds fixes to the detectors of some watches, for a single server and for a shard alike. Watches go by a key. */
export class Runner {
  private readonly surroundings: Surroundings;
  private readonly tally: Tally;
  private readonly watches = new Map<string, Running>();
  private readonly fleets = new Map<string, FleetWatches>();

  /** `tally` is kept up to date with the memory that the watches take. */
  constructor(surroundings: Surroundings, tally: Tally) {
    this.surroundings = surroundings;
    this.tally = tally;
  }

  add(key: string, definition: WatchDefinition): void {
    invariant(!this.watches.has(key), "a watch is started once");
    const detector = detectorFor(definition, this.surroundings);
    const watch: Running = { key, definition, detector, fixed: definitionFootprint(definition) };
    const fleet = this.fleets.get(definition.fleet) ?? this.addFleet(definition.fleet);
    this.watches.set(key, watch);
    fleet.count++;
    if (!definition.ids) fleet.ofAll.add(watch);
    for (const id of definition.ids ?? []) if (!fleet.byId.get(id)?.push(watch)) fleet.byId.set(id, [watch]);
    this.tally.count(watch.fixed);
  }

  remove(key: string): void {
    const [watch, fleet] = this.find(key);
    this.watches.delete(key);
    fleet.ofAll.delete(watch);
    for (const id of watch.definition.ids ?? []) {
      const others = (fleet.byId.get(id) ?? []).filter((other) => other !== watch);
      if (others.length > 0) fleet.byId.set(id, others);
      else fleet.byId.delete(id);
    }
    this.tally.drop(watch.fixed);
    this.tally.drop(watch.detector);
    if (--fleet.count > 0) return;
    this.fleets.delete(watch.definition.fleet);
    this.tally.drop(fleet.positions);
  }

  /** Runs a fleet's watches on a batch that has yet to be stored. */
  observe(fleetName: string, batch: FixBatch, output: Output, staging: Staging): void {
    const fleet = this.fleets.get(fleetName);
    if (!fleet || batch.count === 0) return;
    const { positions, ofAll, byId } = fleet;
    const touched: Footprint[] = [positions];
    const recount = (): void => {
      for (const part of touched) this.tally.count(part);
    };
    staging.onUndo(recount);
    const moves = positions.advance(batch, (id) => ofAll.size > 0 || byId.has(id), staging);
    const run = (watch: Running, own: Moves): void => {
      touched.push(watch.detector);
      watch.detector.observe(own, effectsOf(watch, positions, output, staging));
    };
    for (const watch of ofAll) run(watch, moves);
    for (const [watch, own] of movesByWatch(moves, byId, staging)) run(watch, moves.only(own));
    recount();
  }

  /** Closes what is open for the objects last seen before `cutoffMs`, and forgets them. */
  expire(fleetName: string, cutoffMs: number, output: Output): void {
    const fleet = this.fleets.get(fleetName);
    if (!fleet) return;
    const { positions } = fleet;
    const staging = Staging.final();
    for (const object of positions.seenBefore(cutoffMs)) {
      if (output.isFull) return;
      for (const watch of watchesOn(fleet, positions.ids.idOf(object) as string))
        watch.detector.expire(object, positions.of(object), effectsOf(watch, positions, output, staging));
      this.forgetObject(fleet, object, output);
    }
  }

  /** Forgets an object without an event. Says whether it was known. */
  forget(fleetName: string, id: string, output: Output): boolean {
    const fleet = this.fleets.get(fleetName);
    const object = fleet?.positions.ids.numberOf(id);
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
    const [{ detector }, { positions }] = this.find(key);
    detector.restore(positions.ids.numberOf(id) ?? positions.add(id, last), state);
    this.tally.count(detector);
    this.tally.count(positions);
  }

  private find(key: string): [Running, FleetWatches] {
    const watch = this.watches.get(key);
    invariant(watch, "the watch is running");
    return [watch, this.fleets.get(watch.definition.fleet) as FleetWatches];
  }

  private addFleet(name: string): FleetWatches {
    const positions = new LastPositions((id) => this.surroundings.newestFix(name, id));
    const fleet: FleetWatches = { positions, count: 0, ofAll: new Set(), byId: new Map() };
    this.fleets.set(name, fleet);
    return fleet;
  }

  private forgetObject(fleet: FleetWatches, object: number, output: Output): void {
    const id = fleet.positions.ids.idOf(object) as string;
    for (const { key, detector } of watchesOn(fleet, id)) {
      if (output.noteChange && detector.save(object) !== undefined) output.noteChange(key, id);
      detector.restore(object, undefined);
      this.tally.count(detector);
    }
    fleet.positions.forget(object);
    this.tally.count(fleet.positions);
  }
}

function watchesOn({ ofAll, byId }: FleetWatches, id: string): Running[] {
  return [...ofAll, ...(byId.get(id) ?? [])];
}

function movesByWatch(moves: Moves, byId: FleetWatches["byId"], staging: Staging): Map<Running, number[]> {
  const lists = new Map<Running, number[]>();
  for (let move = 0; byId.size > 0 && move < moves.count; move++) {
    const watches = byId.get(moves.batch.ids[moves.row[move]]);
    if (!watches) continue;
    staging.borrow(24 * watches.length);
    for (const watch of watches) if (!lists.get(watch)?.push(move)) lists.set(watch, [move]);
  }
  return lists;
}

function effectsOf(watch: Running, { ids }: LastPositions, output: Output, staging: Staging): Effects<unknown> {
  const { key, definition, detector } = watch;
  return {
    staging,
    emit(object, event) {
      staging.countEvent();
      if (definition.events.includes(event.type)) output.emit(key, ids.idOf(object) as string, event);
    },
    willChange(object, before) {
      output.noteChange?.(key, ids.idOf(object) as string);
      if (!staging.isReversible) return;
      staging.spend(0, UNDO_HEAP_BYTES);
      staging.onUndo(() => detector.restore(object, before));
    },
  };
}
