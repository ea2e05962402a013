import { monitorEventLoopDelay } from "node:perf_hooks";
import { collectDefaultMetrics } from "prom-client";
import type { ShardStatus } from "../../cluster/calls.js";
import type { ClusterNode } from "../../cluster/node.js";
import type { KafkaStatus } from "../../connectors/kafka/status.js";
import type { MqttStatus } from "../../connectors/mqtt/source.js";
import type { Sinks } from "../../connectors/sinks.js";
import type { Engine } from "../../engine/engine.js";
import { rejectionCodes } from "../../protocol/fixes.js";
import type { Replication } from "../../replication/replication.js";
import { sampleArchive, sampleReplication } from "./copies.js";
import { countByFleet, countBySink, countByWatch } from "./named.js";
import { labelled, type Samples, Series } from "./series.js";

export interface MetricSources {
  engine: Engine;
  node: ClusterNode | undefined;
  replication: Replication | undefined;
  sinks: Sinks;
  mqtt: MqttStatus | undefined;
  sockets(): number;
  followers(): number;
  kafka(): KafkaStatus | undefined;
}

/** Sampling the event loop wakes the process, so it is done no oftener than an idle server can afford. */
const LOOP_SAMPLE_MS = 100;

function countWork(series: Series, engine: Engine): void {
  const fixes = series.counter("fixes_total", "Fixes written, by outcome. Late ones count as accepted too.", [
    "outcome",
  ]);
  const rejections = series.counter("fixes_rejected_total", "Fixes rejected, by reason.", ["reason"]);
  for (const outcome of ["accepted", "duplicate", "late", "rejected"]) fixes.inc({ outcome }, 0);
  for (const reason of rejectionCodes) rejections.inc({ reason }, 0);
  engine.on("write", (write, { accepted, duplicates: duplicate, late, rejected }) => {
    for (const [outcome, count] of Object.entries({ accepted, duplicate, late, rejected }))
      if (count > 0) fixes.inc({ outcome }, count);
    for (const [reason, count] of Object.entries(write.rejections)) rejections.inc({ reason }, count);
  });

  const events = series.counter("events_total", "Events produced by watches.");
  const eventDelay = series.seconds("event_delay_seconds", "From a write's arrival until its events are published.");
  engine.on("events", (count, delay) => {
    events.inc(count);
    eventDelay.observe(delay);
  });
  const operations = series.counter("operations_total", "Requests other than queries and uploads, by op.", ["op"]);
  engine.on("operation", (op) => operations.inc({ op }));
  const syncs = series.seconds("sync_duration_seconds", "Time to write and sync one group of the log.");
  engine.on("sync", (duration) => syncs.observe(duration));
  const queries = series.seconds("query_duration_seconds", "Query time, by type.", ["type"]);
  const outcomes = series.counter("queries_total", "Queries finished, by outcome: ok or an error code.", ["outcome"]);
  engine.manager.onFinished = (type, outcome, duration) => {
    queries.observe({ type }, duration);
    outcomes.inc({ outcome });
  };
}

function sampleState(series: Series, { engine, sockets, followers }: MetricSources): void {
  const { memory, pool, feeds, state, settings } = engine;
  series.sampled("objects", "Objects in all fleets.", () =>
    [...state.fleets.values()].reduce((sum, { ids }) => sum + ids.size, 0),
  );
  series.sampled(
    "memory_bytes",
    "Memory in use, by kind.",
    () => labelled("kind", { ...memory.byKind(), queries: memory.queryBytes, indexes: memory.indexes.bytes }),
    ["kind"],
  );
  series.sampled("memory_limit_bytes", "The value of --max-memory.", () => memory.limitBytes);
  series.sampled("workers", "Threads for queries.", () => pool.size);
  series.sampled("workers_busy", "Workers that are running a task.", () => pool.busyWorkers);
  series.sampled("task_queue_depth", "Tasks that wait for a worker.", () => pool.waitingTasks);
  series.sampled("queries_in_flight", "Queries under way.", () => engine.manager.inFlight);
  series.sampled("websockets", "Open WebSockets.", sockets);
  series.sampled("followers", "Open follow requests.", followers);
  series.sampled("subscribers", "Open subscriptions.", () => feeds.count);
  series.sampled("subscriber_lag_events", "Events that the slowest subscriber has yet to read.", () => feeds.mostLag);
  series.sampled("log_bytes", "Log that a restart would replay.", () => engine.logBytes);
  series.sampled(
    "snapshot_age_seconds",
    "Time since the last snapshot, or since the start.",
    () => (settings.now() - engine.lastSnapshotMs) / 1000,
  );
}

