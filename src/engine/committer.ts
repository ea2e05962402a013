import { columnBytes } from "../indexes/arrays.js";
import type { Footprint } from "../indexes/footprint.js";
import { ensureHeap } from "../indexes/heap.js";
import { type Allowance, Staging, UNLIMITED } from "../indexes/staging.js";
import { keyBytes, textsHeapBytes } from "../indexes/trajectories/props.js";
import { WakelineError } from "../protocol/errors.js";
import { atLimit, limits } from "../protocol/limits.js";
import { pack, unpack } from "../protocol/pack.js";
import type { Journal } from "../storage/journal.js";
import { type Command, commandKinds } from "./state/commands.js";
import type { Outcomes, Publish } from "./state/outcomes.js";
import type { State } from "./state/state.js";

interface Waiter {
  resolve(outcome: unknown): void;
  reject(error: unknown): void;
}

interface PendingCommand extends Waiter {
  command: Command;
  /** Empty when there is no log. */
  record: Uint8Array;
  bytes: number;
  /** Of a record that a primary has logged: its number there. */
  sequence?: number;
}

/** Work that only needs its turn. */
interface PendingWork extends Waiter {
  work(): Promise<unknown>;
}

interface Staged extends PendingCommand {
  staging: Staging;
  publish: Publish;
}

interface CommitHooks {
  /** What a command may take after others that have been staged. Throws if it may take nothing. */
  allowanceFor(command: Command, staged: Footprint): Allowance;
  onSynced(seconds: number): void;
  /** Hears of each record once the database has an id for replicas to follow. */
  onRecord(sequence: number, record: Uint8Array): void;
  /** `isFreeing` says that the commands only took data away. */
  onApplied(isFreeing: boolean): void;
  onFatal(error: unknown): void;
}

const NO_BYTES = new Uint8Array(0);
const MOST_GROUP_BYTES = 32 * 2 ** 20;

/**
 * The way that a command takes: it is staged, logged, synced, and only then published. So the log holds nothing that was
 * refused, and a replay asks no questions. Commands that arrive during a sync share the next.
 */
export class Committer {
  pendingBytes = 0;
  private readonly state: State;
  private readonly journal: Journal | undefined;
  private readonly hooks: CommitHooks;
  private readonly queue: (PendingCommand | PendingWork)[] = [];
  private isDraining = false;
  private refusal: WakelineError | undefined;

  constructor(state: State, journal: Journal | undefined, hooks: CommitHooks) {
    this.state = state;
    this.journal = journal;
    this.hooks = hooks;
  }

  commit<C extends Command>(command: C): Promise<Outcomes[C["kind"]]> {
    return new Promise((resolve, reject) => {
      if (this.refusal) throw this.refusal;
      if (this.pendingBytes > limits.pendingWriteBytes) throw atLimit("pendingWriteBytes");
      const record = this.journal ? packed(command) : NO_BYTES;
      const bytes = this.journal ? record.length : columnBytes(command);
      this.pendingBytes += bytes;
      this.enqueue({ command, record, bytes, resolve: resolve as Waiter["resolve"], reject });
    });
  }

  /** Commits what `decide` makes of the state, before any other command can change that. */
  async commitNext(decide: () => Command | undefined): Promise<void> {
    let committed: Promise<unknown> | undefined;
    await this.between(async () => {
      const [command, before] = [decide(), this.queue.length];
      committed = command && this.commit(command);
      committed?.catch(() => {});
      this.queue.unshift(...this.queue.splice(before));
    });
    await committed;
  }

  /** Takes a primary's record. It is let in whatever it costs, but only as the next after those that are here. */
  copy(record: Uint8Array, sequence: number): Promise<unknown> {
    return new Promise((resolve, reject) => {
      if (this.refusal) throw this.refusal;
      this.pendingBytes += record.length;
      this.enqueue({ command: unpack(record) as Command, record, bytes: record.length, sequence, resolve, reject });
    });
  }

  /** Runs `work` at a moment when everything logged has been published and nothing is staged. */
  between<Result>(work: () => Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => this.enqueue({ work, resolve: resolve as Waiter["resolve"], reject }));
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

