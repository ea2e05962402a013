import type { ITopicConfig } from "kafkajs";
import { configOf, createTopic } from "../../connectors/kafka/admin.js";
import { isFault, KafkaFault } from "../../connectors/kafka/faults.js";
import type { NodeContext } from "../context.js";

/** A shard's checkpoint is found by a hash, so this can never change. */
export const CHECKPOINT_PARTITIONS = 12;
const FIX_PARTITIONS = 12;
const MOST_REPLICAS = 3;
const HOUR_MS = 3_600_000;
/** The cleaner leaves the open segment alone, and a reader goes through all that it leaves. Confluent Cloud's least is 50 MiB. */
const SEGMENT_BYTES = 64 * 2 ** 20;

function wantedTopics({ topics, options, engine: { settings } }: NodeContext): ITopicConfig[] {
  const topic = (name: string, numPartitions: number, config: Record<string, string | number>): ITopicConfig => ({
    topic: name,
    numPartitions,
    configEntries: Object.entries(config).map(([key, value]) => ({ name: key, value: String(value) })),
  });
  const keptFor = (ms: number) => ({
    "cleanup.policy": "delete",
    "retention.ms": Math.ceil(ms),
    "retention.bytes": -1,
  });
  const compacted = { "cleanup.policy": "compact", "segment.bytes": SEGMENT_BYTES, "segment.ms": 24 * HOUR_MS };
  return [
    topic(
      topics.fixes,
      FIX_PARTITIONS,
      keptFor(settings.retain === undefined ? -1 : settings.retain + settings.maxFuture),
    ),
    topic(topics.events, 1, keptFor(settings.retainEvents)),
    // It is written in the same transactions, so no fix could be taken without it.
    ...(options.eventsTopic === undefined ? [] : [topic(options.eventsTopic, FIX_PARTITIONS, {})]),
    topic(topics.checkpoints, CHECKPOINT_PARTITIONS, compacted),
    // A node that was cut off for a while must still find the tombstones.
    topic(topics.catalog, 1, { ...compacted, "delete.retention.ms": 30 * 24 * HOUR_MS }),
  ];
}

/**
 * The brokers that are up do not tell how many there are. So three replicas are asked for first, which Kafka grants even
 * while one of three is down, and never fewer than it gives its own topic of offsets.
 */
async function createReplicated({ kafka, logger }: NodeContext, topic: ITopicConfig): Promise<void> {
  const own = Number((await configOf(kafka))["offsets.topic.replication.factor"] ?? 1);
  const least = Math.min(MOST_REPLICAS, Math.max(own, kafka.brokerIds.length));
  for (let replicationFactor = MOST_REPLICAS; replicationFactor >= least; replicationFactor--) {
    try {
      await createTopic(kafka, { ...topic, replicationFactor });
      const fields = { topic: topic.topic, replicas: replicationFactor };
      if (replicationFactor === MOST_REPLICAS) logger.info(fields, "created a topic");
      else logger.warn(fields, "created a topic with fewer than three replicas, since Kafka has no more brokers");
      return;
    } catch (error) {
      if (!isFault(error, "INVALID_REPLICATION_FACTOR")) throw error;
    }
  }
  throw new KafkaFault(
    `too few brokers are up to give the topic ${topic.topic} ${least} replicas; waiting for them, or create it yourself`,
    true,
  );
}

/** Leaves those that exist as they are. */
export async function createTopics(node: NodeContext): Promise<void> {
  for (const topic of wantedTopics(node))
    if ((await node.kafka.partitionCount(topic.topic)) === 0) await createReplicated(node, topic);
}

/** Compaction takes records out of the middle of a partition, so nothing shows which are gone. */
export async function isCompacted({ kafka }: NodeContext, topic: string): Promise<boolean> {
  return (await configOf(kafka, topic))["cleanup.policy"]?.includes("compact") === true;
}

/** A new owner rebuilds a partition from Kafka, so it gets only what Kafka has kept. */
export async function warnOfShortRetention(node: NodeContext, topic: string): Promise<void> {
  const { retain = Infinity } = node.engine.settings;
  const {
    "retention.ms": retentionMs,
    "retention.bytes": retentionBytes,
    "cleanup.policy": policy,
  } = await configOf(node.kafka, topic);
  const keptMs = Number(retentionMs) >= 0 ? Number(retentionMs) : Infinity;
  if (keptMs < retain || Number(retentionBytes) >= 0 || policy?.includes("compact")) {
    node.logger.warn(
      { topic, retentionMs, retentionBytes, policy, retain: Number.isFinite(retain) ? retain : "for ever" },
      "the topic keeps less than --retain, so its older fixes are on one node only, and are lost with that; raise the topic's retention, or lower --retain",
    );
  }
}
