import type { Erasure } from "../../archive/erase.js";
import { type Footprint, Tally } from "../../indexes/footprint.js";
import { type Allowance, Staging } from "../../indexes/staging.js";
import type { FixBatch } from "../../indexes/trajectories/columns.js";
import { adopt } from "../../indexes/trajectories/extracts.js";
import type { StoredFix } from "../../indexes/trajectories/newest.js";
import { TrajectoryStore } from "../../indexes/trajectories/store.js";
import { NO_REFUSALS, type Refusals } from "../../ingest/screen.js";
import type { FleetSettings } from "../../protocol/fleets.js";
import { patchedWatch } from "../../protocol/watches.js";
import type { Position, Surroundings } from "../../watches/detector.js";
import { EventLog } from "../../watches/event-log.js";
import { definitionFootprint } from "../../watches/runner.js";
import { Amender, hasRules, patchedCopy } from "./amend.js";
import type { Change, ChangeOf } from "./commands.js";
import { archiveErasureOf, disownErasures, expireFixes, stageCut, stageErasure, voidObjects } from "./erasures.js";
import type { Layer } from "./layer.js";
import { Layers } from "./layers.js";
import { Lineage } from "./lineage.js";
import { find } from "./names.js";
import type { Outcomes, Publish } from "./outcomes.js";
import { type StoredSink, sinkAfterPut } from "./sinks.js";
import type { VersionChange } from "./versions.js";
import { Watches } from "./watches.js";

/**
 * Fleets, layers and watches as one state machine, which uses no clock, no chance and no `await`. A change is first
 * staged, which settles whether it is let in, and then, once it is in the log, published.
 */
export class State implements Surroundings, Footprint {
  /** The memory that is taken, by kind. */
  readonly usage = { fixes: new Tally(), fences: new Tally(), events: new Tally() };
  readonly watches = new Watches(this, this.usage.events);
  readonly lineage = new Lineage();
  /** The archive that was last written to, and so must exist. */
  archiveUrl: string | undefined;
  /** The erasures that the archive has yet to carry out, oldest first. */
  readonly archiveErasures: Erasure[] = [];
  readonly headFixes: number;
  /** Hears of each fleet whose slices have changed. */
  onResliced: ((fleet: string) => void) | undefined;
  onSinksChanged: (() => void) | undefined;
  private readonly sinksByName = new Map<string, StoredSink>();
  private readonly stores = new Map<string, TrajectoryStore>();
  private readonly settingsByFleet = new Map<string, FleetSettings>();
  /** By fleet, while writes to it are staged. */
  private readonly amenders = new Map<string, Amender>();
  private readonly layerSet = new Layers(this.usage.fences);
  private readonly marks = new Map<string, string>();
  /** By fleet: at least the number of objects that its staged writes add. */
  private readonly stagedObjects = new Map<string, number>();
  /** What a write sees of a fleet that does not exist. */
  private readonly noFleet = new TrajectoryStore(1);

  constructor(headFixes: number) {
    this.headFixes = headFixes;
  }

  get fleets(): ReadonlyMap<string, TrajectoryStore> {
    return this.stores;
  }

  get fleetSettings(): ReadonlyMap<string, FleetSettings> {
    return this.settingsByFleet;
  }

  get layers(): ReadonlyMap<string, Layer> {
    return this.layerSet.published;
  }

  get sinks(): ReadonlyMap<string, StoredSink> {
    return this.sinksByName;
  }

  get bookmarks(): ReadonlyMap<string, string> {
    return this.marks;
  }

  get hasData(): boolean {
    return this.fleets.size + this.layers.size + this.watches.byName.size > 0;
  }

  get bytes(): number {
    return this.usage.fixes.bytes + this.usage.fences.bytes + this.usage.events.bytes;
  }

  get heapBytes(): number {
    return this.usage.fixes.heapBytes + this.usage.fences.heapBytes + this.usage.events.heapBytes;
  }

  fleet(name: string): TrajectoryStore {
    return find(this.stores, "fleet", name);
  }

