import { type AppendCounts, Moves, TrajectoryStore } from "../../indexes/trajectories/store.js";
import type { ReadFeature } from "../../ingest/features.js";
import { show, WakelineError } from "../../protocol/errors.js";
import { limits, overLimit } from "../../protocol/limits.js";
import { suggest } from "../../protocol/suggest.js";
import type { WatchDefinition } from "../../protocol/watches.js";
import type { Command } from "./commands.js";
import { EventLog } from "./events.js";
import { Layer, loadFeatures, type StoredFeatures } from "./layer.js";
import { Watch } from "./watch.js";

type CommandOf<Kind> = Extract<Command, { kind: Kind }>;

export interface Outcomes extends Record<Command["kind"], unknown> {
  ingest: AppendCounts & { events: number };
  /** Whether the watch is new. */
  putWatch: boolean;
}

/** Features that were read to be checked, so that applying their command need not read them again. */
export const alreadyRead = new WeakMap<StoredFeatures, ReadFeature[]>();

export function find<Value>(map: Map<string, Value>, kind: string, name: string): Value {
  const value = map.get(name);
  if (value) return value;
  const remedy = map.size > 0 ? suggest(name, [...map.keys()]) : "there are none yet";
  throw new WakelineError("not_found", `there is no ${kind} ${show(name)}; ${remedy}`);
}

export function checkRoom(kind: "fleets" | "layers" | "watches", map: Map<string, unknown>, name: string): void {
  if (map.size >= limits[kind] && !map.has(name)) throw overLimit(kind, `the number of ${kind}`, "delete some");
}

export function noObject(fleet: string, id: string): WakelineError {
  return new WakelineError("not_found", `the fleet ${show(fleet)} has no object ${show(id)}`);
}

/** Fleets, layers and watches as one state machine. `apply` uses no clock, no chance and no `await`. */
export class State {
  readonly fleets = new Map<string, TrajectoryStore>();
  readonly layers = new Map<string, Layer>();
  readonly watches = new Map<string, Watch>();
  readonly bookmarks = new Map<string, string>();
  readonly headFixes: number;
  private readonly moves = new Moves();
  /** What a watch sees of a layer that does not exist. */
  private readonly noLayer = new Layer();

  constructor(headFixes: number) {
    this.headFixes = headFixes;
  }

  fleet(name: string): TrajectoryStore {
    return find(this.fleets, "fleet", name);
  }

  layer(name: string): Layer {
    return find(this.layers, "layer", name);
  }

  watch(name: string): Watch {
    return find(this.watches, "watch", name);
  }

  layerOf(watch: WatchDefinition): Layer {
    return this.layers.get(watch.layer) ?? this.noLayer;
  }

  layerWith(name: string, feature: string): Layer {
    const layer = this.layer(name);
    if (layer.ids.numberOf(feature) !== undefined) return layer;
    throw new WakelineError("not_found", `the layer ${show(name)} has no feature ${show(feature)}`);
  }

  /** Whether putting a watch would make a new one. Throws if it would be refused. */
  isNewWatch({ name, definition, replace }: CommandOf<"putWatch">): boolean {
    const existing = this.watches.get(name);
    if (existing && JSON.stringify(existing.definition) === JSON.stringify(definition)) return false;
    if (existing && !replace) {
      throw new WakelineError(
        "conflict",
        `the watch ${show(name)} exists with another definition; pass replace: true to start it afresh`,
      );
    }
    checkRoom("watches", this.watches, name);
    return true;
  }

  /** What indexes may be derived from: each slice, each fleet's list of slices, and each layer's grid. */
  *immutableParts(): Generator<object> {
    for (const { slices } of this.fleets.values()) yield* [slices, ...slices];
    for (const { grid } of this.layers.values()) yield grid.snapshot();
  }

  /** A WakelineError means that the command was refused and changed nothing. Any other is a broken invariant. */
  apply(command: Command): unknown {
    switch (command.kind) {
      case "start":
        for (const { log } of this.watches.values()) log.beginEra(command.token);
        return undefined;
      case "ingest":
        return this.ingest(command);
      case "bookmark":
        return this.bookmark(command.bookmarks);
      case "eraseObject":
        return this.eraseObject(command);
      case "dropFleet":
        return this.dropFleet(command);
      case "voidObjects":
        return this.voidObjects(command);
      case "dropShard":
        for (const fleet of this.fleets.keys()) this.voidObjects({ shard: command.shard, fleet });
        return this.bookmarks.delete(command.shard);
      case "putFeatures":
        return this.putFeatures(command);
      case "endFeature":
        return this.endFeature(command);
      case "dropLayer":
        return this.layer(command.layer) && this.layers.delete(command.layer);
      case "putWatch":
        return this.putWatch(command);
      case "dropWatch":
        return this.watch(command.name) && this.watches.delete(command.name);
      case "expireFixes":
        return this.expireFixes(command);
      case "expireEvents":
        return this.watch(command.name).log.dropBefore(command.before);
    }
  }

