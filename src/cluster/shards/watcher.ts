import { inSends } from "../../connectors/kafka/sends.js";
import { type Cut, windowOf } from "../../engine/state/commands.js";
import type { State } from "../../engine/state/state.js";
import { FIXES_PER_TICK, TIMERS_PER_TICK } from "../../engine/ticks.js";
import { Staging } from "../../indexes/staging.js";
import type { FixBatch } from "../../indexes/trajectories/columns.js";
import { limits, overLimit } from "../../protocol/limits.js";
import type { WatchDefinition } from "../../protocol/watches.js";
import type { Output } from "../../watches/effects.js";
import type { NewEvent } from "../../watches/events.js";
import { Runner } from "../../watches/runner.js";
import { mostJsonBytes, type PackedEvent, packEvent } from "../announcements.js";
import type { Catalog } from "../catalog.js";
import type { ShardCheckpoint } from "./checkpoint.js";

/** An event as a list, as JSON, and in a record. */
const EVENT_HEAP_BYTES = 400;
/** Expiry stops at this many events, and goes on in the next transaction. */
const EXPIRED_PER_TRANSACTION = 20_000;

/** What is included must not keep the event itself from fitting a record. */
function fittingARecord(event: NewEvent): NewEvent {
  const { details } = event;
  if (
    details.length * 3 <= limits.clusterFixBytes ||
    Buffer.byteLength(JSON.stringify(details)) <= limits.clusterFixBytes
  )
    return event;
  return { ...event, details: JSON.stringify({ ...JSON.parse(details), props: undefined, featureProps: undefined }) };
}

/** What some work of a runner comes to, by the id of each watch. */
class Outbox implements Output {
  readonly events = new Map<string, PackedEvent[]>();
  readonly changed = new Map<string, Set<string>>();
  /** The ids whose waiting fixes have changed, by fleet. */
  readonly waiting = new Map<string, Set<string>>();
  private readonly staging: Staging;
  private count = 0;

  constructor(staging: Staging = Staging.final()) {
    this.staging = staging;
  }

  get isFull(): boolean {
    return this.count >= EXPIRED_PER_TRANSACTION;
  }

  emit(watchId: string, id: string, event: NewEvent): void {
    if (++this.count > limits.clusterEventsPerRecord && this.staging.isReversible)
      throw overLimit("clusterEventsPerRecord", "the number of events", "put fewer fixes in a record");
    this.staging.spend(0, EVENT_HEAP_BYTES + 6 * event.details.length);
    const packed = packEvent(id, fittingARecord(event));
    if (!this.events.get(watchId)?.push(packed)) this.events.set(watchId, [packed]);
  }

  noteWaiting(fleet: string, id: string): void {
    this.waiting.set(fleet, (this.waiting.get(fleet) ?? new Set()).add(id));
  }

  noteChange(watchId: string, id: string): void {
    this.changed.set(watchId, (this.changed.get(watchId) ?? new Set()).add(id));
  }
}

/** Runs the catalog's watches on one shard's fixes, and notes in its checkpoint what comes of that. */
export class Watcher {
  private readonly state: State;
  private readonly catalog: Catalog;
  private readonly checkpoint: ShardCheckpoint;
  private readonly runner: Runner;
  /** The name of each running watch, by its id, which is its key in the runner. */
  private readonly names = new Map<string, string>();
  private readonly definitions = new Map<string, WatchDefinition>();
  private readonly storedIds: (fleet: string) => string[];

  /** The stored fixes must have reached the checkpoint's progress. */
  constructor(state: State, catalog: Catalog, checkpoint: ShardCheckpoint, shard: string) {
    this.state = state;
    this.catalog = catalog;
    this.checkpoint = checkpoint;
    this.runner = new Runner(state, state.usage.events);
    this.runner.advanceTo(checkpoint.progress?.uptimeMs ?? 0, Staging.final());
    this.storedIds = (fleet) => {
      const store = state.fleets.get(fleet);
      const ids = store?.homes.objectsOf(shard).map((object) => store.ids.idOf(object) as string) ?? [];
      return ids.filter((id) => !catalog.isSplit(fleet, id));
    };
    for (const saved of checkpoint.waiting.splice(0)) this.runner.reordering.restore(...saved);
    this.matchCatalog();
    for (const [watchId, id, { state: saved, last }] of checkpoint.takeObjects()) {
      if (this.names.has(watchId)) this.runner.restore(watchId, id, saved, last);
      else checkpoint.setObject(watchId, id, undefined);
    }
  }

