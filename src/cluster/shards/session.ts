import type { KafkaMessage } from "kafkajs";
import { Reader } from "../../connectors/kafka/reader.js";
import { pause } from "../../connectors/retries.js";
import { Uptime } from "../../engine/uptime.js";
import { isTooCostly, Staging } from "../../indexes/staging.js";
import type { TimeRules } from "../../ingest/collector.js";
import { show, WakelineError } from "../../protocol/errors.js";
import { limits } from "../../protocol/limits.js";
import { takeCheckpoint } from "../archive/takeover.js";
import type { Cluster } from "../calls.js";
import { keyOf } from "../kafka/table.js";
import { isCompacted } from "../kafka/topics.js";
import { checkNewcomers } from "../splits.js";
import { unavailable } from "../waiting.js";
import { amend } from "./amend.js";
import { type AppliedErasure, type Progress, ShardCheckpoint } from "./checkpoint.js";
import { Intake } from "./intake.js";
import { LocalCopy } from "./local-copy.js";
import { withNewPeriods } from "./periods.js";
import { FLEET_HEADER, type Segment, Segmenter, stepLength, WRITE_HEADER, without } from "./segments.js";
import type { Shard } from "./shard.js";
import { Watcher } from "./watcher.js";

const EXPIRE_EVERY_MS = 1000;
const BUSY_PAUSE_MS = 50;

/**
 * One unbroken session of owning a shard. A batch is published before it is stored, so the disk is never ahead of the
 * checkpoint: a new session replays up to the checkpoint's progress without watches, and makes events only from there on.
 */
export class ShardSession {
  private readonly node: Cluster;
  private readonly shard: Shard;
  private readonly stop: AbortSignal;
  private readonly brokers: Reader;
  private readonly checkpoint: ShardCheckpoint;
  private readonly segmenter: Segmenter;
  private readonly intake: Intake;
  private readonly copy: LocalCopy;
  /** Set if what is replayed follows a checkpoint or an erasure, and so may be missing from the archive however old it is. */
  private keepsExpired = false;
  private expiredAtMs = 0;
  private uptime = new Uptime(0);
  /** How many records to try in one step. It is halved when they cost too much, and grows back when they do not. */
  private mostRecords = Infinity;

  constructor(node: Cluster, shard: Shard, stop: AbortSignal) {
    this.node = node;
    this.shard = shard;
    this.stop = stop;
    this.brokers = new Reader(node.kafka, limits.clusterWaitMs);
    this.checkpoint = new ShardCheckpoint(node, shard.name);
    this.segmenter = new Segmenter(node.options, node.options.topics.get(shard.topic));
    this.intake = new Intake(node.engine, shard, stop);
    this.copy = new LocalCopy(node, shard, this.checkpoint, this.intake);
  }

  async run(): Promise<void> {
    const { node, shard, checkpoint, brokers, stop } = this;
    let watcher: Watcher | undefined;
    // Ends a wait for a broker that is away.
    const close = (): void => brokers.close();
    stop.addEventListener("abort", close);
    try {
      await checkpoint.open(brokers, stop);
      await node.catalog.follower.catchUp();
      for (const [fleet, periods] of checkpoint.periods) this.segmenter.setPeriods(fleet, periods);
      await this.replay(await this.findPlace());
      watcher = new Watcher(node.engine.state, node.catalog, checkpoint, shard.name);
      this.uptime = new Uptime(checkpoint.progress?.uptimeMs ?? 0);
      const target = await brokers.offset(shard, "stable");
      await this.applyErasures(watcher);
      shard.advance(shard.position, target, shard.position >= target);
      while (!stop.aborted) {
        const fetched = await brokers.fetch(shard, shard.position);
        const isTaken = await this.intake.hasRoom(fetched);
        // Whatever was acknowledged before these records were written must bear on them.
        if (fetched.messages.length > 0) await node.catalog.follower.catchUp();
        await this.applyErasures(watcher);
        this.applySettings();
        await this.observeDue(watcher);
        this.uptime.isHeld = !isTaken || fetched.next < fetched.stable;
        const next = await (isTaken
          ? this.takeWhatFits(watcher, fetched.messages, fetched.next)
          : this.takeWhatFits(watcher, [], shard.position));
        // A full shard stays ready, so that deletes can free memory.
        shard.advance(next, fetched.stable, shard.isReady || next >= target || !isTaken);
      }
    } finally {
      watcher?.close();
      checkpoint.close();
      stop.removeEventListener("abort", close);
      close();
    }
  }

