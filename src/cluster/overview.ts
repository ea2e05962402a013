import type { FleetInfo } from "../protocol/database.js";
import { messageOf } from "../protocol/errors.js";
import type { NameList } from "../protocol/name-list.js";
import { type Cluster, callNode, ownersOf, type ShardStatus } from "./calls.js";
import { warningsOn } from "./warnings.js";

/** A status page must not wait for a node that hangs. */
const ANSWER_WITHIN_MS = 2000;

/** For GET /v1/cluster. It answers whatever state the cluster is in. */
export async function describeCluster(cluster: Cluster): Promise<object> {
  const { group, options } = cluster;
  const head = { group: options.group, node: options.advertise };
  if (group.notReadyReason !== undefined)
    return { ...head, ready: false, problem: group.notReadyReason, nodes: [], partitions: [] };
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
    ready:
      answers.every(({ problem }) => problem === undefined) && partitions.every(({ state }) => state !== "unknown"),
    problem: cluster.problems.first,
    generation,
    nodes: nodes.map(({ url }, node) => ({ url, problem: answers[node].problem })),
    partitions,
  };
}

export async function listFleets(cluster: Cluster, visible?: NameList): Promise<{ rows: FleetInfo[] }> {
  const { catalog, group } = cluster;
  const ownership = group.ownership();
  // A fleet whose topic has no owner must not pass for an empty one.
  for (const topic of catalog.fleets.values()) ownersOf(ownership, topic);
  const answers = await Promise.all(
    ownership.nodes.map((_, node) =>
      callNode(cluster, ownership, node, "sizes", { ids: visible && [...visible.patterns] }),
    ),
  );
  const fleets = new Map(
    [...catalog.fleets.keys()]
      .sort()
      .map((name): [string, FleetInfo] => [
        name,
        { name, objects: 0, fixes: 0, ...catalog.settings.get(name)?.settings },
      ]),
  );
  for (const { name, objects, fixes, start, end } of answers.flatMap(({ rows }) => rows)) {
    const total = fleets.get(name);
    if (!total) continue;
    total.objects += objects;
    total.fixes += fixes;
    if (start !== undefined) total.start = Math.min(start, total.start ?? Infinity);
    if (end !== undefined) total.end = Math.max(end, total.end ?? -Infinity);
  }
  for (const fleet of fleets.values()) {
    const warnings = warningsOn(cluster, fleet.name, visible && [...visible.exact]);
    if (warnings.length > 0) fleet.warnings = warnings;
  }
  return { rows: [...fleets.values()] };
}

export async function idsMatching(cluster: Cluster, fleet: string, { patterns }: NameList): Promise<string[]> {
  const ownership = cluster.group.ownership();
  const ask = (node: number): Promise<{ ids: string[] }> =>
    callNode(cluster, ownership, node, "matching", { fleet, ids: [...patterns] });
  return (await Promise.all(ownership.nodes.map((_, node) => ask(node)))).flatMap(({ ids }) => ids);
}
