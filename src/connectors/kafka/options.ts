import type { RecordOptions } from "../records/decoder.js";

export const saslMechanisms = ["plain", "scram-sha-256", "scram-sha-512", "oauthbearer"] as const;

/** Where OAUTHBEARER gets its tokens. The user name and the password are the client's id and secret. */
export interface OAuthOptions {
  tokenUrl: string;
  scope?: string;
  extensions?: Record<string, string>;
}

export interface Connection {
  brokers: string[];
  tls?: { ca?: Buffer; cert?: Buffer; key?: Buffer };
  sasl?: { mechanism: (typeof saslMechanisms)[number]; username: string; password: string; oauth?: OAuthOptions };
}

export interface KafkaOptions extends Connection, RecordOptions {
  /** The fleet of each topic. */
  topics: Map<string, string>;
  group: string;
  /** Where a topic that this server has never read begins: one of its ends, or a time. */
  from: "earliest" | "latest" | number;
  eventsTopic?: string;
  deadLettersTopic?: string;
}

export interface Partition {
  topic: string;
  partition: number;
}
