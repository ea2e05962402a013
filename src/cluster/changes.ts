import { type ChangeOf, type Command, newRandomId } from "../engine/state/commands.js";
import { find, noObject } from "../engine/state/names.js";
import { sinkAfterPut } from "../engine/state/sinks.js";
import { changesToEnd } from "../engine/state/versions.js";
import { Staging } from "../indexes/staging.js";
import { badRequest, fromErrorBody, invariant } from "../protocol/errors.js";
import type { FleetSettings } from "../protocol/fleets.js";
import { patchedWatch } from "../protocol/watches.js";
import { announce } from "./announcements.js";
import { type Cluster, callNode, ownersOf } from "./calls.js";
import type { Edit, Erasure, StoredFleetSettings, StoredWatch } from "./catalog.js";
import type { PublishedEvents } from "./events.js";
import { cutRecord, patchRecord } from "./fix-records.js";
import { endsOf, findPresentHomes, reach, topicOf } from "./routing.js";
import type { Writer } from "./writer.js";

/** What a command on layers, watches or sinks comes to in the catalog. It is refused just as a single server would. */
function draft({ engine: { state, memory }, catalog }: Cluster, command: Command, edit: Edit): unknown {
  const trial = Staging.within(memory.allowanceFor(command));
  try {
    state.stage(command, trial);
  } finally {
    trial.undo();
  }
  switch (command.kind) {
    case "putFeatures":
      edit.set(["layer", command.layer], {});
      return edit.changeVersions(command.layer, state.versionChanges(command));
    case "endFeature":
    case "expireFeatures":
      return edit.changeVersions(command.layer, state.versionChanges(command));
    case "dropLayer": {
      const layer = state.layer(command.layer);
      for (const id of layer.view().roster.ids) edit.changeVersions(command.layer, changesToEnd(layer.versionsOf, id));
      return edit.delete(["layer", command.layer]);
    }
    case "putWatch": {
      const { name, definition, replace, token } = command;
      if (definition.near)
        throw badRequest("a cluster has no watches of the kind near, since the objects of a pair may be on two nodes");
      if (!state.watches.isNew(name, definition, replace, Staging.final())) return false;
      edit.set(["watch", name], { definition, token } satisfies StoredWatch);
      return true;
    }
    case "updateWatch": {
      const { definition, token } = catalog.watches.get(command.name) as StoredWatch;
      return edit.set(["watch", command.name], {
        definition: patchedWatch(definition, JSON.parse(command.patch)),
        token,
      } satisfies StoredWatch);
    }
    case "dropWatch":
      return edit.delete(["watch", command.name]);
    case "putSink": {
      const { definition, token, cursor } = sinkAfterPut(state.sinks, state.watches, command, Staging.final());
      if (definition === command.definition) edit.set(["sink", command.name], { definition, token, cursor });
      return !state.sinks.has(command.name);
    }
    case "dropSink":
      edit.delete(["sink progress", command.name]);
      return edit.delete(["sink", command.name]);
    default:
      invariant(false, `no operation makes the command ${command.kind}`);
  }
}

async function holds(cluster: Cluster, topic: string, fleet: string, id: string): Promise<boolean> {
  const { homes } = await findPresentHomes(cluster, topic, fleet, [id]);
  return homes[0].length > 0;
}

/** Writes an erasure, and gives the topic whose owners must now act on it. */
async function erase(
  cluster: Cluster,
  writer: Writer,
  events: PublishedEvents,
  fleet: string,
  id: string | undefined,
): Promise<string | undefined> {
  const { catalog, engine, topics } = cluster;
  await catalog.follower.catchUp();
  if (id !== undefined) await events.follower.catchUp();
  // Events outlive their object's fixes and even its fleet, and must be erasable then too.
  const hasEvents = id !== undefined && engine.state.watches.haveEventsOf(fleet, id);
  const mayBeArchived = id !== undefined && engine.archiver !== undefined;
  const topic = hasEvents ? catalog.fleets.get(fleet) : find(catalog.fleets, "fleet", fleet);
  if (hasEvents) await writer.produce(topics.events, [announce({ fleet, erased: id })]);
  if (topic === undefined) return undefined;
  if (id !== undefined && !hasEvents && !mayBeArchived && !(await holds(cluster, topic, fleet, id)))
    throw noObject(fleet, id);
  const partitions = await cluster.kafka.partitionCount(topic);
  const erasure: Erasure = {
    token: newRandomId(),
    topic,
    fleet,
    id,
    ends: await endsOf(cluster, topic, partitions, "written"),
  };
  await catalog.change((edit) => {
    edit.set(["erasure", topic, fleet, ...(id === undefined ? [] : [id])], erasure);
    for (const split of catalog.splits.get(fleet) ?? [])
      if (id === undefined || id === split) edit.delete(["split", fleet, ...(split === undefined ? [] : [split])]);
    if (id !== undefined) return;
    edit.delete(["fleet", fleet]);
    if (catalog.settings.has(fleet))
      edit.set(["settings", fleet], withSettings(catalog.settings.get(fleet), {}, erasure));
    for (const [shard, gap] of catalog.gaps)
      if (gap.fleets.includes(fleet))
        edit.set(["gap", shard], { ...gap, fleets: gap.fleets.filter((other) => other !== fleet) });
  });
  return topic;
}

