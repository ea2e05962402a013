import { inSends } from "../../connectors/kafka/sends.js";
import type { State } from "../../engine/state/state.js";
import { Staging } from "../../indexes/staging.js";
import type { FixBatch } from "../../indexes/trajectories/columns.js";
import { limits, overLimit } from "../../protocol/limits.js";
import type { NewEvent } from "../../watches/events.js";
import { type Output, Runner } from "../../watches/runner.js";
import { mostJsonBytes, type PackedEvent, packEvent } from "../announcements.js";
import type { Catalog } from "../catalog.js";
import type { Ledger } from "./ledger.js";

/** An event as a list, as JSON, and in a record. */
const EVENT_HEAP_BYTES = 400;
/** Expiry stops at this many events, and goes on in the next transaction. */
const EXPIRED_PER_TRANSACTION = 20_000;

/** What some work of a runner comes to, by the token of each watch. */
class Outbox implements Output {
  readonly events = new Map<string, PackedEvent[]>();
  readonly changed = new Map<string, Set<string>>();
  private readonly staging: Staging;
  private count = 0;

  constructor(staging: Staging = Staging.final()) {
    this.staging = staging;
  }

  get isFull(): boolean {
    return this.count >= EXPIRED_PER_TRANSACTION;
  }

  emit(token: string, id: string, event: NewEvent): void {
    if (++this.count > limits.clusterEventsPerRecord && this.staging.isReversible)
      throw overLimit("clusterEventsPerRecord", "the number of events", "put fewer fixes in a record");
    this.staging.spend(0, EVENT_HEAP_BYTES);
    const packed = packEvent(id, event);
    if (!this.events.get(token)?.push(packed)) this.events.set(token, [packed]);
  }

  noteChange(token: string, id: string): void {
    this.changed.set(token, (this.changed.get(token) ?? new Set()).add(id));
  }
}

/** Runs the catalog's watches on one shard's fixes, and notes in its ledger what comes of that. */
export class Watcher {
  private readonly state: State;
  private readonly catalog: Catalog;
  private readonly ledger: Ledger;
  private readonly runner: Runner;
  /** The name of each running watch, by its token, which is its key in the runner. */
  private readonly names = new Map<string, string>();

  /** The stored fixes must have reached the ledger's progress. */
  constructor(state: State, catalog: Catalog, ledger: Ledger) {
    this.state = state;
    this.catalog = catalog;
    this.ledger = ledger;
    this.runner = new Runner(state, state.usage.events);
    this.matchCatalog();
    for (const [token, id, { state: saved, last }] of ledger.takeObjects()) {
      if (this.names.has(token)) this.runner.restore(token, id, saved, last);
      else ledger.setObject(token, id, undefined);
    }
  }

  /** All or nothing: it throws, and changes nothing, if the batches and their events take more than `staging` allows. */
  observe(batches: { fleet: string; batch: FixBatch; watched: FixBatch }[], staging: Staging): void {
    const outbox = new Outbox(staging);
    try {
      for (const { fleet, batch, watched } of batches) {
        this.state.price(fleet, batch, staging);
        this.runner.observe(fleet, watched, outbox, staging);
      }
    } catch (error) {
      staging.undo();
      throw error;
    }
    this.note(outbox);
  }

  /** Closes the visits of objects last seen before `cutoffMs`, in one fleet or in all. Says whether it got to the end. */
  expire(cutoffMs: number, only?: string): boolean {
    const outbox = new Outbox();
    for (const fleet of only === undefined ? this.runner.fleetNames() : [only])
      this.runner.expire(fleet, cutoffMs, outbox);
    this.note(outbox);
    return !outbox.isFull;
  }

  /** Says whether the object was known. */
  forget(fleet: string, id: string): boolean {
    const outbox = new Outbox();
    const wasKnown = this.runner.forget(fleet, id, outbox);
    this.note(outbox);
    return wasKnown;
  }

  matchCatalog(): void {
    const { names, runner, catalog, ledger } = this;
    for (const [token, name] of names) {
      if (catalog.watches.get(name)?.token === token) continue;
      for (const id of runner.idsOf(token)) ledger.setObject(token, id, undefined);
      runner.remove(token);
      names.delete(token);
    }
    for (const [name, { definition, token }] of catalog.watches) {
      if (names.has(token)) continue;
      runner.add(token, definition);
      names.set(token, name);
    }
  }

  /** Takes its memory off the node's count. */
  close(): void {
    for (const token of this.names.keys()) this.runner.remove(token);
  }

  private note({ events, changed }: Outbox): void {
    const { ledger, runner, names } = this;
    for (const [token, ids] of changed) for (const id of ids) ledger.setObject(token, id, runner.save(token, id));
    for (const [token, all] of events) {
      for (const records of inSends(all, mostJsonBytes))
        ledger.announce({ watch: names.get(token) as string, token, records });
    }
  }
}
