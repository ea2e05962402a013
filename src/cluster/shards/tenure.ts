import type { KafkaMessage } from "kafkajs";
import { checkRoom } from "../../engine/state/state.js";
import { show } from "../../protocol/errors.js";
import { Brokers } from "../kafka/brokers.js";
import { keyOf } from "../kafka/table.js";
import { unavailable } from "../waiting.js";
import { Intake } from "./intake.js";
import { type Honoured, Ledger, type Progress } from "./ledger.js";
import { FLEET_HEADER, Segmenter, WRITE_HEADER } from "./segments.js";
import type { Shard, ShardContext } from "./shard.js";
import { Watcher } from "./watcher.js";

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
  private readonly intake: Intake;
  private expiredAtMs = 0;

  constructor(node: ShardContext, shard: Shard, stop: AbortSignal) {
    this.node = node;
    this.shard = shard;
    this.stop = stop;
    this.brokers = new Brokers(node.options);
    this.ledger = new Ledger(node, shard.name);
    this.segmenter = new Segmenter(node.options, node.options.topics.get(shard.topic));
    this.intake = new Intake(node.engine, shard, stop);
  }

  async run(): Promise<void> {
    const { node, shard, ledger, brokers, stop } = this;
    try {
      await ledger.open(brokers, stop);
      await node.catalog.follower.catchUp();
      await this.replay(await this.findPlace());
      const watcher = new Watcher(node.engine.state, node.catalog, ledger);
      const target = await brokers.offset(shard, "stable");
      await this.honourErasures(watcher);
      shard.advance(shard.position, target, shard.position >= target);
      while (!stop.aborted) {
        const fetched = await brokers.fetch(shard, shard.position);
        const isTaken = await this.intake.hasRoom(fetched);
        // Whatever was acknowledged before these records were written must bear on them.
        if (fetched.messages.length > 0) await node.catalog.follower.catchUp();
        await this.honourErasures(watcher);
        const next = isTaken ? fetched.next : shard.position;
        await this.step(watcher, isTaken ? fetched.messages : [], next);
        // What is full has all that it ever acknowledged, and must answer so that it can be emptied.
        shard.advance(next, fetched.stable, shard.isReady || next >= target || !isTaken);
      }
    } finally {
      ledger.close();
      brokers.close();
    }
  }

  /** Begins the shard's history if it has none, or if the topic now feeds another fleet. */
  private async openHistory(): Promise<Progress> {
    const { node, shard, ledger, brokers } = this;
    const { from, topics } = node.options;
    const [fleet, before] = [topics.get(shard.topic), ledger.progress];
    if (before && before.fleet === fleet) return before;
    if (before && node.catalog.fleets.get(before.fleet as string) === shard.topic)
      throw unavailable(
        `the topic ${shard.topic} feeds the fleet ${show(before.fleet)}; drop that first, or change --kafka-topic back`,
      );
    const place = shard.topic === node.topics.fixes ? "earliest" : from === "latest" ? "stable" : from;
    const begin = before?.next ?? (await brokers.offset(shard, place));
    await ledger.commit({ begin, next: begin, fleet });
    return ledger.progress as Progress;
  }

  /** Sets the shard's position to what is on the disk, and gives the offset up to which events are published. */
  private async findPlace(): Promise<number> {
    const { node, shard, ledger, brokers } = this;
    const { begin, next } = await this.openHistory();
    const [earliest, end] = [await brokers.offset(shard, "earliest"), await brokers.offset(shard, "written")];
    const bookmark = node.engine.state.bookmarks.get(shard.name);
    const stored = Number(bookmark ?? begin);
    if (next > end || stored > next)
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
    const isRetry = node.problems.of(shard.name) !== undefined;
    shard.advance(Math.max(stored, begin, earliest), end, false);
    const from = bookmark === undefined ? "kafka" : "disk";
    if (end > 0 && !isRetry)
      node.logger.info(
        { shard: shard.name, from, offset: shard.position, records: shard.lag },
        "taking over a partition",
      );
    // Nothing at or after `before` is on the disk yet, so erasing again can take nothing that should stay.
    await this.erase([...ledger.honoured.values()].filter(({ before }) => before >= stored));
    await this.intake.bookmark(stored);
    return next;
  }

  private async replay(end: number): Promise<void> {
    const { node, shard, ledger } = this;
    const { catalog, engine } = node;
    for (let erasureCount = -1; shard.position < end; ) {
      this.stop.throwIfAborted();
      // Erasures are honoured after the replay, which may need the memory that they free.
      if (erasureCount !== catalog.erasureCount) {
        erasureCount = catalog.erasureCount;
        await this.erase([...ledger.unhonoured(catalog.erasures, shard, end).values()]);
      }
      const fetched = await this.brokers.fetch(shard, shard.position);
      if (!(await this.intake.hasRoom(fetched))) continue;
      const published = fetched.messages.filter(({ offset }) => Number(offset) < end);
      await this.intake.store(await this.segmenter.cut(published, engine.timeRules(), FLEET_HEADER));
      shard.advance(Math.min(end, fetched.next), fetched.stable, false);
    }
  }

  /** Runs the watches on some records, publishes what comes of that, and then stores the fixes. */
  private async step(watcher: Watcher, messages: KafkaMessage[], next: number): Promise<void> {
    const { node, shard, ledger } = this;
    const { engine } = node;
    const began = performance.now();
    const segments = await this.segmenter.cut(messages, engine.timeRules(), WRITE_HEADER);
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
      const events = await ledger.commit({ next });
      if (events > 0) engine.emit("events", events, (performance.now() - began) / 1000);
      await this.intake.store(segments);
    });
    for (const { records, tombstones } of segments) {
      node.status.records.read += records;
      node.status.records.tombstone += tombstones;
    }
  }

  private async honourErasures(watcher: Watcher): Promise<void> {
    const { node, shard, ledger } = this;
    const { erasureCount, erasures } = node.catalog;
    if (shard.erasureCount === erasureCount) return;
    const fresh = ledger.unhonoured(erasures, shard, shard.position);
    for (const [key, erasure] of fresh) {
      const { fleet, id } = erasure;
      ledger.honour(key, erasure);
      if (id === undefined) watcher.expire(Infinity, fleet);
      else if (watcher.forget(fleet, id) || node.engine.state.fleets.get(fleet)?.homeOf(id) === shard.name) {
        watcher.flush();
        ledger.announce({ fleet, erased: id });
      }
    }
    watcher.flush();
    if (fresh.size > 0) await ledger.commit({ next: shard.position });
    await this.erase([...fresh.values()]);
    shard.erasureCount = erasureCount;
  }

  /** Takes the fixes out of what is stored, and out of what has yet to be read. */
  private async erase(erasures: Honoured[]): Promise<void> {
    this.segmenter.expect(erasures);
    await this.intake.erase(erasures);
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
}
