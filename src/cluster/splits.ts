// An object whose records are in two partitions has a part of its track on each owner. Neither can make its events.

import type { Partition } from "../connectors/kafka/options.js";
import { pause } from "../connectors/retries.js";
import { limits } from "../protocol/limits.js";
import { shardName } from "./assignment.js";
import { type Cluster, callNode, ownersOf } from "./calls.js";
import { IDS_PER_CALL } from "./routing.js";
import type { Segment } from "./shards/segments.js";
import type { Shard } from "./shards/shard.js";

const UNKEYED_PAUSE_MS = 250;
const ANSWERS_WITHIN_MS = 5000;

/** For each id, the partitions that have it or are about to store it. Owners that have not caught up say what they know. */
async function partitionsWith(
  cluster: Cluster,
  topic: string,
  fleet: string,
  ids: string[],
): Promise<{ homes: number[][]; isSure: boolean }> {
  const ownership = cluster.group.ownership();
  const answers = await Promise.all(
    ownersOf(ownership, topic).map((node) => callNode(cluster, ownership, node, "homes", { topic, fleet, ids })),
  );
  return {
    homes: ids.map((_, i) => answers.flatMap(({ partitions }) => partitions[i])),
    isSure: answers.every(({ isWhole }) => isWhole),
  };
}

/**
 * Asks all nodes about objects that are new in a shard, and enters those that are in another too in the catalog. The
 * shard has noted them beforehand, so of two that ask at once, at least one finds the other. Says whether all could tell.
 */
export async function findSplits(
  cluster: Cluster,
  { topic, partition }: Partition,
  fleet: string,
  all: string[],
): Promise<boolean> {
  const { catalog, status, reportSplit } = cluster;
  let areAllSure = true;
  for (let start = 0; start < all.length; start += IDS_PER_CALL) {
    const ids = all.slice(start, start + IDS_PER_CALL);
    const { homes, isSure } = await partitionsWith(cluster, topic, fleet, ids);
    const split = [...ids.keys()].filter(
      (i) => homes[i].some((home) => home !== partition) && !catalog.isSplit(fleet, ids[i]),
    );
    areAllSure &&= isSure;
    if (split.length === 0) continue;
    const fresh = await catalog.change((edit) => {
      const unknown = split.filter((i) => !catalog.isSplit(fleet, ids[i]));
      if ((catalog.splits.get(fleet)?.size ?? 0) + unknown.length > limits.splitObjects)
        edit.set(["split", fleet], true);
      else for (const i of unknown) edit.set(["split", fleet, ids[i]], true);
      return unknown;
    });
    for (const i of fresh) {
      const partitions = [...new Set([partition, ...homes[i]])].map((home) => shardName(topic, home));
      reportSplit(
        { fleet, id: ids[i], partitions, soFar: ++status.incidents.split_object },
        "an object is in two partitions, so it gets no events and its results are wrong; key records by object id with one partitioner, then erase the object",
      );
    }
  }
  return areAllSure;
}

/** Before objects that other producers have brought to a shard get any event, the others are asked whether they have them too. */
export async function checkNewcomers(
  cluster: Cluster,
  shard: Shard,
  segments: Segment[],
  stop: AbortSignal,
): Promise<void> {
  for (const { fleet, write, writeId, isUnkeyed } of segments) {
    const ids = writeId === undefined ? shard.noteUnverified(fleet, write.batch.ids) : [];
    if (ids.length === 0) continue;
    // The others may be about to read the same objects, and can say so only once they have.
    if (isUnkeyed) await pause(UNKEYED_PAUSE_MS, stop);
    // A node that is away must not hold up this one's records. Upkeep asks again later.
    const [done, found] = [new AbortController(), findSplits(cluster, shard, fleet, ids).catch(() => {})];
    await Promise.race([found, pause(ANSWERS_WITHIN_MS, AbortSignal.any([done.signal, stop]))]);
    done.abort();
  }
}

/** Takes objects off the list once retention has left each in one partition. One node does this for all. */
export async function clearHealedSplits(cluster: Cluster): Promise<void> {
  const { catalog, group } = cluster;
  if (group.ownership().self !== 0) return;
  for (const [fleet, listed] of catalog.splits) {
    const [topic, ids] = [catalog.fleets.get(fleet), [...listed].filter((id) => id !== undefined)];
    if (topic === undefined || ids.length === 0 || cluster.engine.timeRules(fleet).oldestMs === -Infinity) continue;
    const { homes, isSure } = await partitionsWith(cluster, topic, fleet, ids);
    const healed = ids.filter((_, i) => isSure && new Set(homes[i]).size <= 1);
    if (healed.length > 0)
      await catalog.change((edit) => healed.forEach((id) => void edit.delete(["split", fleet, id])));
  }
}
