/** Every error code, with its HTTP status. */
export const errorStatus = {
  bad_request: 400,
  unauthorized: 401,
  forbidden: 403,
  not_found: 404,
  method_not_allowed: 405,
  conflict: 409,
  read_only: 409,
  cursor_expired: 410,
  too_large: 413,
  busy: 429,
  cancelled: 499,
  internal: 500,
  unavailable: 503,
  timeout: 504,
  memory_full: 507,
  disk_full: 507,
} as const;

/** Later releases may add codes, so any string is possible. */
export type ErrorCode = keyof typeof errorStatus | (string & {});

/** Facts for programs, which unlike the message keep their form. Later releases may add more. */
export interface ErrorDetails {
  /** The limit that was reached: its name in the manual's table, `maxMemory` or `heap`. */
  limit?: string;
  /**
   * Of a write with no usable fix: `no_track` if it is not of tracks at all, or else the code of its first rejection.
   * Of one that no replica took: `no_replica`. Of a request on a socket of a server that is stopping: `stopping`.
   * Of a write that waits in a cluster's topic until its owner has room: `in_kafka`.
   */
  reason?: string;
  /** How many fixes such a write had. */
  rejected?: number;
}

export const NO_REPLICA = "no_replica";
export const STOPPING = "stopping";

export interface ErrorBody {
  code: ErrorCode;
  message: string;
  retryable?: boolean;
  details?: ErrorDetails;
}

const retryableCodes: ReadonlySet<ErrorCode> = new Set(["busy", "unavailable", "memory_full", "disk_full"]);

/** The one error class of the server, the SDK and the embedded engine. */
export class WakelineError extends Error {
  override readonly name = "WakelineError";
  readonly code: ErrorCode;
  /** Whether the same request is worth another try. */
  readonly retryable: boolean;
  readonly details?: ErrorDetails;

  constructor(code: ErrorCode, message: string, retryable: boolean = retryableCodes.has(code), details?: ErrorDetails) {
    super(message);
    this.code = code;
    this.retryable = retryable;
    this.details = details;
  }

  /** The same error, led by the name of what it is about. */
  about(subject: string): WakelineError {
    return new WakelineError(this.code, `${subject}: ${this.message}`, this.retryable, this.details);
  }

  toJSON(): ErrorBody {
    const { code, message, retryable, details } = this;
    return { code, message, ...(retryable && { retryable }), ...(details && { details }) };
  }
}

export function httpStatusOf({ code }: WakelineError): number {
  return errorStatus[code as keyof typeof errorStatus] ?? errorStatus.internal;
}

export function fromErrorBody(body: ErrorBody): WakelineError {
  return new WakelineError(body.code, body.message, body.retryable === true, body.details);
}

export function toWakelineError(error: unknown): WakelineError {
  return error instanceof WakelineError ? error : new WakelineError("internal", messageOf(error));
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function badRequest(message: string, details?: ErrorDetails): WakelineError {
  return new WakelineError("bad_request", message, false, details);
}

/** A user's value, short and quoted, so that it stays text in any message or log line. */
export function show(value: unknown): string {
  if (typeof value === "number" || typeof value === "bigint" || value === undefined) return String(value);
  try {
    const text = JSON.stringify(typeof value === "string" ? value.slice(0, 100) : value) ?? typeof value;
    return text.length > 80 ? `${text.slice(0, 79)}…` : text;
  } catch {
    return Array.isArray(value) ? "an array" : "an object";
  }
}

export function invariant(condition: unknown, claim: string): asserts condition {
  if (!condition) throw new Error(`broken invariant: ${claim}`);
}
