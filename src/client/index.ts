import type { Database } from "../protocol/database.js";
import type { ConnectOptions } from "./link.js";
import { RemoteDatabase } from "./remote.js";
import { Requests } from "./requests.js";

export * from "../protocol/public.js";
export type { ConnectOptions };

/**
 * Connects to a server, to the first that answers of a cluster's nodes, or to the primary among some copies. If none
 * answers, this fails; a link that is lost later is made again, to each in turn and for ever.
 */
export async function connect(
  url: string | readonly string[] = "ws://127.0.0.1:7420",
  options: ConnectOptions = {},
): Promise<Database> {
  const requests = new Requests(typeof url === "string" ? [url] : url, options);
  await requests.link.open();
  return new RemoteDatabase(requests);
}
