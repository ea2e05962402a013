import { setMaxListeners } from "node:events";
import type { Duties } from "../connectors/duties.js";
import { KafkaClient } from "../connectors/kafka/client.js";
import { DeadLetters } from "../connectors/kafka/dead-letters.js";
import { Reader } from "../connectors/kafka/reader.js";
import { type KafkaStatus, newStatus } from "../connectors/kafka/status.js";
import { Problems } from "../connectors/problems.js";
import { pause, untilDone } from "../connectors/retries.js";
import type { Engine } from "../engine/engine.js";
import { perform, type Target } from "../engine/operations.js";
import type { Service } from "../engine/service.js";
import { CLUSTER_BOOKMARK, newRandomId } from "../engine/state/commands.js";
import { operationRules } from "../protocol/access.js";
import { type Logger, rarely } from "../protocol/logger.js";
import { operationSchemas } from "../protocol/operations.js";
import { strict, validate } from "../protocol/validate.js";
import { Checkpoints, dropHalfAdopted } from "./archive/checkpoints.js";
import { shareOf, takeLeave } from "./archive/share.js";
import { Warming } from "./archive/warming.js";
import { addressee, answerCall, type Cluster, type ShardStatus, shardStatuses } from "./calls.js";
import { Catalog } from "./catalog.js";
import { commit } from "./changes.js";
import type { ClusterOptions, NodeContext } from "./context.js";
import { dutiesOf } from "./duties.js";
import { PublishedEvents } from "./events.js";
import { ClusterFollower, followOwn } from "./follow.js";
import { Group } from "./group.js";
import { createTopics } from "./kafka/topics.js";
import { describeCluster, idsMatching, listFleets } from "./overview.js";
import { Peers } from "./peers.js";
import { planPart } from "./queries/parts.js";
import { planAcross } from "./queries/plan.js";
import { OwnedShards } from "./shards/owned.js";
import { ShardSession } from "./shards/session.js";
import { ownTopics } from "./topic-names.js";
import { keepUp } from "./upkeep.js";
import { Conditions, retryWhileUnavailable, throughSwitch, unavailable } from "./waiting.js";
import { Writer } from "./writer.js";

/** A broker that is down must not hold up a shutdown. The group notices a silent member by itself. */
const CLOSE_WITHIN_MS = 4000;
/** A short request follows a leader that moves. A client does not wait for more than that. */
const PATIENCE_MS = 2000;
/** Nodes greet each other every second, and Kafka drops a silent one after six. */
const GREETED_WITHIN_MS = 15_000;
const SPLITS_LOGGED_PER_PERIOD = 10;

/** One server of a cluster. Its engine holds the fixes of the partitions that it owns; Kafka holds all else. */
export class ClusterNode {
  readonly service: Service;
  readonly duties: Duties;
  private readonly cluster: Cluster;
  private readonly events: PublishedEvents;
  private readonly writer: Writer;
  private readonly stop = new AbortController();
  private readonly starting = new Conditions(this.stop.signal);
  private readonly running: Promise<unknown>;
  private hasStarted = false;