  /** All or nothing: it throws, and changes nothing, if the batches and their events take more than `staging` allows. */
  observe(batches: { fleet: string; batch: FixBatch; watched: FixBatch }[], nowMs: number, staging: Staging): void {
    const outbox = new Outbox(staging);
    try {
      for (const { fleet, batch, watched } of batches) {
        this.state.price(fleet, batch, staging);
        this.runner.observe(fleet, watched, nowMs, outbox, staging);
      }
    } catch (error) {
      staging.undo();
      throw error;
    }
    this.note(outbox);
  }

  /** Closes the visits of objects last seen before their fleet's cutoff. Says whether it got to the end. */
  expire(cutoffOf: (fleet: string) => number): boolean {
    const outbox = new Outbox();
    for (const fleet of this.runner.fleetNames())
      if (cutoffOf(fleet) > -Infinity) this.runner.expire(fleet, cutoffOf(fleet), outbox);
    this.note(outbox);
    return !outbox.isFull;
  }

  /** Moves the clocks on, and with `mayFire` fires the timers that are due. */
  tick(uptimeMs: number, mayFire: boolean): void {
    const outbox = new Outbox();
    this.runner.tick(uptimeMs, mayFire ? TIMERS_PER_TICK : 0, outbox);
    this.note(outbox);
  }

  /** Shows the watches the fixes that have waited under `reorder`. Says whether there were any. */
  observeDue(nowMs: number): boolean {
    if (!this.runner.reordering.isAnyDue(nowMs)) return false;
    const outbox = new Outbox();
    this.runner.observeDue(nowMs, FIXES_PER_TICK, outbox);
    this.note(outbox);
    this.release();
    return true;
  }

  /** Call before the fixes are erased from the store. */
  cut(fleet: string, cut: Cut): void {
    const [outbox, window] = [new Outbox(), windowOf(cut)];
    this.runner.cut(fleet, cut.id, window, this.state.fleets.get(fleet)?.fixBefore(cut.id, window.fromMs), outbox);
    this.note(outbox);
  }

  /** Call once the batches that were observed have been stored. */
  release(): void {
    for (const fleet of this.runner.fleetNames()) this.runner.release(fleet);
  }

  /** Says whether the object was known. */
  forget(fleet: string, id: string): boolean {
    const outbox = new Outbox();
    const wasKnown = this.runner.forget(fleet, id, outbox);
    this.note(outbox);
    return wasKnown;
  }

  matchCatalog(): void {
    const { names, runner, catalog, checkpoint } = this;
    for (const [watchId, name] of names) {
      if (catalog.watches.get(name)?.token === watchId) continue;
      for (const id of runner.idsOf(watchId)) checkpoint.setObject(watchId, id, undefined);
      runner.remove(watchId);
      names.delete(watchId);
      this.definitions.delete(watchId);
    }
    for (const [name, { definition, token: watchId }] of catalog.watches) {
      if (this.definitions.get(watchId) === definition) continue;
      if (names.has(watchId)) runner.update(watchId, definition, this.storedIds);
      else {
        runner.add(watchId, definition);
        runner.adopt(watchId, this.storedIds);
      }
      this.definitions.set(watchId, definition);
      names.set(watchId, name);
    }
  }

  /** Takes its memory off the node's count. */
  close(): void {
    for (const watchId of this.names.keys()) this.runner.remove(watchId);
    this.runner.reordering.close();
  }

  private note({ events, changed, waiting }: Outbox): void {
    const { checkpoint, runner, names } = this;
    for (const [watchId, ids] of changed)
      for (const id of ids) checkpoint.setObject(watchId, id, runner.save(watchId, id));
    for (const [fleet, ids] of waiting)
      for (const id of ids) checkpoint.setWaiting(fleet, id, runner.reordering.save(fleet, id));
    for (const [watchId, all] of events) {
      for (const records of inSends(all, mostJsonBytes))
        checkpoint.announce({ watch: names.get(watchId) as string, token: watchId, records });
    }
  }
}