  private enqueue(pending: PendingCommand | PendingWork): void {
    this.queue.push(pending);
    if (!this.isDraining) void this.drain();
  }

  private async drain(): Promise<void> {
    this.isDraining = true;
    for (let next = this.queue[0]; next; next = this.queue[0]) {
      if ("command" in next) await this.commitGroup(this.stageGroup());
      else if (this.queue.shift()) await next.work().then(next.resolve, next.reject);
    }
    this.isDraining = false;
  }

  /** Stages commands from the front of the queue, and takes them off it. */
  private stageGroup(): Staged[] {
    const group: Staged[] = [];
    const taken = { bytes: 0, heapBytes: 0 };
    let [count, bytes] = [0, 0];
    for (let next = this.queue[0]; next && "command" in next && bytes < MOST_GROUP_BYTES; next = this.queue[count]) {
      if (group.length > 0 && !this.mayShare(group[0].command, next.command)) break;
      try {
        const staged = this.stage(next, taken, this.state.lineage.sequence + group.length);
        group.push(staged);
        taken.bytes += staged.staging.bytes;
        taken.heapBytes += staged.staging.heapBytes;
      } catch (error) {
        // What was staged before it is counted generously, and may yet fail, so only a refusal on its own is final.
        if (group.length > 0) break;
        next.reject(error);
      }
      count++;
      bytes += next.bytes;
      if (group.length === 0) break;
    }
    this.queue.splice(0, count);
    this.pendingBytes -= bytes;
    return group;
  }

  private stage(pending: PendingCommand, taken: Footprint, sequence: number): Staged {
    const isCopy = pending.sequence !== undefined;
    if (isCopy && pending.sequence !== sequence)
      throw new WakelineError("unavailable", "a record before it is missing");
    const staging = Staging.within(isCopy ? UNLIMITED : this.hooks.allowanceFor(pending.command, taken));
    try {
      return { ...pending, staging, publish: this.state.stage(pending.command, staging) };
    } catch (error) {
      staging.undo();
      throw error;
    }
  }

  /** On a full disk, a command that frees room must not share the fate of one that needs it. */
  private mayShare(first: Command, next: Command): boolean {
    const [a, b] = [commandKinds[first.kind], commandKinds[next.kind]];
    return a.isStaged && b.isStaged && (a.isFreeing === b.isFreeing || !this.journal?.isFull);
  }

  private async commitGroup(group: Staged[]): Promise<void> {
    if (group.length === 0) return;
    const isFreeing = group.every(({ command }) => commandKinds[command.kind].isFreeing);
    try {
      if (this.journal) await this.log(this.journal, group, isFreeing);
    } catch (error) {
      if (error instanceof WakelineError) for (const { staging } of group.toReversed()) staging.undo();
      else this.hooks.onFatal(error);
      for (const { reject } of group) reject(error instanceof WakelineError ? error : this.refusal);
      return;
    }
    try {
      const { lineage } = this.state;
      for (const { command, record, publish, resolve } of group) {
        const sequence = lineage.sequence++;
        resolve(publish());
        if (lineage.database !== undefined) this.hooks.onRecord(sequence, record === NO_BYTES ? pack(command) : record);
      }
      this.hooks.onApplied(isFreeing);
    } catch (error) {
      this.hooks.onFatal(error);
      for (const { reject } of group) reject(this.refusal);
    }
  }

  private async log(journal: Journal, group: Staged[], isFreeing: boolean): Promise<void> {
    const began = performance.now();
    await journal.append(
      group.map(({ record }) => record),
      isFreeing,
    );
    this.hooks.onSynced((performance.now() - began) / 1000);
  }
}

/** A record's texts are joined, and then written as JSON, on the heap. */
function packed(command: Command): Uint8Array {
  if (command.kind === "ingest") {
    const { ids, props } = command.batch;
    const idsLength = ids.reduce((sum, id) => sum + id.length + 3, 0);
    ensureHeap(4 * idsLength + 2 * (keyBytes(props) + textsHeapBytes(props)));
  }
  return pack(command);
}
