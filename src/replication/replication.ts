import type { Engine } from "../engine/engine.js";
import type { Service } from "../engine/service.js";
import { newRandomId } from "../engine/state/commands.js";
import { operationRules } from "../protocol/access.js";
import { WakelineError } from "../protocol/errors.js";
import { limits } from "../protocol/limits.js";
import type { Capture } from "../storage/journal.js";
import { notePromotion } from "./promotion.js";
import { Replica, type ReplicaStatus, type Upstream } from "./replica.js";
import { LogSource, type ReplicaInfo } from "./source.js";

export interface ReplicationStatus extends Partial<ReplicaStatus> {
  role: "primary" | "replica";
  term: number;
  /** How many records it has. Of the replicas of one term, the one with the most is furthest. */
  sequence: number;
  replicas: ReplicaInfo[];
}

interface Hooks {
  /** The engine must be closed with this in place of its data, and opened again. */
  onSnapshot(capture: Capture): void;
  onPromoted(): Promise<void>;
}

/** A single server's part in keeping copies: as a primary, as a replica, and from the one to the other. */
export class Replication {
  readonly source: LogSource;
  private readonly engine: Engine;
  private readonly follow: () => Replica;
  private readonly hooks: Hooks;
  private replica: Replica | undefined;
  private promoting: Promise<void> | undefined;

  constructor(engine: Engine, upstream: Upstream | undefined, hooks: Hooks) {
    this.engine = engine;
    this.hooks = hooks;
    this.source = new LogSource(engine);
    this.follow = () => new Replica(engine, upstream as Upstream, hooks.onSnapshot);
    if (engine.role.isReplica) this.replica = this.follow();
    else if (upstream) engine.settings.logger.warn({}, "this server was promoted, and stays so despite --replica-of");
  }

  /** Nothing for a server that has nothing to do with replicas. */
  get status(): ReplicationStatus | undefined {
    const { role, state } = this.engine;
    if (!role.standing && !role.gate) return undefined;
    const { term, sequence } = state.lineage;
    const { replicas } = this.source;
    return { role: role.standing?.role ?? "primary", term, sequence, ...this.replica?.status, replicas };
  }

  /** A replica that has lost its primary stays ready, since that is when it is needed. */
  checkReady(): void {
    this.checkCopied();
    const { state, lagSeconds = 0 } = this.replica?.status ?? {};
    if ((state === "following" || state === "copying") && 1000 * lagSeconds > limits.replicaLagMs) {
      const message = `this replica is ${lagSeconds} s behind its primary, which is over the limit replicaLagMs`;
      throw new WakelineError("unavailable", message, true, { limit: "replicaLagMs" });
    }
  }

  async close(): Promise<void> {
    await this.promoting?.catch(() => {});
    await this.replica?.stop();
  }

  /** A replica's service knows when it has no copy yet, and waits for a cursor that it has not reached. */
  serving(inner: Service): Service {
    if (!this.replica) return inner;
    const own = this;
    const copied = (): Service => {
      this.checkCopied();
      return inner;
    };
    return {
      ...inner,
      follow: (...args) => copied().follow(...args),
      query: (...args) => copied().query(...args),
      async perform(op, args, visible) {
        const { watch, after } = args as Record<string, unknown>;
        if (op === "promote") await own.promote();
        if (!operationRules[op].writes) own.checkCopied();
        if (op === "getEvents" && own.mayBeAhead(watch, after))
          await own.catchUp(AbortSignal.timeout(own.engine.settings.replicaWaitMs));
        return inner.perform(op, args, visible);
      },
      async *subscribe(watch, after, signal) {
        own.checkCopied();
        if (own.mayBeAhead(watch, after)) await own.catchUp(signal);
        yield* inner.subscribe(watch, after, signal);
      },
    };
  }

  private checkCopied(): void {
    if (!this.replica || this.engine.state.lineage.database !== undefined) return;
    const { problem = "it is being taken" } = this.replica.status;
    throw new WakelineError("unavailable", `this replica has no copy yet: ${problem}`);
  }

  private mayBeAhead(watch: unknown, cursor: unknown): boolean {
    const [, token, position] = /^([0-9a-f]{16})-(\d+)$/.exec(String(cursor)) ?? [];
    const log = this.engine.state.watches.byName.get(watch as string)?.log;
    // A watch that has only just been made is worth a question, while there is someone to ask.
    if (token === undefined) return !log && this.replica?.status.state === "following";
    return !log || !token.startsWith(log.mark) || Number(position) > log.end;
  }

  private async catchUp(signal: AbortSignal): Promise<void> {
    await this.replica?.catchUp(signal).catch(() => {
      throw new WakelineError("unavailable", "this replica has not reached that cursor yet; try again shortly");
    });
    await this.promoting?.catch(() => {});
    if (this.replica?.isStopped) throw new WakelineError("unavailable", "this replica is stopping; try again shortly");
  }

  private promote(): Promise<void> {
    this.promoting ??= this.takeOver().catch((error) => {
      this.promoting = undefined;
      throw error;
    });
    return this.promoting;
  }

  private async takeOver(): Promise<void> {
    const { state, settings } = this.engine;
    const [token, { database }] = [newRandomId(), state.lineage];
    if (database === undefined)
      throw new WakelineError("conflict", "this replica has no copy yet; to serve without one, drop --replica-of");
    await this.replica?.stop();
    try {
      if (settings.disk) await notePromotion(settings.disk, state.lineage.term + 1, token);
      await this.engine.promote(token);
    } catch (error) {
      this.replica = this.follow();
      throw error;
    }
    this.replica = undefined;
    settings.logger.info({ term: state.lineage.term }, "promoted to primary");
    await this.hooks.onPromoted();
  }
}
