import { WakelineError } from "../protocol/errors.js";
import { atLimit, limits } from "../protocol/limits.js";
import { pack } from "../protocol/pack.js";
import type { Journal } from "../storage/journal.js";
import type { Command } from "./state/commands.js";
import type { Outcomes, State } from "./state/state.js";

interface Pending {
  /** The command for the log; absent for work that only needs its turn. */
  record: Uint8Array | undefined;
  run(): unknown;
  resolve(outcome: unknown): void;
  reject(error: unknown): void;
}

interface CommitHooks {
  onSynced(seconds: number): void;
  onApplied(): void;
  onFatal(error: unknown): void;
}

const NO_BYTES = new Uint8Array(0);
const MOST_GROUP_BYTES = 32 * 2 ** 20;

/**
 * The one way that the state changes: a command is logged, synced, and only then applied. Commands that
 * arrive during a sync share the next.
 */
export class Committer {
  pendingBytes = 0;
  private readonly state: State;
  private readonly journal: Journal | undefined;
  private readonly hooks: CommitHooks;
  private readonly queue: Pending[] = [];
  private isDraining = false;
  private refusal: WakelineError | undefined;

  constructor(state: State, journal: Journal | undefined, hooks: CommitHooks) {
    this.state = state;
    this.journal = journal;
    this.hooks = hooks;
  }

  async commit<C extends Command>(command: C): Promise<Outcomes[C["kind"]]> {
    if (this.pendingBytes > limits.pendingWriteBytes) throw atLimit("pendingWriteBytes");
    return this.enqueue(this.journal ? pack(command) : NO_BYTES, () => this.state.apply(command)) as Promise<
      Outcomes[C["kind"]]
    >;
  }

  /** Runs `work` at a moment when everything logged has been applied and nothing is being logged. */
  between<Result>(work: () => Promise<Result>): Promise<Result> {
    return this.enqueue(undefined, work) as Promise<Result>;
  }

  /** Refuses all that comes from now on. What is already queued still goes through. */
  refuse(error: WakelineError): void {
    this.refusal ??= error;
  }

  /** Refuses what is queued as well. */
  fail(error: WakelineError): void {
    this.refusal = error;
    for (const pending of this.queue.splice(0)) pending.reject(error);
  }

  private enqueue(record: Uint8Array | undefined, run: () => unknown): Promise<unknown> {
    if (this.refusal && record) return Promise.reject(this.refusal);
    this.pendingBytes += record?.length ?? 0;
    return new Promise((resolve, reject) => {
      this.queue.push({ record, run, resolve, reject });
      if (!this.isDraining) void this.drain();
    });
  }

  private async drain(): Promise<void> {
    this.isDraining = true;
    while (this.queue.length > 0) {
      if (this.queue[0].record) await this.commitGroup(this.takeGroup());
      else {
        const { run, resolve, reject } = this.queue.shift() as Pending;
        await (run() as Promise<unknown>).then(resolve, reject);
      }
    }
    this.isDraining = false;
  }

  private takeGroup(): Pending[] {
    let [count, bytes] = [0, 0];
    for (let record = this.queue[0].record; record && bytes < MOST_GROUP_BYTES; record = this.queue[++count]?.record)
      bytes += record.length;
    this.pendingBytes -= bytes;
    return this.queue.splice(0, count);
  }

  private async commitGroup(group: Pending[]): Promise<void> {
    try {
      if (this.journal) {
        const began = performance.now();
        await this.journal.append(group.map(({ record }) => record as Uint8Array));
        this.hooks.onSynced((performance.now() - began) / 1000);
      }
      for (const { run, resolve, reject } of group) {
        try {
          resolve(run());
        } catch (error) {
          if (!(error instanceof WakelineError)) throw error;
          reject(error);
        }
      }
      this.hooks.onApplied();
    } catch (error) {
      if (!(error instanceof WakelineError)) this.hooks.onFatal(error);
      for (const { reject } of group) reject(error instanceof WakelineError ? error : this.refusal);
    }
  }
}
