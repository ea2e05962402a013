import { EmbeddedDatabase } from "./engine/embedded.js";
import { Engine } from "./engine/engine.js";
import type { OpenOptions } from "./engine/settings.js";
import type { Database } from "./protocol/database.js";

export * from "./protocol/public.js";
export type { OpenOptions };

/** Opens a database inside this process. It is durable if `data` names a directory, and else in memory only. */
export async function open(options?: OpenOptions): Promise<Database> {
  return new EmbeddedDatabase(await Engine.open(options));
}
