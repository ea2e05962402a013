import type { KafkaClient } from "../connectors/kafka/client.js";
import type { KafkaOptions } from "../connectors/kafka/options.js";
import type { Reader } from "../connectors/kafka/reader.js";
import type { KafkaStatus } from "../connectors/kafka/status.js";
import type { Problems } from "../connectors/problems.js";
import type { Engine } from "../engine/engine.js";
import type { Logger } from "../protocol/logger.js";
import type { OwnTopics } from "./topic-names.js";

export interface ClusterOptions extends KafkaOptions {
  /** Where the other nodes reach this one. */
  advertise: string;
  /** An admin token, when the nodes have tokens. */
  token: string | undefined;
  /** With an archive: how long this node's partitions wait for it after a clean stop. */
  restartGraceMs?: number;
}

/** What all parts of a node share. */
export interface NodeContext {
  options: ClusterOptions;
  topics: OwnTopics;
  engine: Engine;
  kafka: KafkaClient;
  /** For short requests only. */
  brokers: Reader;
  status: KafkaStatus;
  problems: Problems;
  logger: Logger;
  stop: AbortSignal;
}