  layer(name: string): Layer {
    return this.layerSet.get(name);
  }

  fences(name: string): Layer {
    return this.layerSet.asStaged(name);
  }

  versionChanges(command: ChangeOf<"putFeatures" | "endFeature" | "expireFeatures">): VersionChange[] {
    return this.layerSet.versionChanges(command);
  }

  newestFix(fleet: string, id: string): Position | undefined {
    const store = this.stores.get(fleet);
    const object = store?.ids.numberOf(id);
    if (!store || object === undefined) return undefined;
    return [store.latest.timeMs[object], store.latest.lonE7[object], store.latest.latE7[object]];
  }

  newestStored(fleet: string, id: string): StoredFix | undefined {
    const store = this.stores.get(fleet);
    const object = store?.ids.numberOf(id);
    return object === undefined ? undefined : store?.newest.of(object);
  }

  reorderMs(fleet: string): number {
    return this.settingsByFleet.get(fleet)?.reorder ?? 0;
  }

  /** Charges `staging` what storing a batch will take. Gives at least the number of objects that it adds. */
  price(fleet: string, batch: FixBatch, staging: Staging): number {
    const store = this.stores.get(fleet);
    if (!store) staging.spend(0, this.noFleet.heapBytes);
    return (store ?? this.noFleet).price(batch, staging, this.stagedObjects.get(fleet) ?? 0);
  }

  /** What indexes may be derived from: each slice, each fleet's list of slices, and each layer's grid. */
  *immutableParts(): Generator<object> {
    for (const { slices } of this.stores.values()) yield* [slices, ...slices];
    for (const { publishedGrid } of this.layers.values()) yield publishedGrid;
  }

  /** For a change that is decided already. With an `allowance`, one that goes past it is refused and changes nothing. */
  apply<C extends Change>(change: C, allowance?: Allowance): Outcomes[C["kind"]] {
    return this.stage(change, Staging.final(allowance))() as Outcomes[C["kind"]];
  }

  /**
   * Throws if the change is refused; `staging` then undoes what has been done. Only writes of fixes and features do
   * their work here, and may follow each other before the first is published. The others are only checked.
   */
  stage(change: Change, staging: Staging): Publish {
    const [publish, erasure] = [this.stageKind(change, staging), archiveErasureOf(change)];
    return erasure ? () => this.archiveErasures.push(erasure) && publish() : publish;
  }

