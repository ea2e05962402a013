import { EventEmitter } from "node:events";
import type { ParsedWrite, TimeRules } from "../ingest/collector.js";
import { nothingUsable, resultSoFar } from "../ingest/results.js";
import { withRefusals } from "../ingest/screen.js";
import { messageOf, WakelineError } from "../protocol/errors.js";
import { emptyResult, type IngestResult } from "../protocol/fixes.js";
import type { FleetSettings } from "../protocol/fleets.js";
import type { Operation } from "../protocol/operations.js";
import type { Capture, Journal } from "../storage/journal.js";
import { Committer } from "./committer.js";
import { Compactor } from "./compactor.js";
import type { Archiver } from "./copies/archiver.js";
import type { Backlog } from "./copies/backlog.js";
import { Role } from "./copies/role.js";
import { eventExpiries, featureExpiries } from "./expiries.js";
import { Feeds } from "./feeds.js";
import type { Followed } from "./follow.js";
import { Manager } from "./manager.js";
import { Memory } from "./memory.js";
import { RecentFixes } from "./recent-fixes.js";
import { type Recovered, recover } from "./recovery.js";
import { type Internals, type OpenOptions, resolveSettings, type Settings } from "./settings.js";
import { Snapshotter } from "./snapshotter.js";
import type { Command, Origin, Restoration } from "./state/commands.js";
import { reachingArchive } from "./state/erasures.js";
import type { Outcomes } from "./state/outcomes.js";
import type { SinkProgress } from "./state/sinks.js";
import type { State } from "./state/state.js";
import { Ticks } from "./ticks.js";
import { Pool } from "./workers/pool.js";

interface EngineEvents {
  write: [write: Pick<ParsedWrite, "rejections">, result: IngestResult, fleet: string];
  /** A sink has come, gone or been given another definition. */
  sinks: [];
  operation: [op: Operation];
  sync: [seconds: number];
  /** A watch has new events, or is gone. */
  watch: [name: string];
  events: [count: number, secondsSinceArrival: number];
}

/** The database: its state, the log that guards it, and the threads that read it. */
export class Engine extends EventEmitter<EngineEvents> {
  readonly settings: Settings;
  readonly state: State;
  readonly pool: Pool;
  readonly memory: Memory;
  readonly manager: Manager;
  readonly feeds: Feeds;
  readonly ticks: Ticks;
  readonly role: Role;
  readonly backlog: Backlog;
  archiver: Archiver | undefined;
  /** By token, for the sinks that this server delivers: their progress, which is stored only a moment later. */
  readonly sinkProgress = new Map<string, SinkProgress>();
  /** A cluster node learns them from Kafka, and must let no fix expire before that. */
  knowsFleetSettings: boolean;
  private readonly journal: Journal | undefined;
  private readonly committer: Committer;
  private readonly recentFixes = new RecentFixes();
  private readonly background = new Pool(1);
  private readonly compactor: Compactor;
  private readonly snapshotter: Snapshotter;
  private readonly ticker: NodeJS.Timeout;
  private wroteSinceTick = false;
  private failure: WakelineError | undefined;
  private closing: Promise<void> | undefined;

  private constructor(settings: Settings, { state, journal, backlog, isReplica }: Recovered) {
    super();
    this.settings = settings;
    this.state = state;
    this.knowsFleetSettings = !settings.isClusterNode;
    this.journal = journal;
    this.backlog = backlog;
    this.pool = new Pool(settings.workers);
    this.memory = new Memory(settings.maxMemory, state, [this.pool, this.background]);
    this.manager = new Manager(state, this.pool, this.memory, settings);
    this.feeds = new Feeds(state);
    const onReleased = (name: string): void => {
      this.feeds.notify(name);
      this.emit("watch", name);
    };
    state.watches.onChange = (name) => {
      this.role.gate?.hold(name);
      onReleased(name);
    };
    state.onSinksChanged = () => this.emit("sinks");
    this.compactor = new Compactor(state, this.background, this.memory, settings);
    this.committer = new Committer(state, journal, {
      allowanceFor: (command, staged) => this.memory.allowanceFor(command, staged),
      onSynced: (seconds) => this.emit("sync", seconds),
      onRecord: (sequence, record) => backlog.add(sequence, record),
      onApplied: (isFreeing) => this.afterChange(isFreeing),
      onFatal: (error) => this.fail(error),
    });
    this.role = new Role({ state, committer: this.committer, settings, onReleased }, isReplica);
    this.snapshotter = new Snapshotter({
      state,
      journal,
      committer: this.committer,
      compactor: this.compactor,
      settings,
      onFatal: (error) => this.fail(error),
    });
    this.ticks = new Ticks(state, settings, async (command) => {
      const [began, events] = [performance.now(), await this.committer.commit(command)];
      if (events > 0) this.emit("events", events, (performance.now() - began) / 1000);
    });
    this.ticker = setInterval(() => void this.tick(), settings.tickMs).unref();
  }

