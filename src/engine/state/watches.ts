import type { Tally } from "../../indexes/footprint.js";
import { Staging } from "../../indexes/staging.js";
import type { FixBatch } from "../../indexes/trajectories/columns.js";
import { show, WakelineError } from "../../protocol/errors.js";
import { isSameWatch, type WatchDefinition } from "../../protocol/watches.js";
import type { Surroundings } from "../../watches/detector.js";
import type { Output } from "../../watches/effects.js";
import type { EventLog, StagedEvents } from "../../watches/event-log.js";
import { definitionFootprint, fleetsOf, Runner } from "../../watches/runner.js";
import { find } from "./names.js";

export interface Watch {
  readonly name: string;
  definition: WatchDefinition;
  readonly log: EventLog;
}

const fleetOfOthers = ({ fleet, near }: WatchDefinition): string | undefined => near && (near.fleet ?? fleet);

/** The watches of a database, each with its log of events. Only `State` changes them. */
export class Watches {
  readonly byName = new Map<string, Watch>();
  readonly runner: Runner;
  /** Hears of each watch that is new, has new events, or is gone. */
  onChange: ((name: string) => void) | undefined;
  private readonly byFleet = new Map<string, Set<Watch>>();
  private readonly tally: Tally;

  constructor(surroundings: Surroundings, tally: Tally) {
    this.runner = new Runner(surroundings, tally);
    this.tally = tally;
  }

  get(name: string): Watch {
    return find(this.byName, "watch", name);
  }

  of(fleet: string): Watch[] {
    return [...(this.byFleet.get(fleet) ?? [])];
  }

  /** Whether putting a watch would make a new one. Throws if it would be refused. */
  isNew(name: string, definition: WatchDefinition, replace: boolean, staging: Staging): boolean {
    const existing = this.byName.get(name);
    if (existing && isSameWatch(existing.definition, definition)) return false;
    if (existing && !replace) {
      throw new WakelineError(
        "conflict",
        `the watch ${show(name)} exists with another definition; pass replace: true to start it afresh`,
      );
    }
    if (!existing) staging.checkCount("watches", this.byName.size + 1, "the number of watches", "delete some");
    staging.spend(0, definitionFootprint(definition).heapBytes);
    return true;
  }

  /** Takes the place of any watch of its name. */
  add(watch: Watch): void {
    const { name, definition, log } = watch;
    if (this.byName.has(name)) this.remove(name);
    this.byName.set(name, watch);
    for (const fleet of fleetsOf(definition))
      this.byFleet.set(fleet, (this.byFleet.get(fleet) ?? new Set()).add(watch));
    this.runner.add(name, definition);
    this.tally.count(log);
    this.onChange?.(name);
  }

  update(name: string, definition: WatchDefinition, storedIds: (fleet: string) => Iterable<string>): void {
    this.get(name).definition = definition;
    this.runner.update(name, definition, storedIds);
  }

  /** Gives the number of events. */
  tick(uptimeMs: number, most: number, nowMs: number): number {
    return this.stageEvents(nowMs, Staging.final(), (output) => this.runner.tick(uptimeMs, most, output))();
  }

  /** Shows the watches the fixes that have waited under `reorder`. Gives the number of events. */
  observeDue({ uptimeMs, nowMs, most }: Record<"uptimeMs" | "nowMs" | "most", number>): number {
    const { runner } = this;
    runner.advanceTo(uptimeMs, Staging.final());
    const publish = this.stageEvents(nowMs, Staging.final(), (output) => runner.observeDue(nowMs, most, output));
    for (const fleet of runner.fleetNames()) runner.release(fleet);
    return publish();
  }

  remove(name: string): void {
    const watch = this.get(name);
    this.byName.delete(name);
    for (const fleet of fleetsOf(watch.definition)) {
      const others = this.byFleet.get(fleet);
      if (others?.delete(watch) && others.size === 0) this.byFleet.delete(fleet);
    }
    this.runner.remove(name);
    this.tally.drop(watch.log);
    this.onChange?.(name);
  }

  /** Stages the events that `work` gives. Gives the function that publishes them, and says how many they are. */
  stageEvents(nowMs: number, staging: Staging, work: (output: Output) => void): () => number {
    const staged = new Map<string, StagedEvents>();
    let count = 0;
    const begin = (name: string): StagedEvents => {
      const { log } = this.get(name);
      staging.onUndo(() => this.tally.count(log));
      const events = log.stage(staging);
      staged.set(name, events);
      return events;
    };
    work({
      emit(name, id, event) {
        (staged.get(name) ?? begin(name)).append(id, event, nowMs);
        count++;
      },
    });
    return () => {
      for (const [name, events] of staged) {
        events.publish();
        this.tally.count(this.get(name).log);
        this.onChange?.(name);
      }
      return count;
    };
  }

  stageBatch(fleet: string, batch: FixBatch, nowMs: number, staging: Staging): () => number {
    if (!this.byFleet.has(fleet)) return () => 0;
    return this.stageEvents(nowMs, staging, (output) => this.runner.observe(fleet, batch, nowMs, output, staging));
  }

  expireObjects(fleet: string, cutoffMs: number, nowMs: number): void {
    this.stageEvents(nowMs, Staging.final(), (output) => this.runner.expire(fleet, cutoffMs, output))();
  }

  expireEvents(name: string, before: number): void {
    const { log } = this.get(name);
    log.dropBefore(before);
    this.tally.count(log);
  }

  /** Events outlive their object's fixes and even its fleet, and must be erasable then too. */
  haveEventsOf(fleet: string, id: string): boolean {
    return this.of(fleet).some(
      ({ definition, log }) =>
        (definition.fleet === fleet && log.has(id)) || (fleetOfOthers(definition) === fleet && log.hasOther(id)),
    );
  }

  eraseObject(fleet: string, id: string): void {
    this.runner.forget(fleet, id, { emit() {} });
    for (const { name, definition, log } of this.of(fleet)) {
      if (definition.fleet === fleet) log.erase(id);
      if (fleetOfOthers(definition) === fleet) log.eraseOther(id);
      this.tally.count(log);
      this.onChange?.(name);
    }
  }
}