  private stageKind(change: Change, staging: Staging): Publish {
    const { watches } = this;
    switch (change.kind) {
      case "start":
        return () => {
          for (const { log } of watches.byName.values()) log.beginEra(change.token);
          if (change.lead) this.lineage.beginRun(change.lead.database, change.lead.term, change.token);
        };
      case "ingest":
        return this.stageFixes(change, staging);
      case "putFleet":
        return this.stageSettings(change, staging);
      case "restoreSettings":
        return () =>
          change.settings
            ? this.settingsByFleet.set(change.fleet, change.settings)
            : this.settingsByFleet.delete(change.fleet);
      case "setProps": {
        const { fleet, id, props, nowMs } = change;
        return this.stageFixes(
          { kind: "ingest", fleet, batch: patchedCopy(fleet, this.fleet(fleet), id, props), nowMs },
          staging,
        );
      }
      case "bookmark":
        return () => this.bookmark(change.bookmarks);
      case "eraseObject":
        return stageErasure(this, change);
      case "deleteFixes": {
        const cut = stageCut(this, change);
        return () => {
          cut();
          this.bookmark(change.bookmarks);
          if (change.shard !== undefined) this.dropIfEmpty(change.fleet);
        };
      }
      case "observeDue":
        return () => watches.observeDue(change);
      case "dropFleet":
        this.fleet(change.fleet);
        // Its open visits are closed, so that enters and leaves still alternate if the fleet comes back.
        return () => {
          watches.expireObjects(change.fleet, Infinity, change.nowMs);
          this.dropStore(change.fleet);
          this.settingsByFleet.delete(change.fleet);
        };
      case "voidObjects":
        return () => this.voidObjects(change);
      case "archiveBegun":
        return () => {
          this.archiveUrl = change.url;
        };
      case "archiveErased":
        return () => void this.archiveErasures.splice(0, change.count);
      case "adoptShard":
        return () => this.adoptShard(change);
      case "dropShard":
        return () => {
          for (const fleet of this.stores.keys()) this.voidObjects({ shard: change.shard, fleet });
          for (const key of [change.shard, ...(change.bookmarks ?? [])]) this.marks.delete(key);
          disownErasures(this.archiveErasures, change.shard);
        };
      case "putFeatures":
      case "endFeature":
      case "expireFeatures":
        return this.layerSet.stageVersions(change.layer, this.versionChanges(change), staging);
      case "changeVersions":
        return this.layerSet.stageVersions(change.layer, change.changes, staging);
      case "dropLayer":
        return this.layerSet.stageDrop(change.layer);
      case "putWatch": {
        const { name, definition, replace, token } = change;
        const isNew = watches.isNew(name, definition, replace, staging);
        return () => {
          if (!isNew) return false;
          watches.add({ name, definition, log: new EventLog({ eras: [{ token, first: 0 }], end: 0 }) });
          watches.runner.adopt(name, this.storedIds);
          return true;
        };
      }
      case "updateWatch": {
        const definition = patchedWatch(watches.get(change.name).definition, JSON.parse(change.patch));
        staging.spend(0, definitionFootprint(definition).heapBytes);
        return () => watches.update(change.name, definition, this.storedIds);
      }
      case "redefineWatch":
        return () => watches.update(change.name, change.definition, () => []);
      case "tick":
        return () => watches.tick(change.uptimeMs, change.most, change.nowMs);
      case "dropWatch":
        watches.get(change.name);
        return () => watches.remove(change.name);
      case "putSink": {
        const sink = sinkAfterPut(this.sinks, watches, change, staging);
        return () => this.setSink(change.name, sink);
      }
      case "sinkProgress":
        return () => {
          const sink = this.sinks.get(change.name);
          if (sink?.token === change.token) this.sinksByName.set(change.name, { ...sink, cursor: change.cursor });
        };
      case "dropSink":
        find(this.sinks, "sink", change.name);
        return () => this.setSink(change.name, undefined);
      case "restoreSink":
        return () => this.setSink(change.name, change.sink);
      case "expireFixes":
        return () => expireFixes(this, change);
      case "expireEvents": {
        const before = watches.get(change.name).log.positionOf(change.before);
        return () => watches.expireEvents(change.name, before);
      }
      case "restoreFleet":
        return () => this.addStore(change.fleet, change.store);
      case "restoreLayer":
        return () => this.layerSet.add(change.layer, change.content);
      case "restoreWatch":
        return () => {
          watches.add(change.watch);
          if (change.objects) watches.runner.adopt(change.watch.name, this.storedIds);
          for (const [id, saved] of change.objects ?? []) watches.runner.restore(change.watch.name, id, saved);
        };
      case "addEvents":
        return watches.stageEvents(change.loggedMs, staging, (output) => {
          for (const [id, event] of change.events) output.emit(change.name, id, event);
        });
      case "eraseEvents":
        return () => watches.eraseObject(change.fleet, change.id);
    }
  }

  private readonly storedIds = (fleet: string): string[] =>
    this.stores
      .get(fleet)
      ?.ids.list()
      .filter((id) => id !== undefined) ?? [];

  /** Says whether the name is new. */
  private setSink(name: string, sink: StoredSink | undefined): boolean {
    const before = this.sinks.get(name);
    if (sink) this.sinksByName.set(name, sink);
    else this.sinksByName.delete(name);
    if (before?.definition !== sink?.definition) this.onSinksChanged?.();
    return !before;
  }

  private bookmark(bookmarks: Record<string, string> = {}): void {
    for (const [key, value] of Object.entries(bookmarks)) this.marks.set(key, value);
  }

