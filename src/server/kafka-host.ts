import { once } from "node:events";
import type { Engine } from "../engine/engine.js";
import type { KafkaHost } from "../ingest/kafka/options.js";

export function kafkaHostOf(engine: Engine): KafkaHost {
  const { state } = engine;
  return {
    timeRules: () => engine.timeRules(),
    bookmark: (key) => state.bookmarks.get(key),
    saveBookmarks: (bookmarks) => engine.commit({ kind: "bookmark", bookmarks }),
    write: (fleet, write, bookmarks) => engine.write(fleet, write, { bookmarks }),
    watches: () => [...state.watches.byName.keys()],
    events(watch, after, limit) {
      const { log } = state.watches.get(watch);
      return log.read(log.positionOf(after), limit);
    },
    nextEvents: (signal) => once(engine, "change", { signal }),
  };
}