  /** `seed` is what an engine without a data directory begins with. */
  static async open(options: OpenOptions = {}, internals: Partial<Internals> = {}, seed?: Capture): Promise<Engine> {
    const settings = resolveSettings(options, internals);
    const engine = new Engine(settings, await recover(settings, seed));
    if (settings.archive) {
      const { Archiver } = await import("./copies/archiver.js");
      engine.archiver = new Archiver(settings.archive, engine.state, engine.committer, settings);
    }
    if (!engine.role.isReplica) {
      engine.ticks.start();
      // A run that is not in the log would pass for the one before it.
      const isNamed = engine.state.lineage.database !== undefined;
      await engine.role.start().catch((error) => (isNamed ? engine.fail(error) : engine.tolerate(error)));
    }
    await engine.expire();
    if (engine.failure) await engine.close();
    engine.checkAlive();
    return engine;
  }

  /** What a restart would have to replay. */
  get logBytes(): number {
    return this.journal?.logBytes ?? 0;
  }

  get lastSnapshotMs(): number {
    return this.snapshotter.lastMs;
  }

  private get isRunning(): boolean {
    return !this.closing && !this.failure;
  }

  /** Which times a fleet takes and keeps. Without one, the widest that any does. */
  timeRules(fleet?: string): TimeRules {
    const { settings, state } = this;
    const nowMs = settings.now();
    const all = fleet === undefined ? [{}, ...state.fleetSettings.values()] : [state.fleetSettings.get(fleet) ?? {}];
    const most = (key: "retain" | "maxFuture"): number =>
      all.reduce((sum: number, own: FleetSettings) => Math.max(sum, own[key] ?? settings[key] ?? Infinity), 0);
    return { nowMs, newestMs: nowMs + most("maxFuture"), oldestMs: nowMs - most("retain") };
  }

  followed(fleet: string, signal: AbortSignal): Followed {
    return {
      store: () => {
        this.checkAlive();
        return this.state.fleets.get(fleet);
      },
      recent: this.recentFixes,
      now: this.settings.now,
      run: (task, job) => this.pool.run(task, job, { signal }),
    };
  }

  checkAlive(): void {
    if (this.failure) throw this.failure;
    if (this.closing) throw closedError();
  }

  /** Resolves once the command is durable and applied, and under --sync-replicas copied. */
  commit<C extends Command>(command: C, mayReachArchive: boolean = true): Promise<Outcomes[C["kind"]]> {
    return this.role.commit(this.archiver && mayReachArchive ? reachingArchive(command) : command);
  }

  /** For what comes from elsewhere than the log. Only a snapshot makes it durable. */
  applyUnlogged(change: Restoration): Promise<void> {
    return this.committer.between(async () => {
      this.state.apply(change);
      this.afterChange(false);
    });
  }

  /** On a replica: resolves once a record of the primary's is durable and applied. */
  async copy(record: Uint8Array, sequence: number): Promise<void> {
    const outcome = await this.committer.copy(record, sequence);
    if (typeof outcome !== "object" || !outcome || !("accepted" in outcome)) return;
    this.wroteSinceTick = true;
    this.compactor.noteWrite();
  }

  /** Ends a replica's time as one. `token` names the run of the log that begins. */
  async promote(token: string): Promise<void> {
    await this.role.promote(token);
    this.ticks.start();
    this.emit("sinks");
  }

  /** With an `origin`, the write is from a stream that must move on even past a batch of nothing but bad records. */
  async write(fleet: string, write: ParsedWrite, origin?: Origin): Promise<IngestResult> {
    const { batch } = write;
    const began = performance.now();
    if (batch.count === 0 && write.errors.length > 0 && !origin) {
      this.emit("write", write, resultSoFar(write), fleet);
      throw nothingUsable(resultSoFar(write));
    }
    const { events, refusals, ...counts } = await this.commit({
      kind: "ingest",
      fleet,
      batch,
      nowMs: this.settings.now(),
      uptimeMs: this.ticks.uptime.now(),
      ...origin,
    });
    this.wroteSinceTick = true;
    this.compactor.noteWrite();
    const screened = withRefusals(write, refusals);
    const result = { ...resultSoFar(screened), ...counts };
    this.emit("write", screened, result, fleet);
    if (events > 0) this.emit("events", events, (performance.now() - began) / 1000);
    return result;
  }

  /** Counts rows that a client has rejected itself, before it sent the rest of a file. */
  countRejected(fleet: string, rejections: ParsedWrite["rejections"]): void {
    const rejected = Object.values(rejections).reduce((sum, count) => sum + count, 0);
    this.emit("write", { rejections }, { ...emptyResult(), rejected }, fleet);
  }