  watchesOf(fleet: string): Watch[] {
    return [...this.watches.values()].filter(({ definition }) => definition.fleet === fleet);
  }

  private bookmark(bookmarks: Record<string, string> = {}): void {
    for (const [key, value] of Object.entries(bookmarks)) this.bookmarks.set(key, value);
  }

  private ingest({ fleet, batch, nowMs, bookmarks, shard }: CommandOf<"ingest">): Outcomes["ingest"] {
    checkRoom("fleets", this.fleets, fleet);
    const store = this.fleets.get(fleet) ?? new TrajectoryStore(this.headFixes);
    const counts = store.append(batch, this.moves, shard);
    // In a cluster it is the catalog that says which fleets there are.
    if (shard === undefined || store.ids.size > 0) this.fleets.set(fleet, store);
    let events = 0;
    // A shard's events have been published before its fixes come here.
    for (const watch of shard === undefined ? this.watchesOf(fleet) : []) {
      const before = watch.log.end;
      watch.observe(batch, this.moves, store.ids, this.layerOf(watch.definition), nowMs);
      events += watch.log.end - before;
    }
    this.bookmark(bookmarks);
    return { ...counts, events };
  }

  private eraseObject({ fleet, id }: CommandOf<"eraseObject">): void {
    const watches = this.watchesOf(fleet);
    const object = this.fleets.get(fleet)?.ids.numberOf(id);
    // Events outlive their object's fixes, and must be erasable then too.
    const hadEvents = watches.map((watch) => watch.log.erase(id)).includes(true);
    if (object !== undefined) {
      this.fleet(fleet).erase([object]);
      for (const watch of watches) watch.forget(object);
    } else if (!hadEvents && this.fleet(fleet)) throw noObject(fleet, id);
  }

  private voidObjects({ shard, fleet, id }: { shard: string; fleet: string; id?: string }): void {
    const store = this.fleets.get(fleet);
    if (id === undefined) store?.erase(store.homes.objectsOf(shard));
    else if (store?.homeOf(id) === shard) store.erase([store.ids.numberOf(id) as number]);
    if (store?.ids.size === 0) this.fleets.delete(fleet);
  }

  private putFeatures({ layer: name, features }: CommandOf<"putFeatures">): void {
    checkRoom("layers", this.layers, name);
    const layer = this.layers.get(name) ?? new Layer();
    layer.apply(layer.changesToPut(alreadyRead.get(features) ?? loadFeatures(features)));
    this.layers.set(name, layer);
  }

  private endFeature({ layer: name, id, atMs }: CommandOf<"endFeature">): void {
    const layer = this.layerWith(name, id);
    layer.apply(layer.changesToEnd(id, atMs));
  }

  private putWatch(command: CommandOf<"putWatch">): boolean {
    if (!this.isNewWatch(command)) return false;
    const { name, definition, token } = command;
    this.watches.set(name, new Watch(definition, new EventLog({ eras: [{ token, first: 0 }], end: 0 })));
    return true;
  }

  /** Its open visits are closed, so that enters and leaves still alternate if the fleet comes back. */
  private dropFleet({ fleet, nowMs }: CommandOf<"dropFleet">): void {
    this.expireFleet(fleet, Infinity, nowMs);
    this.fleets.delete(fleet);
  }

  private expireFixes({ cutoffMs, nowMs }: CommandOf<"expireFixes">): void {
    for (const fleet of this.fleets.keys()) this.expireFleet(fleet, cutoffMs, nowMs);
  }

  private expireFleet(fleet: string, cutoffMs: number, nowMs: number): void {
    const [store, watches] = [this.fleet(fleet), this.watchesOf(fleet)];
    store.expire(cutoffMs, (object, latest) => {
      for (const watch of watches) watch.expire(object, store.ids.idOf(object) as string, latest, nowMs);
    });
  }
}
