import { checkRoom } from "../../engine/state/state.js";
import { pause } from "../../ingest/kafka/client.js";
import { show, WakelineError } from "../../protocol/errors.js";
import { Brokers, type Fetched } from "../kafka/brokers.js";
import { keyOf } from "../kafka/table.js";
import { unavailable } from "../waiting.js";
import { type Honoured, Ledger } from "./ledger.js";
import { type Segment, Segmenter } from "./segments.js";
import type { Shard, ShardContext } from "./shard.js";
import { Watcher } from "./watcher.js";

const PAUSE_MS = 250;
const EXPIRE_EVERY_MS = 1000;

/**
 * One unbroken spell of owning a shard. A batch is published before it is stored, so the disk is never ahead of the
 * ledger: a new spell replays up to the ledger's progress without watches, and makes events only from there on.
 */
export class Tenure {
  private readonly node: ShardContext;
  private readonly shard: Shard;
  private readonly stop: AbortSignal;
  private readonly brokers: Brokers;
  private readonly ledger: Ledger;
  private readonly segmenter: Segmenter;
  private begin = 0;
  private expiredAtMs = 0;

  constructor(node: ShardContext, shard: Shard, stop: AbortSignal) {
    this.node = node;
    this.shard = shard;
    this.stop = stop;
    this.brokers = new Brokers(node.options);
    this.ledger = new Ledger(node, shard.name);
    this.segmenter = new Segmenter(node.options, node.options.topics.get(shard.topic));
  }

  async run(): Promise<void> {
    const { node, shard, ledger, brokers, stop } = this;
    try {
      await ledger.open(brokers, stop);
      await this.replay(await this.findPlace());
      await node.catalog.follower.catchUp();
      const watcher = new Watcher(node.engine.state, node.catalog, ledger);
      const target = await brokers.offset(shard, "stable");
      shard.stable = target;
      for (let fetched: Fetched = { messages: [], next: shard.position, stable: target }; !stop.aborted; ) {
        await this.step(watcher, fetched);
        shard.advance(fetched, fetched.next >= target);
        fetched = await brokers.fetch(shard, shard.position);
      }
    } finally {
      ledger.close();
      brokers.close();
    }
  }

  /** Sets the shard's position to what is on the disk, and gives the offset up to which events are published. */
  private async findPlace(): Promise<number> {
    const { node, shard, ledger, brokers } = this;
    const { from } = node.options;
    const [earliest, end] = [await brokers.offset(shard, "earliest"), await brokers.offset(shard, "written")];
    if (!ledger.progress) {
      const place = shard.topic === node.topics.fixes ? "earliest" : from === "latest" ? "stable" : from;
      const begin = await brokers.offset(shard, place);
      await ledger.commit({ begin, next: begin });
    }
    const { begin, next } = ledger.progress as NonNullable<Ledger["progress"]>;
    const stored = node.engine.state.bookmarks.get(shard.name);
    const wanted = Number(stored ?? begin);
    if (next > end || wanted > next)
      throw unavailable(
        `${shard.name} or its ledger was made anew or cut short; begin again with another --kafka-group and empty data directories`,
      );
    if (next < earliest) {
      node.status.incidents.offset_out_of_range++;
      node.logger.error(
        { shard: shard.name, missed: earliest - next },
        "offset out of range: Kafka deleted records before they were read; going on from the earliest it has",
      );
    }
    this.begin = begin;
    shard.position = Math.max(wanted, earliest);
    shard.stable = next;
    node.logger.info(
      {
        shard: shard.name,
        from: stored === undefined ? "kafka" : "disk",
        offset: shard.position,
        records: end - shard.position,
      },
      "taking over a partition",
    );
    // Nothing at or after `before` is on the disk yet, so erasing again can take nothing that should stay.
    await this.erase([...ledger.honoured.values()].filter(({ before }) => before >= wanted));
    await this.persist(() => node.engine.commit({ kind: "bookmark", bookmarks: { [shard.name]: String(wanted) } }));
    return next;
  }

  private async replay(end: number): Promise<void> {
    const { node, shard } = this;
    while (shard.position < end) {
      this.stop.throwIfAborted();
      const fetched = await this.brokers.fetch(shard, shard.position);
      const published = fetched.messages.filter(({ offset }) => Number(offset) < end);
      await this.store(await this.segmenter.cut(published, node.engine.timeRules()));
      shard.advance({ ...fetched, next: Math.min(end, fetched.next) }, false);
    }
  }

