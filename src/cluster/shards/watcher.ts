import type { NewEvent } from "../../engine/state/events.js";
import type { State } from "../../engine/state/state.js";
import { type EventSink, Watch } from "../../engine/state/watch.js";
import type { FixBatch } from "../../indexes/trajectories/columns.js";
import { Moves } from "../../indexes/trajectories/store.js";
import { inSends } from "../../ingest/kafka/sends.js";
import type { Catalog } from "../catalog.js";
import type { PackedEvent } from "../events.js";
import type { Ledger } from "./ledger.js";
import { lastOf, Sightings } from "./sightings.js";

class Outbox implements EventSink {
  readonly bytes = 0;
  readonly events: PackedEvent[] = [];

  append(id: string, { feature, flags, timeMs, x, y, sinceMs }: NewEvent): void {
    this.events.push([id, feature, flags, timeMs, x, y, sinceMs]);
  }
}

/** The most that an event's JSON can take: an escape is six bytes. */
const mostBytes = ([id, feature]: PackedEvent): number => 6 * (id.length + feature.length) + 100;

interface Running {
  name: string;
  watch: Watch<Outbox>;
  sightings: Sightings;
}

/** Runs the catalog's watches on one shard's fixes, and notes in its ledger what comes of that. */
export class Watcher {
  private readonly state: State;
  private readonly catalog: Catalog;
  private readonly ledger: Ledger;
  /** By token. */
  private readonly running = new Map<string, Running>();
  /** By fleet, for those that have a running watch. */
  private readonly sightings = new Map<string, Sightings>();
  private readonly moves = new Moves();

  /** The stored fixes must have reached the ledger's progress. */
  constructor(state: State, catalog: Catalog, ledger: Ledger) {
    this.state = state;
    this.catalog = catalog;
    this.ledger = ledger;
    this.matchCatalog();
    for (const [token, id, { open, last }] of ledger.visits.splice(0)) {
      const running = this.running.get(token);
      if (running) running.watch.restore(running.sightings.numberOf(id, last), open);
      else ledger.setVisits(token, id, undefined);
    }
  }

  observe(fleet: string, batch: FixBatch): void {
    const sightings = this.sightings.get(fleet);
    if (!sightings) return;
    sightings.note(batch, this.moves);
    for (const { watch } of this.runningOn(sightings))
      watch.observe(batch, this.moves, sightings.ids, this.state.layerOf(watch.definition), 0);
  }

  /** Closes the visits of objects last seen before `cutoffMs`, in one fleet or in all. */
  expire(cutoffMs: number, only?: string): void {
    for (const [fleet, sightings] of this.sightings) {
      const { ids, latest } = sightings;
      const watches = (only ?? fleet) === fleet ? this.runningOn(sightings) : [];
      for (let object = 0; watches.length > 0 && object < ids.span; object++) {
        const id = latest.timeMs[object] < cutoffMs ? ids.idOf(object) : undefined;
        if (id === undefined) continue;
        for (const { watch } of watches) watch.expire(object, id, latest, 0);
        sightings.forget(object);
      }
    }
  }

  /** Says whether the object was known. */
  forget(fleet: string, id: string): boolean {
    const sightings = this.sightings.get(fleet);
    const object = sightings?.ids.numberOf(id);
    if (!sightings || object === undefined) return false;
    for (const { watch } of this.runningOn(sightings)) watch.forget(object);
    sightings.forget(object);
    return true;
  }

  /** Hands the events so far to the ledger. */
  flush(): void {
    for (const [token, { name, watch }] of this.running) {
      for (const events of inSends(watch.log.events.splice(0), mostBytes))
        this.ledger.announce({ watch: name, token, events });
    }
  }

  matchCatalog(): void {
    const { running, catalog, state, ledger } = this;
    for (const [token, { name, watch, sightings }] of running) {
      if (catalog.watches.get(name)?.token === token) continue;
      for (let object = 0; object < sightings.ids.span; object++) watch.forget(object);
      running.delete(token);
      if (this.runningOn(sightings).length === 0) this.sightings.delete(watch.definition.fleet);
    }
    for (const [name, { definition, token }] of catalog.watches) {
      if (running.has(token)) continue;
      const { fleet } = definition;
      const sightings = this.sightings.get(fleet) ?? new Sightings(() => state.fleets.get(fleet));
      const watch = new Watch(definition, new Outbox());
      watch.onChange = (object, open) => {
        const visits = open.length > 0 ? { open, last: lastOf(sightings.latest, object) } : undefined;
        ledger.setVisits(token, sightings.ids.idOf(object) as string, visits);
      };
      this.sightings.set(fleet, sightings);
      running.set(token, { name, watch, sightings });
    }
  }

  private runningOn(sightings: Sightings): Running[] {
    return [...this.running.values()].filter((running) => running.sightings === sightings);
  }
}
