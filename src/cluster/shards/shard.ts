import type { DeadLetters } from "../../connectors/kafka/dead-letters.js";
import type { Partition } from "../../connectors/kafka/options.js";
import { LAG_KNOWN_FOR_MS } from "../../connectors/kafka/status.js";
import { keepTrying } from "../../connectors/retries.js";
import type { WakelineError } from "../../protocol/errors.js";
import type { Checkpoints } from "../archive/checkpoints.js";
import { shardName } from "../assignment.js";
import type { Catalog } from "../catalog.js";
import type { NodeContext } from "../context.js";
import type { Group } from "../group.js";
import { Conditions } from "../waiting.js";
import { addOutcomes, NO_OUTCOME, type Outcome } from "./outcomes.js";

export interface ShardContext extends NodeContext {
  catalog: Catalog;
  group: Group;
  deadLetters: DeadLetters;
  /** Only with an archive. */
  checkpoints: Checkpoints | undefined;
}

/** The node that took a write asks for its outcome at once, so only the last few are needed. */
const KEPT_OUTCOMES = 1 << 14;

/** A partition that this node owns, as the rest of the node sees it. */
export class Shard implements Partition {
  readonly topic: string;
  readonly partition: number;
  readonly name: string;
  /** Whether it has read all that was there when it was taken over. */
  isReady = false;
  /** The offset before which queries see everything, and the end of the partition when last heard of. */
  position = 0;
  stable = 0;
  /** The catalog's `erasureCount` as of the last time that all erasures had taken effect here. */
  erasureCount = -1;
  /** Set while the engine refuses its fixes. */
  refusal: WakelineError | undefined;
  /** By fleet: the objects that have come in without this being their home, and may have one elsewhere. */
  readonly unverifiedIds = new Map<string, Set<string>>();
  /** Resolves once the fixes of all events published so far can be queried. */
  shown: Promise<unknown> = Promise.resolve();
  private readonly node: ShardContext;
  private readonly outcomes = new Map<string, Outcome>();
  private readonly ending = new AbortController();
  private readonly conditions = new Conditions(this.ending.signal);
  private heardMs = -Infinity;
  private running: Promise<void> | undefined;

  constructor(node: ShardContext, topic: string, partition: number) {
    this.node = node;
    this.topic = topic;
    this.partition = partition;
    this.name = shardName(topic, partition);
  }

  get lag(): number {
    return Math.max(0, this.stable - this.position);
  }

  /** Whether the partition's leader has been heard from lately. */
  get isLagKnown(): boolean {
    return performance.now() - this.heardMs < LAG_KNOWN_FOR_MS;
  }

  /** Why it cannot answer, if it cannot. */
  get notReadyReason(): string | undefined {
    if (this.isReady) return undefined;
    const cause = this.node.problems.of(this.name) ?? `it has ${this.lag} records to read; try again shortly`;
    return `the partition ${this.name} has no caught-up owner: ${cause}`;
  }

  /** `run` is one unbroken session of owning the shard. Another follows if it fails. */
  start(after: Promise<unknown>, run: (stop: AbortSignal) => Promise<void>): void {
    const { signal } = this.ending;
    const own = async (): Promise<void> => {
      // Taking the checkpoint shuts out its owner, so only a node that is sure to be that owner may.
      await this.node.group.awaitOwnership();
      signal.throwIfAborted();
      this.erasureCount = -1;
      await run(signal);
    };
    const onError = (error: unknown): void => {
      this.isReady = false;
      this.node.problems.note(this.name, error);
    };
    this.running = after.then(() => keepTrying(signal, own, onError));
  }

  /** Resolves when it will write no more. */
  async stop(): Promise<void> {
    this.isReady = false;
    this.ending.abort();
    await this.running;
    this.node.problems.clear(this.name);
  }

  /** Waits until queries see the records before an offset, and the erasures up to a count. */
  async reach(offset: number, erasureCount: number): Promise<void> {
    const refusal = (): WakelineError | undefined => (this.position < offset ? this.refusal : undefined);
    await this.conditions.until(() => {
      if (refusal()) return undefined;
      const isThere = this.position >= offset && this.erasureCount >= erasureCount;
      return this.notReadyReason ?? (isThere ? undefined : `the partition ${this.name} is ${this.lag} records behind`);
    });
    if (refusal()) throw refusal();
  }

  outcomeOf(writeId: string): Outcome {
    return this.outcomes.get(writeId) ?? NO_OUTCOME;
  }

  advance(position: number, stable: number, isCaughtUp: boolean): void {
    this.position = position;
    this.stable = stable;
    this.heardMs = performance.now();
    this.isReady = isCaughtUp && !this.ending.signal.aborted;
    if (!this.refusal) this.node.problems.clear(this.name);
    this.conditions.review();
  }

  setRefusal(refusal: WakelineError | undefined): void {
    if (refusal) this.node.problems.note(this.name, refusal);
    this.refusal = refusal;
    this.conditions.review();
  }

  showing(work: () => Promise<void>): Promise<void> {
    const done = work();
    this.shown = done.catch(() => {});
    return done;
  }

  noteOutcome(writeId: string | undefined, outcome: Partial<Outcome>): void {
    if (writeId === undefined || !(outcome.duplicates || outcome.late || outcome.rejected || outcome.refused)) return;
    this.outcomes.set(writeId, addOutcomes(this.outcomeOf(writeId), outcome));
    if (this.outcomes.size > KEPT_OUTCOMES) this.outcomes.delete(this.outcomes.keys().next().value as string);
  }

  /** Gives the objects that are new here. */
  noteUnverified(fleet: string, ids: string[]): string[] {
    const { engine, catalog } = this.node;
    const store = engine.state.fleets.get(fleet);
    const unverifiedIds = this.unverifiedIds.get(fleet) ?? new Set();
    const fresh = ids.filter(
      (id) =>
        store?.homeOf(id) !== this.name &&
        !catalog.isSplit(fleet, id) &&
        unverifiedIds.size < unverifiedIds.add(id).size,
    );
    if (unverifiedIds.size > 0) this.unverifiedIds.set(fleet, unverifiedIds);
    return fresh;
  }
}
