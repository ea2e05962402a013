import type { Service } from "../engine/service.js";
import { WakelineError } from "../protocol/errors.js";
import type { Standing } from "../protocol/frames.js";
import type { Logger } from "../protocol/logger.js";
import type { LogSource } from "../replication/source.js";
import type { Capture } from "../storage/journal.js";
import type { Access } from "./access/access.js";

/** What requests are served from, once the server has recovered. */
export interface Backend {
  service: Service;
  capture(): Promise<Capture>;
  metrics(): Promise<{ contentType: string; text: string }>;
  status(): object;
  /** What /readyz adds to its answer. Throws while it serves, but not yet all that it should. */
  readiness(): object;
  standing(): Standing | undefined;
  mapStyle: string | undefined;
  /** What replicas connect to. A cluster node has none. */
  source?: LogSource;
}

/** What HTTP and the WebSockets of one server share. */
export interface ServerContext {
  access: Access;
  logger: Logger;
  /** How many `follow` requests are open. */
  followers: number;
  mapStyle: string | undefined;
  /** Nothing while the server recovers, and again once it is stopping. */
  backend: Backend | undefined;
}

export function notReady(): WakelineError {
  return new WakelineError("unavailable", "the server is starting or stopping; try again shortly");
}
