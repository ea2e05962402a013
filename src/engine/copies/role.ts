import { WakelineError } from "../../protocol/errors.js";
import type { Standing } from "../../protocol/frames.js";
import type { Committer } from "../committer.js";
import type { Settings } from "../settings.js";
import { type Command, newRandomId } from "../state/commands.js";
import type { Outcomes } from "../state/outcomes.js";
import type { State } from "../state/state.js";
import { Gate } from "./gate.js";

/** Whether an engine makes its own log or copies another's, and what follows from that for a write. */
export class Role {
  isReplica: boolean;
  gate: Gate | undefined;
  private readonly state: State;
  private readonly committer: Committer;
  private readonly settings: Settings;
  private readonly onReleased: (watch: string) => void;
  private refusal: WakelineError | undefined;
  private naming: Promise<void> | undefined;

  constructor(
    parts: { state: State; committer: Committer; settings: Settings; onReleased(watch: string): void },
    isReplica: boolean,
  ) {
    ({ state: this.state, committer: this.committer, settings: this.settings, onReleased: this.onReleased } = parts);
    this.isReplica = isReplica;
  }

  /** Nothing for a server that has never had or been a replica. */
  get standing(): Standing | undefined {
    const { database, term } = this.state.lineage;
    if (database === undefined && !this.isReplica) return undefined;
    return { role: this.isReplica ? "replica" : "primary", database, term };
  }

  commit<C extends Command>(command: C): Promise<Outcomes[C["kind"]]> {
    if (this.refusal) return Promise.reject(this.refusal);
    if (this.isReplica)
      return Promise.reject(new WakelineError("read_only", "this server is a replica; send writes to its primary"));
    return this.gate ? this.gate.pass(() => this.committer.commit(command)) : this.committer.commit(command);
  }

  /** Refuses writes from now on, while the engine's own records still go through. */
  refuse(error: WakelineError): void {
    this.refusal = error;
  }

  /** A primary's start. It begins a new era of cursors, and a new run of the log. */
  async start(): Promise<void> {
    const { lineage, watches } = this.state;
    this.closeGate(false);
    if (lineage.database !== undefined) await this.lead(lineage.term, newRandomId());
    else if (watches.byName.size > 0) await this.committer.commit({ kind: "start", token: newRandomId() });
    // Only now, or its record would pass for one of the run before.
    this.gate?.storeReleased();
  }

  /** Gives the database an id, which it needs from its first replica on. */
  async name(): Promise<void> {
    if (this.state.lineage.database !== undefined) return;
    this.naming ??= this.lead(1, newRandomId()).finally(() => {
      this.naming = undefined;
    });
    await this.naming;
  }

  /** No record of the old primary may be under way. `token` names the new run. */
  async promote(token: string): Promise<void> {
    await this.lead(this.state.lineage.term + 1, token);
    this.isReplica = false;
    this.closeGate(true);
    this.gate?.storeReleased();
  }

  private async lead(term: number, token: string): Promise<void> {
    const { database = newRandomId() } = this.state.lineage;
    await this.committer.commit({ kind: "start", token, lead: { database, term } });
  }

  private closeGate(wasReadable: boolean): void {
    const { state, committer, settings, onReleased } = this;
    if (settings.syncReplicas === 0) return;
    const storeBookmarks = (bookmarks: Record<string, string>): Promise<unknown> =>
      committer.commit({ kind: "bookmark", bookmarks });
    const parts = { state, needed: settings.syncReplicas, waitMs: settings.replicaWaitMs, storeBookmarks, onReleased };
    this.gate = new Gate(parts, wasReadable);
  }
}
