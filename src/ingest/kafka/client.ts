import { setTimeout as sleep } from "node:timers/promises";
import type { Kafka, LogEntry, Producer, ProducerConfig, RetryOptions, SASLOptions } from "kafkajs";
import { messageOf, WakelineError } from "../../protocol/errors.js";
import { kafkajs } from "./kafkajs.js";
import type { KafkaOptions } from "./options.js";

export type Connection = Pick<KafkaOptions, "brokers" | "tls" | "sasl">;

/** Failing soon hands a problem to our own retries, which report it. */
const FAIL_SOON = { retries: 3, initialRetryTime: 100 };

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

const LONGEST_PAUSE_MS = 3000;

/** Runs `session` again and again, with a growing pause after each failure, until `signal` aborts. */
export async function keepTrying(
  signal: AbortSignal,
  session: () => Promise<void>,
  onError: (error: unknown) => void,
): Promise<void> {
  for (let pauseMs = 100; !signal.aborted; pauseMs = Math.min(LONGEST_PAUSE_MS, pauseMs * 2)) {
    const began = performance.now();
    await session().catch((error) => signal.aborted || onError(error));
    if (performance.now() - began > 10 * LONGEST_PAUSE_MS) pauseMs = 100;
    await pause(pauseMs, signal);
  }
}

/** Tries `work` as `keepTrying` does, until it has succeeded once. */
export async function untilDone(
  signal: AbortSignal,
  work: () => Promise<unknown>,
  onError: (error: unknown) => void,
): Promise<void> {
  const done = new AbortController();
  await keepTrying(AbortSignal.any([signal, done.signal]), () => work().then(() => done.abort()), onError);
}

/** Waits, but not past an abort. */
export function pause(ms: number, signal: AbortSignal): Promise<void> {
  return sleep(ms, undefined, { signal }).catch(() => {});
}
