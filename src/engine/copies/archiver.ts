import type { Erasure } from "../../archive/erase.js";
import { laneOf } from "../../archive/parts.js";
import type { Target } from "../../archive/stores.js";
import { eraseInArchive, findArchive, mendArchive, writeToArchive } from "../../archive/tasks.js";
import type { Unarchived } from "../../archive/write.js";
import { shared } from "../../indexes/arrays.js";
import { isArchived, type Mark, markOf, setMark } from "../../indexes/trajectories/marks.js";
import type { Slice } from "../../indexes/trajectories/slice.js";
import type { TrajectoryStore } from "../../indexes/trajectories/store.js";
import type { Task } from "../../joins/task.js";
import { messageOf, WakelineError } from "../../protocol/errors.js";
import type { Committer } from "../committer.js";
import type { ArchiveOptions, Settings } from "../settings.js";
import type { State } from "../state/state.js";
import { Pool } from "../workers/pool.js";

/** The state at the moment when a pass began. */
export interface Pass {
  erasures: readonly Erasure[];
  fleets: (Omit<Unarchived, "known"> & { all: readonly Slice[]; expiredBeforeMs: number })[];
  run<Job, Output>(task: Task<Target & Job, null, Output>, job: Job): Promise<Output>;
}

/** The part of the archive that a cluster node may write. */
export interface Share {
  shards: string[];
  generation: number;
  /** Whether any node has written to the archive, which then must exist. */
  isBegun: boolean;
  noteBegun(): Promise<void>;
  isHeld(): boolean;
  /** Called at the moment of the pass. Gives what is to be done once its fixes are in the archive. */
  prepare(pass: Pass): () => Promise<void>;
}

export interface ArchiveStatus {
  url: string;
  problem?: string;
  /** Since the beginning of the last pass that succeeded, or since the start. */
  ageSeconds: number;
  pendingErasures: number;
  fixesWritten: number;
}

const WORKER_URL = new URL("../../../dist/engine/workers/archive-worker.js", import.meta.url);
const [FIRST_RETRY_MS, LAST_RETRY_MS] = [500, 10_000];
const [LEASE_S, RENEW_EVERY_MS] = [1, 100];
const MOST_KNOWN_FILES = 4096;

/**
 * Writes fixes to the archive in passes, on a thread of its own. A pass carries out the erasures that wait, writes the
 * slices that have no mark, and then marks them. Whatever is cut short is done again, and no fix is written twice.
 * Work counts as done only if the archive is still in its place afterwards.
 */
export class Archiver {
  readonly url: string;
  /** Set by a cluster node. It gives nothing while the node cannot be sure what it owns. */
  takeShare: (() => Share | undefined) | undefined;
  private readonly state: State;
  private readonly committer: Committer;
  private readonly settings: Settings;
  private readonly everyMs: number;
  private readonly pool = new Pool(1, WORKER_URL);
  /** For each fleet: files of this run, whose fixes memory would take for duplicates; and how far it has let fixes expire. */
  private readonly known = new WeakMap<TrajectoryStore, Unarchived["known"]>();
  /** The last of each fleet, which goes back when its retention is lengthened. */
  private readonly cutoffs = new WeakMap<TrajectoryStore, number>();
  /** The generation in which no swap is left unfinished. A single server has only the one. */
  private mended: number | undefined;
  private running: Promise<void> | undefined;
  private passedMs = performance.now();
  /** How long the last pass took, which is how much sooner the next begins. */
  private tookMs = 0;
  private isWanted = true;
  private failures = 0;
  private notBeforeMs = 0;
  private problem: string | undefined;
  private fixesWritten = 0;

  constructor({ url, everyMs }: ArchiveOptions, state: State, committer: Committer, settings: Settings) {
    this.url = url;
    this.everyMs = everyMs;
    this.state = state;
    this.committer = committer;
    this.settings = settings;
  }

  get status(): ArchiveStatus {
    const { url, problem, fixesWritten } = this;
    const ageSeconds = Math.round(performance.now() - this.passedMs) / 1000;
    return { url, problem, ageSeconds, pendingErasures: this.state.archiveErasures.length, fixesWritten };
  }

  /** How far retention may go. If that is short of what it wants, a pass follows. */
  cutoffFor(store: TrajectoryStore, wantedMs: number): number {
    const cutoffMs = Math.min(
      wantedMs,
      store.oldestMs((slice) => !isArchived(slice, this.url)),
    );
    const known = this.knownOf(store);
    this.isWanted ||= cutoffMs < wantedMs;
    known.fromMs = Math.max(known.fromMs, cutoffMs);
    this.cutoffs.set(store, cutoffMs);
    return cutoffMs;
  }

  /** Begins a pass if one is due. */
  tick(): void {
    const nowMs = performance.now();
    const isOld = nowMs - this.passedMs + this.tookMs + this.settings.tickMs >= this.everyMs;
    const isDue = this.isWanted || isOld || this.state.archiveErasures.length > 0;
    if (isDue && !this.running && nowMs >= this.notBeforeMs) this.pass().catch(() => {});
  }

  /** Resolves once all that has been written so far is in the archive. */
  async pass(): Promise<void> {
    while (this.running) await this.running.catch(() => {});
    const share = this.takeShare?.();
    if (this.settings.isClusterNode && !share)
      throw new WakelineError("unavailable", "the node has not caught up with its partitions");
    const began = performance.now();
    this.isWanted = false;
    this.running = this.archive(share).then(
      () => this.noteSuccess(began),
      (error) => this.noteFailure(error),
    );
    await this.running.finally(() => {
      this.running = undefined;
    });
  }