  constructor(options: ClusterOptions, engine: Engine, logger: Logger) {
    setMaxListeners(0, this.stop.signal);
    const kafka = new KafkaClient(options);
    const node: NodeContext = {
      options,
      engine,
      logger,
      topics: ownTopics(options.group),
      kafka,
      brokers: new Reader(kafka, PATIENCE_MS),
      status: newStatus(),
      problems: new Problems(logger, "a part of the node has stopped; trying again by itself"),
      stop: this.stop.signal,
    };
    const [catalog, ownedShards, peers] = [
      new Catalog(node),
      new OwnedShards(
        () => this.cluster,
        (shard, stop) => new ShardSession(this.cluster, shard, stop).run(),
      ),
      new Peers(options.token),
    ];
    const greeted = { atMs: 0 };
    const checkpoints = engine.archiver && new Checkpoints(node, catalog, engine.archiver);
    const warming = checkpoints && new Warming(() => this.cluster, checkpoints);
    const group = new Group(node, {
      async claim() {
        const serving = [...ownedShards.shards.values()].flatMap(({ name, isReady }) => (isReady ? name : []));
        return { held: await ownedShards.held(), ...(warming && { serving, warm: warming.warm }) };
      },
      away: async () => (checkpoints ? catalog.follower.catchUp().then(() => catalog.away) : new Map()),
      offsets: () => ownedShards.offsets(),
      onOwnership(ownership, isNext) {
        greeted.atMs = performance.now();
        peers.keepOnly(ownership.nodes);
        ownedShards.onOwnership(ownership, isNext);
        warming?.onOwnership(ownership);
      },
    });
    this.cluster = {
      ...node,
      catalog,
      ownedShards,
      peers,
      group,
      checkpoints,
      deadLetters: new DeadLetters(kafka, options.deadLettersTopic, node.status, logger),
      runId: newRandomId(),
      greeted,
      reportSplit: rarely((fields, message) => logger.error(fields, message), SPLITS_LOGGED_PER_PERIOD),
    };
    if (engine.archiver) engine.archiver.takeShare = () => shareOf(this.cluster, this.writer);
    this.events = new PublishedEvents(node, catalog);
    this.writer = new Writer(this.cluster);
    this.service = this.createService();
    this.duties = dutiesOf(this.cluster, this.events, this.writer);
    this.running = this.run();
  }

  /** All of the cluster's, whether or not this node has any of their objects. */
  get fleets(): ReadonlyMap<string, unknown> {
    return this.cluster.catalog.fleets;
  }

  get shards(): ShardStatus[] {
    return shardStatuses(this.cluster);
  }

  /** 0 while this node is in no generation of the group. */
  get nodeCount(): number {
    const { group } = this.cluster;
    return group.notReadyReason === undefined ? group.ownership().nodes.length : 0;
  }

  get status(): KafkaStatus {
    const { status, problems } = this.cluster;
    const { shards } = this;
    const lag: KafkaStatus["lag"] = {};
    const unknown = new Set(shards.flatMap((shard) => (shard.lag === undefined ? shard.topic : [])));
    for (const shard of shards)
      if (!unknown.has(shard.topic)) lag[shard.topic] = (lag[shard.topic] ?? 0) + (shard.lag ?? 0);
    const isPaused = shards.some(({ state }) => state === "paused");
    return {
      ...status,
      state: this.nodeCount === 0 || unknown.size > 0 ? "connecting" : isPaused ? "paused" : "consuming",
      problem: problems.first,
      lag,
    };
  }

  /** Throws unless the node is in the group, can be reached, and has caught up with all that it owns. */
  checkReady(): void {
    const { group, ownedShards, greeted, options } = this.cluster;
    if (group.ownership().nodes.length > 1 && performance.now() - greeted.atMs > GREETED_WITHIN_MS)
      throw unavailable(
        `no other node reaches this one at ${options.advertise}; check its --advertise, and that all have the same admin token`,
      );
    ownedShards.checkWhole();
  }

  /** Answers the writes under way if it can, and leaves the group, so that the others take over at once. */
  async close(): Promise<void> {
    const { ownedShards, catalog, peers, brokers, deadLetters, group, kafka } = this.cluster;
    const done = new AbortController();
    const bounded = (work: Promise<unknown>): Promise<unknown> =>
      Promise.race([work, pause(CLOSE_WITHIN_MS, done.signal)]);
    await bounded(this.writer.inTurn(async () => {}));
    await takeLeave(this.cluster, this.writer);
    this.stop.abort();
    await bounded(Promise.allSettled([ownedShards.close(), this.running]));
    done.abort();
    peers.keepOnly([]);
    for (const part of [this.writer, catalog, deadLetters, group, brokers, kafka]) part.close();
  }

