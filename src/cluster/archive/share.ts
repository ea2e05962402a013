import { pause } from "../../connectors/retries.js";
import type { Share } from "../../engine/copies/archiver.js";
import { defaults } from "../../engine/defaults.js";
import { messageOf } from "../../protocol/errors.js";
import { toDurationMs } from "../../protocol/time.js";
import type { Away } from "../assignment.js";
import type { Cluster } from "../calls.js";
import type { Writer } from "../writer.js";

/** Kafka has whatever a last pass does not get to. Others wait for this node meanwhile. */
const LAST_PASS_WITHIN_MS = 10_000;
const NOTE_WITHIN_MS = 2000;

/** What a node may write of the archive, if it is sure of its partitions and has all their fixes. */
export function shareOf({ group, ownedShards, checkpoints, catalog }: Cluster, writer: Writer): Share | undefined {
  if (!checkpoints || (group.notReadyReason ?? ownedShards.notReadyReason()) !== undefined) return undefined;
  const [{ generation }, shards] = [group.ownership(), [...ownedShards.shards.keys()]];
  const isHeld = (): boolean => group.notReadyReason === undefined && group.ownership().generation === generation;
  return {
    shards,
    generation,
    isHeld,
    isBegun: catalog.archives.has(checkpoints.url),
    noteBegun: () => catalog.note(["archive", checkpoints.url], {}, (topic, records) => writer.produce(topic, records)),
    prepare: (pass) => checkpoints.prepare(shards, pass),
  };
}

/** At a clean stop: writes last checkpoints, and asks the group to wait for this node. */
export async function takeLeave(cluster: Cluster, writer: Writer): Promise<void> {
  const { checkpoints, catalog, options, topics, ownedShards, logger } = cluster;
  if (!checkpoints || ownedShards.shards.size === 0) return;
  const done = new AbortController();
  const bounded = (ms: number, work: Promise<unknown>): Promise<unknown> =>
    Promise.race([work, pause(ms, done.signal)]).catch((error) =>
      logger.warn({ cause: messageOf(error) }, "stopping without a last word; Kafka has what the archive lacks"),
    );
  const askToWait = async (graceMs: number): Promise<void> => {
    const held = await ownedShards.held();
    const away: Away = { topics: [topics.fixes, ...options.topics.keys()], held, untilMs: Date.now() + graceMs };
    await catalog.note(["away", options.advertise], away, (topic, records) => writer.produce(topic, records));
  };
  await bounded(LAST_PASS_WITHIN_MS, checkpoints.writeNow());
  await bounded(NOTE_WITHIN_MS, askToWait(options.restartGraceMs ?? toDurationMs(defaults.restartGrace)));
  done.abort();
}