  /** Begins the shard's history if it has none, or if the topic now feeds another fleet. */
  private async openHistory(): Promise<Progress> {
    const { node, shard, checkpoint, brokers } = this;
    const { from, topics } = node.options;
    const [fleet, before] = [topics.get(shard.topic), checkpoint.progress];
    if (before && before.fleet === fleet) return before;
    if (before && node.catalog.fleets.get(before.fleet as string) === shard.topic)
      throw unavailable(
        `the topic ${shard.topic} feeds the fleet ${show(before.fleet)}; drop that first, or change --kafka-topic back`,
      );
    const place = shard.topic === node.topics.fixes ? "earliest" : from === "latest" ? "stable" : from;
    const begin = before?.next ?? (await brokers.offset(shard, place));
    checkpoint.setHistory({ begin, marks: [] });
    await checkpoint.commit({ begin, next: begin, fleet });
    return checkpoint.progress as Progress;
  }

  /** Sets the shard's position to what is on the disk, and gives the offset up to which events are published. */
  private async findPlace(): Promise<number> {
    const { node, shard, checkpoint, brokers } = this;
    const { begin, next } = await this.openHistory();
    const [earliest, end] = [await brokers.offset(shard, "earliest"), await brokers.offset(shard, "written")];
    const found = await takeCheckpoint(node, shard, { begin, next, earliest }, this.stop);
    const bookmark = node.engine.state.bookmarks.get(shard.name);
    const stored = Number(bookmark ?? begin);
    if (next > end || stored > next)
      throw unavailable(
        `${shard.name} or its checkpoint was made anew or cut short; begin again with another --kafka-group and empty data directories`,
      );
    if (next < earliest) {
      node.status.incidents.offset_out_of_range++;
      node.logger.error(
        { shard: shard.name, missed: earliest - next },
        "offset out of range: Kafka deleted records before they were read; going on from the earliest it has",
      );
    }
    for (const [offset, { write, fixes, refusal }] of checkpoint.refused) {
      if (offset < earliest) checkpoint.setRefused(offset, undefined);
      else if (write !== undefined && shard.outcomeOf(write).refused === 0)
        shard.noteOutcome(write, { refused: fixes, refusal });
    }
    await this.copy.assess(bookmark !== undefined && stored > begin, stored, earliest);
    const isRetry = node.problems.of(shard.name) !== undefined;
    shard.advance(Math.max(stored, begin, earliest), end, false);
    const from = found === "adopted" ? "archive" : bookmark === undefined ? "kafka" : "disk";
    if (end > 0 && !isRetry)
      node.logger.info(
        { shard: shard.name, from, offset: shard.position, records: shard.lag },
        "taking over a partition",
      );
    // Nothing at or after `before` is on the disk yet, so erasing again can take nothing that should stay.
    const missed = [...checkpoint.appliedErasures.values()].filter(({ before }) => before >= stored);
    // But the archive may have later fixes. With no checkpoint to go by, it is erased again only if Kafka can refill it.
    const mayReachArchive = ({ before }: AppliedErasure): boolean => found !== "none" || before >= earliest;
    this.keepsExpired = found !== "none" || (node.checkpoints !== undefined && missed.some(mayReachArchive));
    await this.erase(missed, mayReachArchive);
    await this.repeatLostCuts(stored, earliest);
    await this.copy.save(stored);
    return next;
  }

  /** This node may have been away while a `deleteFixes` was made and Kafka let go of its record. */
  private async repeatLostCuts(stored: number, earliest: number): Promise<void> {
    const { fleets } = this.node.engine.state;
    const missed = [...this.checkpoint.cuts].filter(
      ([offset, { fleet, id }]) => offset >= stored && fleets.get(fleet)?.homeOf(id) === this.shard.name,
    );
    const isThinned = missed.length > 0 && (await isCompacted(this.node, this.shard.topic));
    for (const [offset, { fleet, ...cut }] of missed)
      if (isThinned || offset < earliest) await this.intake.cut(fleet, cut);
  }