  private createService(): Service {
    const { cluster, events, writer } = this;
    const { engine, catalog } = cluster;
    const catchUp = async (withEvents: boolean): Promise<void> => {
      await this.starting.until(() =>
        this.hasStarted ? undefined : (cluster.problems.first ?? "the node is starting"),
      );
      await catalog.follower.catchUp();
      if (withEvents) await events.follower.catchUp();
    };
    const target: Target = {
      state: engine.state,
      settings: engine.settings,
      sinkProgress: engine.sinkProgress,
      timeRules: (fleet) => engine.timeRules(fleet),
      checkAlive: () => engine.checkAlive(),
      write: (fleet, write) => writer.write(fleet, write),
      countRejected: (fleet, rejections) => engine.countRejected(fleet, rejections),
      commit: (command) => commit(cluster, writer, events, command) as never,
    };
    return {
      timeRules: target.timeRules,
      write: target.write,
      definitionOf: (watch) => catalog.watches.get(watch)?.definition,
      idsMatching: (fleet, ids) => throughSwitch(cluster, () => idsMatching(cluster, fleet, ids)),
      async perform(op, args, visible) {
        engine.emit("operation", op);
        if (op === "getCluster" || op === "listFleets") validate(operationSchemas[op], args, op);
        if (op === "getCluster") return describeCluster(cluster);
        // A write must join the queue before anything is awaited.
        const { writes, readsEvents = false } = operationRules[op];
        if (!writes) await catchUp(readsEvents);
        return op === "listFleets"
          ? throughSwitch(cluster, () => listFleets(cluster, visible))
          : perform(target, op, args, visible);
      },
      query: (input, signal, { isDrawn = false, part } = {}) =>
        engine.manager.start(
          input,
          signal,
          (query, context) =>
            part === undefined ? planAcross(cluster, query, context, isDrawn) : planPart(cluster, query, context, part),
          isDrawn,
        ),
      async *subscribe(watch, after, signal) {
        await catchUp(true);
        yield* engine.feeds.subscribe(watch, after, signal);
      },
      async follow(query, signal, part) {
        if (part !== undefined) return followOwn(cluster, query, validate(strict(addressee), part, "part"), signal);
        return new ClusterFollower(cluster, query, signal);
      },
      answerNode: (request) => answerCall(cluster, request),
    };
  }

  private async run(): Promise<void> {
    const { cluster, events } = this;
    const { catalog, group, problems, stop } = cluster;
    const step = async (work: () => Promise<unknown>): Promise<void> => {
      await untilDone(stop, work, (error) => problems.note("start", error));
      problems.clear("start");
    };
    await step(() => this.awaitTopics());
    const reading = catalog.follower.run();
    await step(() => this.claimDirectory());
    await step(() => dropHalfAdopted(cluster));
    await step(() => this.checkAddress());
    cluster.engine.knowsFleetSettings = true;
    this.hasStarted = true;
    this.starting.review();
    await Promise.all([reading, events.follower.run(), group.run(), keepUp(cluster, events, this.writer)]);
  }

  private async awaitTopics(): Promise<void> {
    const { brokers, topics, stop } = this.cluster;
    await createTopics(this.cluster);
    // A new topic takes a moment to get its leaders, which is no problem to report.
    for (const topic of Object.values(topics))
      await retryWhileUnavailable(
        this.cluster,
        async () => stop.aborted || brokers.offset({ topic, partition: 0 }, "earliest"),
      );
  }

  /** A node that the others cannot reach must take no partitions. */
  private async checkAddress(): Promise<void> {
    const { peers, options, runId } = this.cluster;
    const request = { member: "", generation: 0, call: "identify", args: {} };
    const answer = await peers
      .call<{ runId: string }>({ member: runId, url: options.advertise }, "node", request)
      .finally(() => peers.keepOnly([]));
    if (answer.runId !== runId)
      throw unavailable(`another node answers at ${options.advertise}; check its --advertise`);
  }

  /** Offsets mean something only in the cluster that they were read in. */
  private async claimDirectory(): Promise<void> {
    const { catalog, engine } = this.cluster;
    await catalog.follower.catchUp();
    if (catalog.identity === undefined)
      await catalog.change((edit) => catalog.identity ?? edit.set(["identity"], newRandomId()));
    const identity = catalog.identity as string;
    const claimed = engine.state.bookmarks.get(CLUSTER_BOOKMARK);
    if (claimed === undefined) await engine.commit({ kind: "bookmark", bookmarks: { [CLUSTER_BOOKMARK]: identity } });
    else if (claimed !== identity)
      throw unavailable(
        "the data directory is of another cluster; check --kafka and --kafka-group, or give an empty one",
      );
  }
}
