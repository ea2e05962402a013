import type { KafkaMessage, Message } from "kafkajs";
import { isFault } from "../connectors/kafka/faults.js";
import { Producer } from "../connectors/kafka/producer.js";
import { pause, SerialQueue } from "../connectors/retries.js";
import { inParts } from "../engine/state/layer.js";
import type { SinkProgress, StoredSink } from "../engine/state/sinks.js";
import type { VersionChange } from "../engine/state/versions.js";
import type { FixRules, FleetSettings } from "../protocol/fleets.js";
import { limits, overLimit } from "../protocol/limits.js";
import type { WatchDefinition } from "../protocol/watches.js";
import type { Away } from "./assignment.js";
import type { NodeContext } from "./context.js";
import { Follower } from "./kafka/follower.js";
import { type Entries, keyOf, pathOf, Table } from "./kafka/table.js";
import { unavailable } from "./waiting.js";

export interface StoredWatch {
  definition: WatchDefinition;
  /** Tells it from earlier watches of its name. */
  token: string;
}

/** The fixes of an object, or without `id` of a whole fleet, are void up to an offset in each partition. */
export interface Erasure {
  token: string;
  topic: string;
  fleet: string;
  id?: string;
  ends: number[];
}

export interface StoredFleetSettings {
  settings: FleetSettings;
  /** The last changes to its rules, oldest first, each with the offsets of a topic from which it holds. */
  changes: { id: string; rules: FixRules; topic: string; ends: number[] }[];
}

/** Kafka had deleted records of a shard before its owner read them. They may have held fixes of some fleets, up to a time. */
export interface Gap {
  fleets: string[];
  untilMs: number;
}

/** One change to the catalog, which takes effect whole or not at all. */
export class Edit {
  readonly entries: Entries = new Map();

  set(path: string[], value: unknown): void {
    this.entries.set(keyOf(...path), JSON.stringify(value));
  }

  delete(path: string[]): void {
    this.entries.set(keyOf(...path), undefined);
  }

  changeVersions(layer: string, changes: VersionChange[]): void {
    for (const { id, fromMs, version } of changes)
      this.entries.set(keyOf("version", layer, id, String(fromMs)), version && `${version.toMs} ${version.json}`);
  }
}

/** Long enough for the largest layer. No reader waits for it, and the next writer cuts it short. */
const TRANSACTION_TIMEOUT_MS = 300_000;
const LONGEST_BACKOFF_MS = 1000;

/** What every node knows: the layers, the watches, the sinks, which fleets there are, and what has been erased. */
export class Catalog {
  /** Tells this cluster from any other. */
  identity: string | undefined;
  /** The topic of each fleet. */
  readonly fleets = new Map<string, string>();
  readonly watches = new Map<string, StoredWatch>();
  readonly settings = new Map<string, StoredFleetSettings>();
  readonly erasures = new Map<string, Erasure>();
  /** By shard: what its owner lacks. */
  readonly gaps = new Map<string, Gap>();
  /** By fleet: the objects that are in several partitions. An undefined id stands for all, when there are too many to list. */
  readonly splits = new Map<string, Set<string | undefined>>();
  /** By address: the nodes that have stopped, and may be back soon. */
  readonly away = new Map<string, Away>();
  /** By URL: the archives that have been written to. */
  readonly archives = new Map<string, object>();
  /** Grows with every change to `erasures`. */
  erasureCount = 0;
  onChange: (() => void) | undefined;
  readonly follower: Follower;
  private readonly node: NodeContext;
  private readonly sinks = new Map<string, StoredSink>();
  private readonly sinkProgress = new Map<string, SinkProgress & { token: string }>();
  private readonly table = new Table();
  private readonly queue = new SerialQueue();
  private producer: Producer | undefined;

  constructor(node: NodeContext) {
    this.node = node;
    // A change is acknowledged only once it has been read back, so it is before the stable end by then.
    this.follower = new Follower(node, {
      topic: node.topics.catalog,
      end: "stable",
      isAtomic: true,
      apply: (messages) => this.apply(messages),
    });
  }

  /**
   * Writes what `draft` makes of the catalog as it stands. All nodes write under one transactional id, so if another
   * gets in between, Kafka refuses this one and it drafts again.
   */
  change<Outcome>(draft: (edit: Edit) => Outcome | Promise<Outcome>): Promise<Outcome> {
    const { stop } = this.node;
    return this.queue.run(async () => {
      const deadlineMs = performance.now() + limits.clusterWaitMs;
      for (let backoffMs = 20; ; backoffMs = Math.min(LONGEST_BACKOFF_MS, 2 * backoffMs)) {
        try {
          return await this.tryChange(draft);
        } catch (error) {
          if (!isFault(error)) throw error;
          const isUncertain = this.producer?.mayHaveCommitted;
          this.close();
          if (isUncertain || stop.aborted || performance.now() > deadlineMs)
            throw unavailable(`${error.message}; the change may or may not have taken effect`);
          await pause(Math.random() * backoffMs, stop);
        }
      }
    });
  }