  private async replay(end: number): Promise<void> {
    const { node, shard, checkpoint } = this;
    const { catalog, engine } = node;
    const rulesOf = (fleet: string): TimeRules => ({
      ...engine.timeRules(fleet),
      ...(this.keepsExpired && { oldestMs: -Infinity }),
    });
    for (let erasureCount = -1; shard.position < end; ) {
      this.stop.throwIfAborted();
      // Erasures are applied after the replay, which may need the memory that they free.
      if (erasureCount !== catalog.erasureCount) {
        erasureCount = catalog.erasureCount;
        await this.erase([...checkpoint.unappliedErasures(catalog.erasures, shard, end).values()]);
      }
      const fetched = await this.brokers.fetch(shard, shard.position);
      if (!(await this.intake.hasRoom(fetched))) continue;
      const published = fetched.messages.filter(
        ({ offset }) => Number(offset) < end && !checkpoint.refused.has(Number(offset)),
      );
      while (published.length > 0) {
        const step = published.splice(0, stepLength(published));
        const segments = await this.segmenter.cut(step, rulesOf, FLEET_HEADER);
        amend(engine.state, segments, Staging.final());
        await this.intake.store(segments);
      }
      shard.advance(Math.min(end, fetched.next), fetched.stable, false);
    }
  }

  /** Takes the first of some records, as many as fit in one step, and gives the offset to go on from. */
  private async takeWhatFits(watcher: Watcher, messages: KafkaMessage[], end: number): Promise<number> {
    for (;;) {
      const taken = messages.slice(0, Math.min(this.mostRecords, stepLength(messages)));
      const next = taken.length < messages.length ? Number(messages[taken.length].offset) : end;
      const began = performance.now();
      let segments: Segment[] = [];
      try {
        segments = await this.segmenter.cut(taken, (fleet) => this.node.engine.timeRules(fleet), WRITE_HEADER);
        for (const { fleet, write } of segments) if (write.batch.count > 0) await this.admit(fleet);
        await checkNewcomers(this.node, this.shard, segments, this.stop);
        this.watch(watcher, segments);
      } catch (error) {
        // Other shards have taken the room meanwhile.
        if (error instanceof WakelineError && (error.code === "memory_full" || error.code === "busy")) {
          await pause(BUSY_PAUSE_MS, this.stop);
          return this.shard.position;
        }
        if (!isTooCostly(error) || taken.length === 0) throw error;
        this.mostRecords = Math.ceil(taken.length / 2);
        if (taken.length > 1) continue;
        await this.refuse(taken[0], segments[0], error, next);
        return next;
      }
      this.mostRecords = Math.ceil(this.mostRecords * 1.5);
      if (segments.length > 0) watcher.tick(this.uptime.now(), !this.uptime.isHeld && next === end);
      await this.publishAndStore(segments, next, began);
      watcher.release();
      return next;
    }
  }

  private watch(watcher: Watcher, segments: Segment[]): void {
    const { engine } = this.node;
    watcher.matchCatalog();
    // While records wait, one of them may be the very fix that a timer is waiting for.
    watcher.tick(this.uptime.now(), segments.length === 0 && !this.uptime.isHeld);
    if (performance.now() - this.expiredAtMs > EXPIRE_EVERY_MS) {
      if (watcher.expire((fleet) => engine.timeRules(fleet).oldestMs)) this.expiredAtMs = performance.now();
    }
    if (segments.length === 0) return;
    const { catalog } = this.node;
    // A `deleteFixes` comes alone, and frees memory.
    const staging = segments[0].cut ? Staging.final() : Staging.within(engine.memory.allowanceToWrite());
    amend(engine.state, segments, staging);
    const batches = segments.map(({ fleet, write: { batch } }) => ({
      fleet,
      batch,
      watched: catalog.splits.has(fleet) ? without(batch, (id) => catalog.isSplit(fleet, id)) : batch,
    }));
    watcher.observe(batches, engine.settings.now(), staging);
    for (const { fleet, cut } of segments) if (cut) watcher.cut(fleet, cut);
  }

  /** Passes over a record that can never fit. */
  private async refuse(
    message: KafkaMessage,
    segment: Segment | undefined,
    cause: WakelineError,
    next: number,
  ): Promise<void> {
    const { node, shard, checkpoint } = this;
    const record = { refusal: cause.toJSON(), write: segment?.writeId, fixes: segment?.write.batch.count ?? 0 };
    await node.deadLetters.report(shard, new Map([[message, cause.message]]));
    checkpoint.setRefused(Number(message.offset), record);
    await checkpoint.commit({ next });
    shard.noteOutcome(record.write, { refused: record.fixes, refusal: record.refusal });
    node.status.records.read++;
  }

