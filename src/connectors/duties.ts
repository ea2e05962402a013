import type { Engine } from "../engine/engine.js";
import { newRandomId } from "../engine/state/commands.js";
import type { SinkProgress } from "../engine/state/sinks.js";

/** What only one server may do at a time, and where it notes how far it has got. */
export interface Duties {
  /** Whether a duty, "mqtt" or "sink" and a name, is this server's at this moment. */
  has(duty: string): boolean;
  /** Resolves once this server knows what others did before the duty came to it. */
  catchUp(): Promise<void>;
  storeProgress(sink: string, token: string, progress: SinkProgress): Promise<unknown>;
  /** Tells the database from all others, across restarts. Nothing for one that keeps nothing. */
  identity(): Promise<string | undefined>;
}

/** It has a space in it, which no shard's name has. */
const IDENTITY_BOOKMARK = "database identity";

/** A single server has them all, unless it is a replica. */
export function allDuties(engine: Engine): Duties {
  const { bookmarks, sinks } = engine.state;
  return {
    has: () => !engine.role.isReplica,
    async catchUp() {},
    storeProgress: async (name, token, { cursor }) =>
      sinks.get(name)?.cursor !== cursor && engine.commit({ kind: "sinkProgress", name, token, cursor }),
    async identity() {
      if (engine.settings.disk && !bookmarks.has(IDENTITY_BOOKMARK))
        await engine.commit({ kind: "bookmark", bookmarks: { [IDENTITY_BOOKMARK]: newRandomId() } });
      return bookmarks.get(IDENTITY_BOOKMARK);
    },
  };
}
