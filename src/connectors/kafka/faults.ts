import { messageOf, WakelineError } from "../../protocol/errors.js";
import type { Connection } from "./options.js";

/** A request to Kafka failed. The message says in one sentence what is wrong, and what to check. */
export class KafkaFault extends WakelineError {
  /** The protocol's name for the error, when a broker answered with one. Without it, the request's fate is unknown. */
  readonly type: string | undefined;
  /** Whether it may go away by itself, as when a leader moves. */
  readonly isPassing: boolean;

  constructor(message: string, isPassing: boolean, type?: string) {
    super("unavailable", message);
    this.isPassing = isPassing;
    this.type = type;
  }
}

export function isFault(error: unknown, ...types: string[]): error is KafkaFault {
  return error instanceof KafkaFault && (types.length === 0 || types.includes(error.type ?? ""));
}

interface KafkaJsError extends Error {
  type?: string;
  code?: string | number;
  retriable?: boolean;
  errors?: KafkaJsError[];
}

/** How far a connection got. */
export type Stage = "connecting" | "handshaking" | "open";

interface Circumstances {
  connection: Connection;
  address: string;
  stage: Stage;
  /** Whether any broker has ever answered under these settings, which rules them out as the cause. */
  hasWorked: boolean;
}

/** Goes by an error's class and the stage of its connection. Its text holds host names, and so proves nothing. */
export function faultOf(error: unknown, { connection, address, stage, hasWorked }: Circumstances): KafkaFault {
  if (error instanceof KafkaFault) return error;
  const { name, type, retriable, message } = (error as KafkaJsError).errors?.[0] ?? (error as KafkaJsError);
  const at = `Kafka at ${address}`;
  if (name === "KafkaJSSASLAuthenticationError" || /SASL/.test(type ?? "")) {
    const remedy = "check --kafka-sasl, --kafka-username and the password";
    return new KafkaFault(`${at} refused the login (${message}); ${remedy}`, false, "SASL_AUTHENTICATION_FAILED");
  }
  if (type !== undefined) return protocolFault({ type, retriable, message });
  if (stage === "connecting")
    return new KafkaFault(`cannot reach ${at} (${message}); check --kafka, and that the broker is running`, true);
  if (stage === "handshaking" && !hasWorked)
    return new KafkaFault(`the TLS handshake with ${at} failed (${message}); check --kafka-tls and --kafka-ca`, true);
  if (!/^KafkaJSConnection/.test(name ?? "")) return new KafkaFault(`${at}: ${messageOf(error)}`, true);
  const needs = hasWorked
    ? ""
    : [!connection.tls && "--kafka-tls", !connection.sasl && "--kafka-sasl"].filter(Boolean).join(" or ");
  const hint = needs ? `if it is not restarting, it may need ${needs}` : `it may be restarting (${message})`;
  return new KafkaFault(`${at} closed the connection; ${hint}`, true);
}

export function protocolFault({
  type,
  retriable,
  message,
}: Pick<KafkaJsError, "type" | "retriable" | "message">): KafkaFault {
  const text =
    type === "INCONSISTENT_GROUP_PROTOCOL"
      ? "other kinds of consumer, or nodes of an older release, are in the group; choose another --kafka-group, or give --cluster and one release to all servers"
      : `Kafka answered ${type}: ${message}`;
  return new KafkaFault(text, retriable === true, type);
}
