import type { Admin, ITopicConfig } from "kafkajs";
import { createKafka } from "../../ingest/kafka/client.js";
import { kafkajs } from "../../ingest/kafka/kafkajs.js";
import type { NodeContext } from "../context.js";

/** A shard's ledger is found by a hash, so this can never change. */
export const LEDGER_PARTITIONS = 12;
const FIX_PARTITIONS = 12;
const MOST_REPLICAS = 3;
const HOUR_MS = 3_600_000;

function wantedTopics(
  { topics, options, engine: { settings } }: NodeContext,
  replicationFactor: number,
): ITopicConfig[] {
  const topic = (name: string, numPartitions: number, config: Record<string, string | number>): ITopicConfig => ({
    topic: name,
    numPartitions,
    replicationFactor,
    configEntries: Object.entries(config).map(([key, value]) => ({ name: key, value: String(value) })),
  });
  const keptFor = (ms: number) => ({
    "cleanup.policy": "delete",
    "retention.ms": Math.ceil(ms),
    "retention.bytes": -1,
  });
  // The cleaner leaves the open segment alone, and a reader has to go through all that it leaves.
  const compacted = { "cleanup.policy": "compact", "segment.bytes": 2 ** 25, "segment.ms": 24 * HOUR_MS };
  return [
    topic(
      topics.fixes,
      FIX_PARTITIONS,
      keptFor(settings.retain === undefined ? -1 : settings.retain + settings.maxFuture),
    ),
    topic(topics.events, 1, keptFor(settings.retainEvents)),
    // It is written in the same transactions, so no fix could be taken without it.
    ...(options.eventsTopic === undefined ? [] : [topic(options.eventsTopic, FIX_PARTITIONS, {})]),
    topic(topics.ledgers, LEDGER_PARTITIONS, compacted),
    // A node that was cut off for a while must still find the tombstones.
    topic(topics.catalog, 1, { ...compacted, "delete.retention.ms": 30 * 24 * HOUR_MS }),
  ];
}

async function withAdmin(node: NodeContext, work: (admin: Admin) => Promise<void>): Promise<void> {
  const admin = createKafka(node.options).admin();
  try {
    await admin.connect();
    await work(admin);
  } finally {
    await admin.disconnect();
  }
}

/** Leaves those that exist as they are. */
export function createTopics(node: NodeContext): Promise<void> {
  return withAdmin(node, async (admin) => {
    const [existing, { brokers }] = [await admin.listTopics(), await admin.describeCluster()];
    const topics = wantedTopics(node, Math.min(MOST_REPLICAS, brokers.length));
    const missing = topics.filter(({ topic }) => !existing.includes(topic));
    if (missing.length > 0) await admin.createTopics({ topics: missing, waitForLeaders: false });
  });
}

/** A new owner rebuilds a partition from Kafka, so it gets only what Kafka has kept. */
export function warnOfShortRetention(node: NodeContext, topic: string): Promise<void> {
  const { retain = Infinity } = node.engine.settings;
  return withAdmin(node, async (admin) => {
    const { resources } = await admin.describeConfigs({
      includeSynonyms: false,
      resources: [{ type: kafkajs.ConfigResourceTypes.TOPIC, name: topic }],
    });
    for (const { configEntries } of resources) {
      const config = Object.fromEntries(configEntries.map(({ configName, configValue }) => [configName, configValue]));
      const { "retention.ms": retentionMs, "retention.bytes": retentionBytes, "cleanup.policy": policy } = config;
      const keptMs = Number(retentionMs) < 0 ? Infinity : Number(retentionMs);
      if (keptMs < retain || Number(retentionBytes) >= 0 || policy.includes("compact")) {
        node.logger.warn(
          { topic, retentionMs, retentionBytes, policy, retain: Number.isFinite(retain) ? retain : "for ever" },
          "the topic keeps less than --retain, so a partition that moves to another node loses its older fixes; raise the topic's retention, or lower --retain",
        );
      }
    }
  });
}
