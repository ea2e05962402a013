import type { Fetched } from "../../connectors/kafka/reader.js";
import { pause } from "../../connectors/retries.js";
import type { Engine } from "../../engine/engine.js";
import type { Bookmarks, Cut } from "../../engine/state/commands.js";
import { WakelineError } from "../../protocol/errors.js";
import type { AppliedErasure } from "./checkpoint.js";
import { type Copy, copyKey } from "./history.js";
import { isCut, type Segment } from "./segments.js";
import type { Shard } from "./shard.js";

const PAUSE_MS = 250;

/** One shard's writes to the engine. A refused write is tried until it succeeds, and the shard shows why it waits. */
export class Intake {
  private readonly engine: Engine;
  private readonly shard: Shard;
  private readonly stop: AbortSignal;

  constructor(engine: Engine, shard: Shard, stop: AbortSignal) {
    this.engine = engine;
    this.shard = shard;
    this.stop = stop;
  }

  /** While memory is full, records wait in Kafka, unless the next is a `deleteFixes`. */
  async hasRoom({ messages }: Fetched): Promise<boolean> {
    const needsRoom = messages.length > 0 && !isCut(messages[0]);
    return (await this.attempt(async () => needsRoom && this.engine.memory.allowanceToWrite())) !== undefined;
  }

  async store(segments: Segment[]): Promise<void> {
    const { engine, shard } = this;
    for (const segment of segments) {
      const { fleet, write, next, cut } = segment;
      shard.noteUnverified(fleet, write.batch.ids);
      const origin = { shard: shard.name, bookmarks: { [shard.name]: String(next) } };
      if (cut) await this.cut(fleet, cut, origin.bookmarks);
      else shard.noteOutcome(segment.writeId, await this.persist(() => engine.write(fleet, write, origin)));
    }
  }

  async cut(fleet: string, cut: Cut, bookmarks?: Bookmarks): Promise<void> {
    const { engine, shard } = this;
    await this.persist(() =>
      engine.commit({ kind: "deleteFixes", fleet, ...cut, nowMs: engine.settings.now(), shard: shard.name, bookmarks }),
    );
  }

  async erase({ fleet, id }: AppliedErasure, mayReachArchive: boolean): Promise<void> {
    const { engine, shard } = this;
    const [store, reachesArchive] = [engine.state.fleets.get(fleet), mayReachArchive && engine.archiver !== undefined];
    if (reachesArchive || (id === undefined ? store : store?.homeOf(id)))
      await this.persist(() => engine.commit({ kind: "voidObjects", shard: shard.name, fleet, id }, reachesArchive));
  }

  /** A bookmark is also what tells the group that this node holds the shard. */
  async bookmark(offset: number, copy: Copy): Promise<void> {
    const bookmarks = { [this.shard.name]: String(offset), [copyKey(this.shard.name)]: JSON.stringify(copy) };
    await this.persist(() => this.engine.commit({ kind: "bookmark", bookmarks }));
  }

  private async persist<Result>(write: () => Promise<Result>): Promise<Result> {
    for (;;) {
      const done = await this.attempt(write);
      if (done) return done.result;
    }
  }

  /** Gives nothing, after a pause, if the engine refuses. */
  private async attempt<Result>(work: () => Promise<Result>): Promise<{ result: Result } | undefined> {
    this.stop.throwIfAborted();
    try {
      const result = await work();
      this.shard.setRefusal(undefined);
      return { result };
    } catch (error) {
      if (!(error instanceof WakelineError)) throw error;
      this.shard.setRefusal(error);
      await pause(PAUSE_MS, this.stop);
      return undefined;
    }
  }
}