  /** Merges all that is worth merging, as happens anyway once writes pause. */
  async compact(): Promise<void> {
    for (const store of this.state.fleets.values()) store.seal();
    await this.compactor.compact(true);
    this.memory.reclaim(1);
  }

  /** The whole database as it stands, for a backup. */
  capture(): Promise<Capture> {
    return this.snapshotter.capture();
  }

  /** Stores the state, and drops the log before it. */
  snapshot(): Promise<void> {
    return this.snapshotter.write();
  }

  /** Drops the fixes, features and events that are too old. */
  async expire(): Promise<void> {
    if (this.role.isReplica) return;
    const { state, settings, committer, archiver } = this;
    const ofFixes = (): Command | undefined => {
      const cutoffs = Array.from(this.knowsFleetSettings ? state.fleets : [], ([fleet, store]) => {
        const { oldestMs } = this.timeRules(fleet);
        const cutoffMs = archiver?.cutoffFor(store, oldestMs) ?? oldestMs;
        return store.hasFixesBefore(cutoffMs) ? [[fleet, cutoffMs] as [string, number]] : [];
      }).flat();
      return cutoffs.length > 0 ? { kind: "expireFixes", cutoffs, nowMs: settings.now() } : undefined;
    };
    // A cluster's events are kept by Kafka, and not in a node's log.
    if (settings.isClusterNode) for (const command of eventExpiries(state, settings)) state.apply(command);
    const others = settings.isClusterNode
      ? []
      : [...featureExpiries(state, settings), ...eventExpiries(state, settings)];
    // A write that waits in the queue may bring an old fix, which the archive has not seen.
    const commits = [ofFixes() && committer.commitNext(ofFixes), ...others.map((command) => committer.commit(command))];
    await Promise.all(commits.map((commit) => commit?.catch((error) => this.tolerate(error))));
  }

  /** Finishes the writes under way, stores a snapshot of the state or of a `replacement`, and lets go of the directory. */
  close(replacement?: Capture): Promise<void> {
    this.closing ??= this.shutDown(replacement);
    return this.closing;
  }

  private async shutDown(replacement: Capture | undefined): Promise<void> {
    clearInterval(this.ticker);
    this.ticks.stop();
    this.role.gate?.storeReleased();
    const archives = this.archiver && !this.role.isReplica && !this.settings.isClusterNode && !this.failure;
    // The pass needs the log to itself, and logs that erasures are done.
    if (archives) this.role.refuse(closedError());
    if (archives) await this.archiver?.pass().catch(() => {});
    this.committer.refuse(closedError());
    await this.archiver?.close();
    await this.committer.between(async () => {}).catch(() => {});
    await this.role.gate?.close(closedError());
    this.feeds.close();
    await this.snapshotter.writing;
    if (!this.failure && (replacement || archives || this.logBytes > 0)) await this.snapshotter.write(replacement);
    this.compactor.stop();
    await Promise.all([this.pool.close(), this.background.close()]);
    await this.journal?.close();
    await this.settings.disk?.close();
  }

  private afterChange(isFreeing: boolean): void {
    this.backlog.announce();
    this.memory.noteChange(isFreeing);
    const merged = this.compactor.compact(false);
    if (this.compactor.isBehind) void this.committer.between(() => merged);
    if (isFreeing) this.snapshotter.noteFreed();
    if (this.isRunning && (this.snapshotter.isDueBySize || this.snapshotter.isDueForRoom)) void this.snapshot();
  }

  private async tick(): Promise<void> {
    const isIdle = !this.wroteSinceTick && !this.compactor.isBehind;
    this.wroteSinceTick = false;
    this.recentFixes.dropIfUnused();
    // The texts of props leave the heap when a head is sealed.
    if (this.memory.isHeapFull) for (const store of this.state.fleets.values()) store.seal();
    void this.compactor.compact(isIdle);
    this.memory.indexes.keepOnly(this.state.immutableParts());
    if (isIdle) this.memory.reclaim();
    if (this.isRunning && (this.snapshotter.isDueByAge || this.snapshotter.isDueForRoom)) void this.snapshot();
    await this.expire();
    if (this.isRunning && !this.role.isReplica) this.archiver?.tick();
  }

  /** Upkeep that a full disk refuses can wait for the next try. */
  private tolerate(error: unknown): void {
    if (this.isRunning) this.settings.logger.warn({ cause: messageOf(error) }, "upkeep was put off");
  }

  private fail(error: unknown): void {
    if (this.failure) return;
    this.failure = new WakelineError("unavailable", `the database has stopped: ${messageOf(error)}`);
    clearInterval(this.ticker);
    this.committer.fail(this.failure);
    this.feeds.fail(this.failure);
    this.settings.onFatal(error);
  }
}

function closedError(): WakelineError {
  return new WakelineError("unavailable", "the database is closed");
}
