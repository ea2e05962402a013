import type { FleetInfo } from "../protocol/database.js";
import { messageOf } from "../protocol/errors.js";
import { rarely } from "../protocol/logger.js";
import { shardName } from "./assignment.js";
import { type Cluster, callNode, ownersOf, type ShardStatus } from "./calls.js";
import { findHomes, IDS_PER_CALL } from "./routing.js";

/** A status page must not wait for a node that hangs. */
const ANSWER_WITHIN_MS = 2000;

/** For GET /v1/cluster. It answers whatever state the cluster is in. */
export async function describeCluster(cluster: Cluster): Promise<object> {
  const { group, options } = cluster;
  const head = { group: options.group, node: options.advertise };
  if (group.doubt !== undefined) return { ...head, ready: false, problem: group.doubt, nodes: [], partitions: [] };
  const ownership = group.ownership();
  const { generation, nodes, owners, fleets } = ownership;
  const ask = (node: number): Promise<{ rows: ShardStatus[]; problem?: string }> =>
    new Promise((resolve) => {
      setTimeout(() => resolve({ rows: [], problem: "it does not answer" }), ANSWER_WITHIN_MS).unref();
      callNode(cluster, ownership, node, "shards", {}).then(resolve, (error) =>
        resolve({ rows: [], problem: messageOf(error) }),
      );
    });
  const answers = await Promise.all(nodes.map((_, node) => ask(node)));
  const partitions = Object.entries(owners).flatMap(([topic, of]) =>
    of.map((node, partition) => ({
      topic,
      partition,
      fleet: fleets.find(([fed]) => fed === topic)?.[1],
      owner: nodes[node].url,
      state: "unknown",
      ...answers[node].rows.find((row) => row.topic === topic && row.partition === partition),
    })),
  );
  return {
    ...head,
    ready: partitions.every(({ state }) => state === "ready" || state === "paused"),
    generation,
    nodes: nodes.map(({ url }, node) => ({ url, problem: answers[node].problem })),
    partitions,
  };
}

export async function listFleets(cluster: Cluster): Promise<{ rows: FleetInfo[] }> {
  const { catalog, group } = cluster;
  const ownership = group.ownership();
  for (const topic of catalog.fleets.values()) ownersOf(ownership, topic);
  const answers = await Promise.all(ownership.nodes.map((_, node) => callNode(cluster, ownership, node, "sizes", {})));
  const fleets = new Map(
    [...catalog.fleets.keys()].sort().map((name): [string, FleetInfo] => [name, { name, objects: 0, fixes: 0 }]),
  );
  for (const { name, objects, fixes, start, end } of answers.flatMap(({ rows }) => rows)) {
    const total = fleets.get(name);
    if (!total) continue;
    total.objects += objects;
    total.fixes += fixes;
    if (start !== undefined) total.start = Math.min(start, total.start ?? Infinity);
    if (end !== undefined) total.end = Math.max(end, total.end ?? -Infinity);
  }
  return { rows: [...fleets.values()] };
}

/** Gives a function that asks all nodes about the objects that are new in this one's shards, and reports any in two. */
export function splitFinder(cluster: Cluster): () => Promise<void> {
  const { holdings, status, logger } = cluster;
  const report = rarely((fields: Record<string, unknown>) => {
    logger.error(
      fields,
      "an object is in two partitions, so its track is split and its results are wrong; key records by object id with one partitioner, then erase the object",
    );
  }, 10);
  return async () => {
    for (const { topic, partition, name, strangers, isReady } of [...holdings.shards.values()]) {
      for (const [fleet, unchecked] of isReady ? [...strangers] : []) {
        const ids: string[] = [];
        for (const id of unchecked) if (ids.push(id) === IDS_PER_CALL) break;
        const { homes } = await findHomes(cluster, topic, fleet, ids);
        ids.forEach((id, i) => {
          const others = homes[i].filter((home) => home !== partition).map((home) => shardName(topic, home));
          unchecked.delete(id);
          if (others.length > 0)
            report({ fleet, id, partitions: [name, ...others], soFar: ++status.incidents.split_object });
        });
        if (unchecked.size === 0) strangers.delete(fleet);
      }
    }
  };
}
