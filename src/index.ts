import { allDuties } from "./connectors/duties.js";
import { Sinks } from "./connectors/sinks.js";
import { EmbeddedDatabase } from "./engine/embedded.js";
import { Engine } from "./engine/engine.js";
import type { OpenOptions } from "./engine/settings.js";
import type { Database } from "./protocol/database.js";

export * from "./protocol/public.js";
export type { OpenOptions };

/** Opens a database inside this process. It is durable if `data` names a directory, and else in memory only. */
export async function open(options?: OpenOptions): Promise<Database> {
  const engine = await Engine.open(options);
  const sinks = new Sinks(engine, allDuties(engine));
  return new EmbeddedDatabase(engine, () => sinks.close());
}