  private async step(watcher: Watcher, { messages, next }: Fetched): Promise<void> {
    const { node, shard, ledger } = this;
    const { engine, catalog } = node;
    const began = performance.now();
    // Whatever was acknowledged before these records were written must bear on them.
    if (messages.length > 0) await catalog.follower.catchUp();
    if (shard.erasureCount !== catalog.erasureCount) await this.honourErasures(watcher);
    const segments = await this.segmenter.cut(messages, engine.timeRules());
    if (segments.length > 0) await this.persist(async () => engine.memory.checkRoomToWrite());
    for (const { fleet, write, bad } of segments) {
      if (write.batch.count > 0) await this.admit(fleet);
      await node.deadLetters.report(shard.topic, shard.partition, bad);
    }

    watcher.matchCatalog();
    if (engine.settings.retain !== undefined && began - this.expiredAtMs > EXPIRE_EVERY_MS) {
      this.expiredAtMs = began;
      watcher.expire(engine.timeRules().oldestMs);
    }
    for (const { fleet, write } of segments) watcher.observe(fleet, write.batch);
    watcher.flush();
    if (segments.length === 0 && !ledger.hasChanges) return;
    await shard.showing(async () => {
      const events = await ledger.commit({ begin: this.begin, next });
      if (events > 0) engine.emit("events", events, (performance.now() - began) / 1000);
      await this.store(segments);
    });
    for (const { records, tombstones } of segments) {
      node.status.records.read += records;
      node.status.records.tombstone += tombstones;
    }
  }

  /** An erasure also takes what has been read since it was asked for, so the ledger says how far it reached. */
  private async honourErasures(watcher: Watcher): Promise<void> {
    const { node, shard, ledger } = this;
    const { erasureCount, erasures } = node.catalog;
    const fresh: Honoured[] = [];
    for (const [key, { token, topic, fleet, id, ends }] of erasures) {
      if (topic !== shard.topic || ledger.honoured.get(key)?.token === token) continue;
      const honoured = { token, fleet, id, before: Math.max(shard.position, ends[shard.partition] ?? 0) };
      fresh.push(honoured);
      ledger.honour(key, honoured);
      if (id === undefined) watcher.expire(Infinity, fleet);
      else if (watcher.forget(fleet, id) || node.engine.state.fleets.get(fleet)?.homeOf(id) === shard.name) {
        watcher.flush();
        ledger.announce({ fleet, erased: id });
      }
    }
    watcher.flush();
    if (fresh.length > 0) await ledger.commit({ begin: this.begin, next: shard.position });
    await this.erase(fresh);
    shard.erasureCount = erasureCount;
  }

  private async erase(erasures: Honoured[]): Promise<void> {
    const { engine } = this.node;
    this.segmenter.expect(erasures);
    for (const { fleet, id } of erasures) {
      const store = engine.state.fleets.get(fleet);
      if (id === undefined ? store : store?.homeOf(id))
        await this.persist(() => engine.commit({ kind: "voidObjects", shard: this.shard.name, fleet, id }));
    }
  }

  /** Enters a fleet in the catalog at its first fix. */
  private async admit(fleet: string): Promise<void> {
    const { catalog } = this.node;
    const { topic } = this.shard;
    if (catalog.fleets.get(fleet) === topic) return;
    await catalog.change((edit) => {
      const [known, dropped] = [catalog.fleets.get(fleet), keyOf("erasure", topic, fleet)];
      // The fleet has been dropped since these records were read, and they are about to go with it.
      if (known === topic || catalog.erasures.get(dropped)?.token !== this.ledger.honoured.get(dropped)?.token) return;
      if (known !== undefined)
        throw unavailable(
          `the fleet ${show(fleet)} is kept in the topic ${known}, so ${topic} cannot feed it; drop the fleet, or change --kafka-topic`,
        );
      checkRoom("fleets", catalog.fleets, fleet);
      edit.set(["fleet", fleet], topic);
    });
  }

  private async store(segments: Segment[]): Promise<void> {
    const { node, shard } = this;
    for (const segment of segments) {
      const { fleet, write, next } = segment;
      shard.noteStrangers(fleet, write.batch.ids);
      const origin = { shard: shard.name, bookmarks: { [shard.name]: String(next) } };
      shard.noteOutcome(segment, await this.persist(() => node.engine.write(fleet, write, origin)));
    }
  }

  /** While memory or the disk is full, records wait in Kafka. */
  private async persist<Result>(write: () => Promise<Result>): Promise<Result> {
    for (;;) {
      this.stop.throwIfAborted();
      try {
        const result = await write();
        this.shard.setRefusal(undefined);
        return result;
      } catch (error) {
        if (!(error instanceof WakelineError)) throw error;
        this.shard.setRefusal(error);
        await pause(PAUSE_MS, this.stop);
      }
    }
  }
}