  private stageFixes(change: ChangeOf<"ingest">, staging: Staging): Publish<Outcomes["ingest"]> {
    const { fleet, nowMs, bookmarks, shard } = change;
    // A shard has applied the rules already, as they held at the offsets of its fixes.
    const isRuled = shard === undefined && hasRules(this.settingsByFleet.get(fleet));
    const { batch, refusals } = isRuled
      ? this.amended(fleet, change.batch, staging)
      : { batch: change.batch, refusals: NO_REFUSALS };
    const { stores, stagedObjects } = this;
    const before = stagedObjects.get(fleet);
    if (!stores.has(fleet) && before === undefined)
      staging.checkCount("fleets", stores.size + stagedObjects.size + 1, "the number of fleets", "delete some");
    stagedObjects.set(fleet, (before ?? 0) + this.price(fleet, batch, staging));
    staging.onUndo(() => (before === undefined ? stagedObjects.delete(fleet) : stagedObjects.set(fleet, before)));
    this.watches.runner.advanceTo(change.uptimeMs ?? 0, staging);
    // A shard's events have been published before its fixes come here.
    const publishEvents = shard === undefined ? this.watches.stageBatch(fleet, batch, nowMs, staging) : () => 0;
    return () => {
      stagedObjects.delete(fleet);
      this.amenders.delete(fleet);
      const store = stores.get(fleet) ?? this.addStore(fleet, new TrajectoryStore(this.headFixes));
      const counts = store.append(batch, shard);
      if (shard !== undefined) this.dropIfEmpty(fleet);
      this.bookmark(bookmarks);
      this.watches.runner.release(fleet);
      return { ...counts, refusals, events: publishEvents() };
    };
  }

  private amended(fleet: string, batch: FixBatch, staging: Staging): { batch: FixBatch; refusals: Refusals } {
    if (!this.amenders.has(fleet)) {
      this.amenders.set(fleet, new Amender("time"));
      staging.onUndo(() => this.amenders.delete(fleet));
    }
    return (this.amenders.get(fleet) as Amender).amend(
      batch,
      this.settingsByFleet.get(fleet) ?? {},
      this.stores.get(fleet),
      staging,
    );
  }

  private stageSettings({ fleet, settings }: ChangeOf<"putFleet">, staging: Staging): Publish<boolean> {
    const isNew = !this.stores.has(fleet);
    if (isNew) staging.checkCount("fleets", this.stores.size + 1, "the number of fleets", "delete some");
    return () => {
      if (isNew) this.addStore(fleet, new TrajectoryStore(this.headFixes));
      this.settingsByFleet.set(fleet, settings);
      return isNew;
    };
  }

  private adoptShard({ shard, url, fleets, bookmarks, guard }: ChangeOf<"adoptShard">): void {
    for (const { fleet, extracts, jumps } of fleets) {
      const store = this.stores.get(fleet) ?? this.addStore(fleet, new TrajectoryStore(this.headFixes));
      for (const [id, places] of jumps) store.jumps.set(id, places);
      adopt(store, extracts, shard, { url, isDone: true });
    }
    this.bookmark(bookmarks);
    this.marks.delete(guard);
  }

  private voidObjects(change: { shard: string; fleet: string; id?: string }): void {
    voidObjects(this.stores.get(change.fleet), change);
    this.dropIfEmpty(change.fleet);
  }

  /** In a cluster it is the catalog that says which fleets there are. */
  private dropIfEmpty(fleet: string): void {
    if (this.stores.get(fleet)?.ids.size === 0) this.dropStore(fleet);
  }

  private addStore(name: string, store: TrajectoryStore): TrajectoryStore {
    this.stores.set(name, store);
    store.onChange = (isResliced) => {
      this.usage.fixes.count(store);
      if (isResliced) this.onResliced?.(name);
    };
    this.usage.fixes.count(store);
    return store;
  }

  private dropStore(name: string): void {
    const store = this.fleet(name);
    store.onChange = undefined;
    this.usage.fixes.drop(store);
    this.stores.delete(name);
  }
}