  /** Publishes what the watches have made of some records, and then stores the fixes. */
  private async publishAndStore(segments: Segment[], next: number, began: number): Promise<void> {
    const { node, shard, checkpoint } = this;
    const { engine } = node;
    for (const { bad } of segments) await node.deadLetters.report(shard, bad);
    await this.copy.noteFixes(segments);
    // With an archive, a checkpoint takes the place of a copy that is out of date.
    for (const { fleet, cut, next: after } of node.checkpoints ? [] : segments)
      if (cut) checkpoint.setCut(after - 1, { fleet, ...cut });
    if (segments.length === 0 && !checkpoint.hasChanges) return;
    await shard.showing(async () => {
      const events = await checkpoint.commit({ next, uptimeMs: this.uptime.now() });
      if (events > 0) engine.emit("events", events, (performance.now() - began) / 1000);
      await this.intake.store(segments);
    });
    for (const { records, tombstones } of segments) {
      node.status.records.read += records;
      node.status.records.tombstone += tombstones;
    }
  }

  private async observeDue(watcher: Watcher): Promise<void> {
    const { node, shard, checkpoint } = this;
    watcher.matchCatalog();
    for (const nowMs = node.engine.settings.now(); watcher.observeDue(nowMs); ) {
      const began = performance.now();
      const events = await checkpoint.commit({ next: shard.position });
      if (events > 0) node.engine.emit("events", events, (performance.now() - began) / 1000);
    }
  }

  /** The new periods are committed with the next step, which is the first that they can bear on. */
  private applySettings(): void {
    const { node, shard, checkpoint } = this;
    for (const [fleet, stored] of node.catalog.settings) {
      const known = checkpoint.periods.get(fleet) ?? [];
      const periods = withNewPeriods(known, stored, shard, shard.position);
      if (periods === known) continue;
      checkpoint.setPeriods(fleet, periods);
      this.segmenter.setPeriods(fleet, periods);
    }
  }

  private async applyErasures(watcher: Watcher): Promise<void> {
    const { node, shard, checkpoint } = this;
    const { erasureCount, erasures } = node.catalog;
    if (shard.erasureCount === erasureCount) return;
    const fresh = checkpoint.unappliedErasures(erasures, shard, shard.position);
    for (const [key, erasure] of fresh) {
      const { fleet, id } = erasure;
      if (id === undefined)
        while (!watcher.expire((other) => (other === fleet ? Infinity : -Infinity)))
          await checkpoint.commit({ next: shard.position });
      else if (watcher.forget(fleet, id) || node.engine.state.fleets.get(fleet)?.homeOf(id) === shard.name)
        checkpoint.announce({ fleet, erased: id });
      checkpoint.markApplied(key, erasure);
    }
    if (fresh.size > 0) await checkpoint.commit({ next: shard.position });
    await this.erase([...fresh.values()]);
    shard.erasureCount = erasureCount;
  }

  /** Takes the fixes out of what is stored, and out of what has yet to be read. */
  private async erase(
    erasures: AppliedErasure[],
    mayReachArchive = (_: AppliedErasure): boolean => true,
  ): Promise<void> {
    this.segmenter.expect(erasures);
    for (const erasure of erasures) await this.intake.erase(erasure, mayReachArchive(erasure));
  }

  /** Enters a fleet in the catalog at its first fix. */
  private async admit(fleet: string): Promise<void> {
    const { catalog } = this.node;
    const { topic } = this.shard;
    if (catalog.fleets.get(fleet) === topic) return;
    await catalog.change((edit) => {
      const [known, dropped] = [catalog.fleets.get(fleet), keyOf("erasure", topic, fleet)];
      // The fleet has been dropped since these records were read, and they are about to go with it.
      if (
        known === topic ||
        catalog.erasures.get(dropped)?.token !== this.checkpoint.appliedErasures.get(dropped)?.token
      )
        return;
      if (known !== undefined)
        throw unavailable(
          `the fleet ${show(fleet)} is kept in the topic ${known}, so ${topic} cannot feed it; drop the fleet, or change --kafka-topic`,
        );
      catalog.addFleet(edit, fleet, topic);
    });
  }
}