function sampleKafka(series: Series, kafka: MetricSources["kafka"]): void {
  const ofKafka = (read: (status: KafkaStatus) => Samples) => (): Samples => {
    const status = kafka();
    return status ? read(status) : [];
  };
  const byState = (status: KafkaStatus): Samples =>
    labelled("state", { consuming: 0, paused: 0, connecting: 0, [status.state]: 1 });
  series.sampled("kafka_state", "1 for the state that the consumer is in.", ofKafka(byState), ["state"]);
  series.sampled(
    "kafka_lag_records",
    "Records yet to be read, by topic. Absent while that is unknown.",
    ofKafka(({ lag }) => labelled("topic", lag)),
    ["topic"],
  );
  series.sampled(
    "kafka_records_total",
    "Records read, by outcome.",
    ofKafka(({ records }) => labelled("outcome", records)),
    ["outcome"],
  );
  series.sampled(
    "kafka_incidents_total",
    "What an operator should look into, by kind.",
    ofKafka(({ incidents }) => labelled("kind", incidents)),
    ["kind"],
  );
}

function sampleMqtt(series: Series, status: MqttStatus): void {
  const byState = (): Samples =>
    labelled("state", { consuming: 0, paused: 0, connecting: 0, standby: 0, [status.state]: 1 });
  series.sampled("mqtt_state", "1 for the state that the MQTT reader is in.", byState, ["state"]);
  series.sampled("mqtt_messages_total", "Messages read, by outcome.", () => labelled("outcome", status.messages), [
    "outcome",
  ]);
}

function sampleCluster(series: Series, node: ClusterNode): void {
  const byShard = (read: (shard: ShardStatus) => number | undefined) => (): Samples =>
    node.shards.flatMap((shard) => {
      const value = read(shard);
      return value === undefined ? [] : [[{ topic: shard.topic, partition: String(shard.partition) }, value]];
    });
  const labels = ["topic", "partition"];
  series.sampled("cluster_nodes", "Nodes in the group, or 0 while this one is not in it.", () => node.nodeCount);
  series.sampled(
    "cluster_partition_ready",
    "For each partition that this node owns: 1 once it has caught up.",
    byShard(({ state }) => Number(state !== "rebuilding")),
    labels,
  );
  series.sampled(
    "cluster_partition_lag_records",
    "Records yet to be read in each of them.",
    byShard(({ lag }) => lag),
    labels,
  );
}

function sampleRuntime(series: Series): void {
  const { registry } = series;
  const loop = monitorEventLoopDelay({ resolution: LOOP_SAMPLE_MS });
  loop.enable();
  series.sampled(
    "event_loop_delay_seconds",
    "The longest that the main thread kept a timer waiting, since the last scrape.",
    () => {
      const delay = Math.max(0, loop.max / 1e9 - LOOP_SAMPLE_MS / 1000);
      loop.reset();
      return delay;
    },
  );
  collectDefaultMetrics({ register: registry, prefix: "wakeline_", eventLoopMonitoringPrecision: 60_000 });
  // Some of Node's own are gauges named as counters, and its event-loop lag has the sampling interval in it.
  for (const { name } of registry.getMetricsAsArray())
    if (/nodejs_(active_.*_total|eventloop)/.test(name)) registry.removeSingleMetric(name);
}

export function createMetrics(sources: MetricSources): Series {
  const [series, { engine, node, sinks, mqtt }] = [new Series(), sources];
  countWork(series, engine);
  countByFleet(series, engine, () => node?.fleets ?? engine.state.fleets, rejectionCodes);
  countByWatch(series, engine);
  countBySink(series, engine, sinks);
  sampleState(series, sources);
  sampleKafka(series, sources.kafka);
  if (mqtt) sampleMqtt(series, mqtt);
  if (sources.replication) sampleReplication(series, sources.replication, engine);
  if (engine.archiver) sampleArchive(series, engine.archiver, engine);
  if (node) sampleCluster(series, node);
  sampleRuntime(series);
  return series;
}
