import type { Engine } from "../engine/engine.js";
import { type Connection, explain } from "../ingest/kafka/client.js";
import type { KafkaOptions } from "../ingest/kafka/options.js";
import type { KafkaStatus } from "../ingest/kafka/status.js";
import type { Logger } from "../protocol/logger.js";
import type { Brokers } from "./kafka/brokers.js";
import type { OwnTopics } from "./topic-names.js";

export interface ClusterOptions extends KafkaOptions {
  /** Where the other nodes reach this one. */
  advertise: string;
  /** An admin token, when the nodes have tokens. */
  token: string | undefined;
}

/** What all parts of a node share. */
export interface NodeContext {
  options: ClusterOptions;
  topics: OwnTopics;
  engine: Engine;
  /** For short requests only. */
  brokers: Brokers;
  status: KafkaStatus;
  problems: Problems;
  logger: Logger;
  stop: AbortSignal;
}

/** What stands in the way of each part of a node. A problem is logged once, however often it recurs. */
export class Problems {
  private readonly byPart = new Map<string, string>();
  private readonly connection: Connection;
  private readonly logger: Logger;

  constructor(connection: Connection, logger: Logger) {
    this.connection = connection;
    this.logger = logger;
  }

  of(part: string): string | undefined {
    return this.byPart.get(part);
  }

  get first(): string | undefined {
    return this.byPart.values().next().value;
  }

  note(part: string, error: unknown): string {
    const problem = explain(error, this.connection);
    if (![...this.byPart.values()].includes(problem))
      this.logger.error({ part, problem }, "a part of the node has stopped; trying again by itself");
    this.byPart.set(part, problem);
    return problem;
  }

  clear(part: string): void {
    this.byPart.delete(part);
  }
}
