import type { ConsumerConfig, Kafka, LogEntry, Producer, ProducerConfig, RetryOptions, SASLOptions } from "kafkajs";
import { messageOf, WakelineError } from "../../protocol/errors.js";
import { kafkajs } from "./kafkajs.js";
import type { KafkaOptions } from "./options.js";

export type Connection = Pick<KafkaOptions, "brokers" | "tls" | "sasl">;

/** Failing soon hands a problem to our own retries, which report it. */
const FAIL_SOON = { retries: 3, initialRetryTime: 100 };

/** kafkajs sends heartbeats only between fetches, so a fetch must return well within the session. */
export const groupTiming = {
  sessionTimeout: 6000,
  rebalanceTimeout: 10_000,
  heartbeatInterval: 1000,
  maxWaitTimeInMs: 1000,
  retry: { retries: 3, initialRetryTime: 100, restartOnFailure: async () => false },
} satisfies Partial<ConsumerConfig>;

/** kafkajs logs every retry as an error. What matters reaches us as an exception, or through `onLog`. */
export function createKafka(
  { brokers, tls, sasl }: Connection,
  onLog?: (entry: LogEntry["log"]) => void,
  retry: RetryOptions = FAIL_SOON,
): Kafka {
  return new kafkajs.Kafka({
    clientId: "wakeline",
    brokers,
    ssl: tls,
    sasl: sasl as SASLOptions,
    connectionTimeout: 5000,
    retry,
    logLevel: kafkajs.logLevel.ERROR,
    logCreator: () => (entry) => onLog?.(entry.log),
  });
}

/** Partitions as Java producers do. */
export function createProducer(kafka: Kafka, config: ProducerConfig = {}): Producer {
  return kafka.producer({ createPartitioner: kafkajs.Partitioners.DefaultPartitioner, ...config });
}

/** One sentence on what is wrong, and what to check. */
export function explain(error: unknown, { brokers, tls, sasl }: Connection): string {
  if (error instanceof WakelineError) return error.message;
  let cause = error;
  while (cause instanceof Error && cause.cause) cause = cause.cause;
  const message = messageOf(cause);
  const at = `Kafka at ${brokers.join(",")}`;
  if (/SASL|authentication/i.test(message))
    return `${at} refused the login (${message}); check --kafka-sasl, --kafka-username and the password`;
  if (/certificate|SSL|TLS/i.test(message))
    return `the TLS handshake with ${at} failed (${message}); check --kafka-tls and --kafka-ca`;
  if (/ECONNREFUSED|ENOTFOUND|EAI_AGAIN|EHOSTUNREACH|Connection timeout/.test(message)) {
    return `cannot reach ${at} (${message}); check --kafka, and that the broker is running`;
  }
  if (/incompatible with those of existing members/.test(message))
    return "other kinds of consumer are in the group; choose another --kafka-group, or give --cluster to all servers or none";
  if (/Closed connection|ECONNRESET/.test(message)) {
    const needs = [!tls && "--kafka-tls", !sasl && "--kafka-sasl"].filter(Boolean).join(" or ");
    return `${at} closed the connection${needs && `; if it is not restarting, it may need ${needs}`}`;
  }
  return `${at}: ${message}`;
}
