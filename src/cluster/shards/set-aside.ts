import { convertChunks, rowsOf } from "../../engine/manager.js";
import type { Fix } from "../../protocol/fixes.js";
import { isoTime } from "../../protocol/time.js";
import { mustSync, writeWhole } from "../../storage/files.js";
import { partitionOfShard, topicOfShard } from "../assignment.js";
import { keyOf } from "../kafka/table.js";
import type { ShardContext } from "./shard.js";

const IDS_PER_QUERY = 50_000;

/** Writes a shard's fixes to files that `wakeline import` reads, before the only copy of some of them leaves memory. */
export async function setAside({ engine, catalog, logger, status }: ShardContext, shard: string): Promise<void> {
  const { state, settings } = engine;
  const topic = topicOfShard(shard);
  // One from before this copy's offset has been carried out here, and what it left came later.
  const missedErasure = (...names: string[]): boolean =>
    (catalog.erasures.get(keyOf("erasure", topic, ...names))?.ends[partitionOfShard(shard)] ?? -1) >=
    Number(state.bookmarks.get(shard));
  for (const [fleet, store] of state.fleets) {
    const ids = store.homes
      .objectsOf(shard)
      .map((object) => store.ids.idOf(object) as string)
      .filter((id) => !missedErasure(fleet, id));
    if (ids.length === 0 || catalog.fleets.get(fleet) !== topic || missedErasure(fleet)) continue;
    async function* lines(): AsyncGenerator<Uint8Array> {
      for (let at = 0; at < ids.length; at += IDS_PER_QUERY) {
        const run = engine.manager.start({ type: "fixes", fleet, ids: ids.slice(at, at + IDS_PER_QUERY) });
        for await (const rows of convertChunks(run, rowsOf))
          yield Buffer.from(
            (rows as Fix[]).map((fix) => `${JSON.stringify({ ...fix, t: isoTime(fix.t) })}\n`).join(""),
          );
      }
    }
    const file = `set-aside-${fleet}-${shard.slice(topic.length + 1)}-${settings.now()}.ndjson`;
    if (settings.disk) {
      await writeWhole(settings.disk, file, lines());
      await mustSync(settings.disk.syncNames());
    }
    status.incidents.history_lost++;
    logger.error(
      { shard, fleet, objects: ids.length, file: settings.disk && file },
      settings.disk
        ? "neither Kafka nor the partition's new owner has some of these fixes, so they were set aside in a file; import it"
        : "neither Kafka nor the partition's new owner has some of these fixes, and a node without a data directory cannot set them aside",
    );
  }
}