  close(): Promise<void> {
    this.notBeforeMs = Infinity;
    return this.pool.close();
  }

  private knownOf(store: TrajectoryStore): Unarchived["known"] {
    const known = this.known.get(store) ?? { keys: [], fromMs: -Infinity };
    this.known.set(store, known);
    return known;
  }

  private noteSuccess(began: number): void {
    if (this.problem) this.settings.logger.info({ archive: this.url }, "the archive is written again");
    [this.passedMs, this.tookMs, this.failures, this.problem] = [began, performance.now() - began, 0, undefined];
  }

  private noteFailure(error: unknown): never {
    [this.isWanted, this.mended] = [true, undefined];
    if (this.notBeforeMs === Infinity || (error instanceof WakelineError && error.code === "cancelled")) throw error;
    const problem = messageOf(error);
    if (!this.problem)
      this.settings.logger.error({ archive: this.url, problem }, "cannot write the archive; retention waits for it");
    this.problem = problem;
    this.notBeforeMs = performance.now() + Math.min(LAST_RETRY_MS, FIRST_RETRY_MS * 2 ** this.failures++);
    throw error;
  }

  private async archive(share: Share | undefined): Promise<void> {
    const { state, url } = this;
    const [mark, lease]: [Mark, Float64Array] = [{ url, isDone: false }, shared(Float64Array, 1)];
    const renew = (): void => {
      lease[0] = lease[0] >= 0 && (share?.isHeld() ?? true) ? Date.now() / 1000 + LEASE_S : -1;
    };
    const renewals = setInterval(renew, RENEW_EVERY_MS);
    const run: Pass["run"] = (task, job) => this.pool.run(task, { ...job, url, lease });
    const lanes = share?.shards.map(laneOf) ?? [""];
    try {
      renew();
      const isNew = share ? !share.isBegun : state.archiveUrl !== url;
      await run(findArchive, { isNew });
      if (isNew && state.archiveUrl !== undefined)
        this.settings.logger.warn(
          { archive: url, before: state.archiveUrl, pendingErasures: state.archiveErasures.length },
          "the archive is in a new place; no erasure will reach the old one",
        );
      if (isNew) await (share ? share.noteBegun() : this.committer.commit({ kind: "archiveBegun", url }));
      // A partition that has been away is read again from its checkpoint, and its files may have been written meanwhile.
      if (this.mended !== (share?.generation ?? 0)) {
        for (const store of state.fleets.values()) this.knownOf(store).keys = [];
        await run(mendArchive, { lanes });
      }
      this.mended = share?.generation ?? 0;
      for (const { ids } of [...state.fleets.values()]) await ids.sortInSteps();
      const [pass, stores, finish] = await this.committer.between(async () => {
        if (share && !share.isHeld()) throw new WakelineError("cancelled", "partitions changed owners");
        const pass = { erasures: [...state.archiveErasures], fleets: this.takeFleets(mark), run };
        return [pass, new Map(state.fleets), share?.prepare(pass)] as const;
      });
      await this.erase(pass, lanes, stores);
      const learnt: [Unarchived["known"], string[]][] = [];
      for (const { all, ...fleet } of pass.fleets.filter(({ slices }) => slices.length > 0)) {
        const known = this.knownOf(stores.get(fleet.fleet) as TrajectoryStore);
        const result = await run(writeToArchive, { ...fleet, known, lanes });
        this.fixesWritten += result.written;
        learnt.push([known, result.known.slice(-MOST_KNOWN_FILES)]);
        // Until the slices are marked, these files have fixes that a later pass would write.
        known.keys = [];
      }
      await run(findArchive, { isNew: false });
      // Nothing may fail after this: a checkpoint has the slices, and would get them again.
      await finish?.();
      mark.isDone = true;
      for (const [known, keys] of learnt) known.keys = keys;
    } finally {
      clearInterval(renewals);
      lease[0] = -1;
      for (const { slices } of mark.isDone ? [] : state.fleets.values())
        for (const slice of slices) if (markOf(slice) === mark) setMark(slice, undefined);
    }
  }

  private takeFleets(mark: Mark): Pass["fleets"] {
    return Array.from(this.state.fleets, ([fleet, store]) => {
      const { slices: all, roster } = store.view();
      const slices = all.filter((slice) => !isArchived(slice, this.url));
      for (const slice of slices) setMark(slice, mark);
      return {
        fleet,
        slices,
        all,
        roster,
        homes: store.homes.capture(),
        expiredBeforeMs: this.cutoffs.get(store) ?? -Infinity,
      };
    });
  }

  /** They are struck off before any later fix is written, which doing them again would take away. */
  private async erase({ erasures, run }: Pass, lanes: string[], stores: Map<string, TrajectoryStore>): Promise<void> {
    if (erasures.length === 0) return;
    // What remains of a cut object is in memory anew.
    for (const store of erasures.flatMap(({ fleet }) => stores.get(fleet) ?? [])) this.knownOf(store).keys = [];
    await run(eraseInArchive, { erasures: erasures.filter(({ shard }) => lanes.includes(laneOf(shard))) });
    await run(findArchive, { isNew: false });
    await this.committer.commit({ kind: "archiveErased", count: erasures.length });
  }
}