/** An owner that is further behind than this many changes to the rules misses the oldest. */
const KEPT_CHANGES = 16;

function withSettings(
  before: StoredFleetSettings | undefined,
  settings: FleetSettings,
  { topic, ends }: Pick<Erasure, "topic" | "ends">,
): StoredFleetSettings {
  const [changes, { carry = [], drop = [], maxSpeed }] = [before?.changes ?? [], settings];
  const rules = { carry, drop, maxSpeed };
  if (JSON.stringify(changes.at(-1)?.rules ?? { carry: [], drop: [] }) === JSON.stringify(rules))
    return { settings, changes };
  return { settings, changes: [...changes, { id: newRandomId(), rules, topic, ends }].slice(-KEPT_CHANGES) };
}

/** Says whether the fleet is new. Every node that can be reached has the settings when it resolves. */
async function putFleet(cluster: Cluster, { fleet, settings }: ChangeOf<"putFleet">): Promise<boolean> {
  const { catalog, group, kafka } = cluster;
  const isNew = await catalog.change(async (edit) => {
    const topic = topicOf(cluster, fleet);
    ownersOf(group.ownership(), topic);
    const ends = await endsOf(cluster, topic, await kafka.partitionCount(topic), "written");
    if (!catalog.fleets.has(fleet)) catalog.addFleet(edit, fleet, topic);
    edit.set(["settings", fleet], withSettings(catalog.settings.get(fleet), settings, { topic, ends }));
    return !catalog.fleets.has(fleet);
  });
  const ownership = await group.awaitOwnership();
  await Promise.allSettled(
    ownership.nodes.map((_, node) => callNode(cluster, ownership, node, "reach", { offsets: [] })),
  );
  return isNew;
}

/** It goes through the object's partition, so that it is in order with its fixes, also on a rebuild. */
async function changeObject(
  cluster: Cluster,
  writer: Writer,
  command: ChangeOf<"setProps" | "deleteFixes">,
): Promise<void> {
  const [{ fleet, id }, writeId] = [command, newRandomId()];
  const record =
    command.kind === "setProps" ? patchRecord(fleet, id, command.props, writeId) : cutRecord(fleet, command, writeId);
  const { topic, ends } = await writer.inTurn(async () => {
    await cluster.catalog.follower.catchUp();
    const topic = find(cluster.catalog.fleets, "fleet", fleet);
    const [[partition]] = (await findPresentHomes(cluster, topic, fleet, [id])).homes;
    const mayBeArchived = command.kind === "deleteFixes" && cluster.engine.archiver !== undefined;
    if (partition === undefined && !mayBeArchived) throw noObject(fleet, id);
    // The archive may have its older fixes under any partition.
    const partitions = mayBeArchived ? [...Array(await cluster.kafka.partitionCount(topic)).keys()] : [partition];
    return {
      topic,
      ends: await writer.produce(
        topic,
        partitions.map((one) => ({ ...record, partition: one })),
      ),
    };
  });
  const { refusal } = await reach(cluster, topic, ends, writeId);
  if (refusal) throw fromErrorBody(refusal);
}

/** Does for a cluster what committing a command does for one engine. */
export async function commit(
  cluster: Cluster,
  writer: Writer,
  events: PublishedEvents,
  command: Command,
): Promise<unknown> {
  const { catalog, group } = cluster;
  if (command.kind === "putFleet") return writer.inTurn(() => putFleet(cluster, command));
  if (command.kind === "setProps" || command.kind === "deleteFixes") return changeObject(cluster, writer, command);
  if (command.kind === "putSink") {
    // "From now on" is a place among the events.
    return writer.inTurn(async () => {
      await events.follower.catchUp();
      return catalog.change((edit) => draft(cluster, command, edit));
    });
  }
  if (command.kind !== "eraseObject" && command.kind !== "dropFleet") {
    return writer.inTurn(() => catalog.change((edit) => draft(cluster, command, edit)));
  }
  const id = command.kind === "eraseObject" ? command.id : undefined;
  const topic = await writer.inTurn(() => erase(cluster, writer, events, command.fleet, id));
  if (topic === undefined) return undefined;
  const { owners } = await group.awaitOwnership();
  const everyPartition = (owners[topic] ?? []).map((_, partition): [number, number] => [partition, 0]);
  return everyPartition.length > 0 && reach(cluster, topic, everyPartition);
}
