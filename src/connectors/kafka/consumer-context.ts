import type { Engine } from "../../engine/engine.js";
import type { Logger } from "../../protocol/logger.js";
import type { KafkaClient } from "./client.js";
import type { KafkaOptions } from "./options.js";
import type { KafkaStatus } from "./status.js";

/** What the parts that read Kafka for one server share. */
export interface ConsumerContext {
  client: KafkaClient;
  options: KafkaOptions;
  engine: Engine;
  /** For its counts. */
  status: KafkaStatus;
  logger: Logger;
  stop: AbortSignal;
}