  /**
   * Writes a small entry that no two nodes write differently, and that bears on no other. It needs no transaction, and so cuts no change short.
   * Resolves once it has been read back.
   */
  async note(
    path: string[],
    value: object,
    produce: (topic: string, records: Message[]) => Promise<Map<number, number>>,
  ): Promise<void> {
    const edit = new Edit();
    edit.set(path, value);
    const ends = await produce(this.node.topics.catalog, this.table.encode(edit.entries, 0));
    await this.follower.reach(ends.get(0) as number);
  }

  isSplit(fleet: string, id: string): boolean {
    const ids = this.splits.get(fleet);
    return ids !== undefined && (ids.has(id) || ids.has(undefined));
  }

  /** Enters a fleet that is new. */
  addFleet(edit: Edit, fleet: string, topic: string): void {
    if (this.fleets.size >= limits.fleets) throw overLimit("fleets", "the number of fleets", "delete some");
    edit.set(["fleet", fleet], topic);
  }

  close(): void {
    this.producer?.close();
    this.producer = undefined;
  }

  private async tryChange<Outcome>(draft: (edit: Edit) => Outcome | Promise<Outcome>): Promise<Outcome> {
    const { kafka, topics } = this.node;
    const producer =
      this.producer ?? new Producer(kafka, { transaction: { id: topics.catalog, timeoutMs: TRANSACTION_TIMEOUT_MS } });
    if (!this.producer) {
      this.producer = producer;
      await producer.takeOver();
    }
    await this.follower.catchUp();
    const edit = new Edit();
    const outcome = await draft(edit);
    if (edit.entries.size === 0) return outcome;
    const stored = await producer.send(topics.catalog, this.table.encode(edit.entries, 0));
    await producer.commit();
    await this.follower.reach(stored[stored.length - 1].offset + 1);
    return outcome;
  }

  private apply(messages: KafkaMessage[]): void {
    const { state } = this.node.engine;
    const changes = new Map<string, VersionChange[]>();
    const put = <Value>(map: Map<string, Value>, key: string, text: string | undefined): unknown =>
      text === undefined ? map.delete(key) : map.set(key, JSON.parse(text));
    this.table.gather(messages);
    for (const [key, text] of this.table.drain()) {
      const [kind, name, id, from] = pathOf(key);
      if (kind === "identity") this.identity = text;
      else if (kind === "fleet") put(this.fleets, name, text);
      else if (kind === "watch") put(this.watches, name, text);
      else if (kind === "away") put(this.away, name, text);
      else if (kind === "archive") put(this.archives, name, text);
      else if (kind === "gap") put(this.gaps, name, text);
      else if (kind === "sink" || kind === "sink progress") {
        put<object>(kind === "sink" ? this.sinks : this.sinkProgress, name, text);
        const [sink, progress] = [this.sinks.get(name), this.sinkProgress.get(name)];
        state.apply({
          kind: "restoreSink",
          name,
          sink: sink && (progress?.token === sink.token ? { ...sink, ...progress } : sink),
        });
      } else if (kind === "settings") {
        put(this.settings, name, text);
        state.apply({ kind: "restoreSettings", fleet: name, settings: this.settings.get(name)?.settings });
      } else if (kind === "split") {
        const ids = this.splits.get(name) ?? new Set();
        if (text === undefined) ids.delete(id);
        else ids.add(id);
        if (ids.size > 0) this.splits.set(name, ids);
        else this.splits.delete(name);
      } else if (kind === "erasure") {
        put(this.erasures, key, text);
        this.erasureCount++;
      } else if (kind === "layer") {
        if (text !== undefined) state.apply({ kind: "changeVersions", layer: name, changes: [] });
        else if (state.layers.has(name)) state.apply({ kind: "dropLayer", layer: name });
      } else if (kind === "version") {
        if (!changes.has(name)) changes.set(name, []);
        changes.get(name)?.push(versionChange(id, Number(from), text));
      }
    }
    for (const [layer, list] of changes) {
      if (!state.layers.has(layer)) continue;
      // A node that starts reads a whole layer at once.
      for (const part of inParts(list, ({ version }) => version?.json.length ?? 0))
        state.apply({ kind: "changeVersions", layer, changes: part });
    }
    this.onChange?.();
  }
}

function versionChange(id: string, fromMs: number, text: string | undefined): VersionChange {
  if (text === undefined) return { id, fromMs };
  const space = text.indexOf(" ");
  return { id, fromMs, version: { id, fromMs, toMs: Number(text.slice(0, space)), json: text.slice(space + 1) } };
}
