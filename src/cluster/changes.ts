import { type Command, newToken } from "../engine/state/commands.js";
import { Layer, loadFeatures } from "../engine/state/layer.js";
import { alreadyRead, checkRoom, find, noObject, type State } from "../engine/state/state.js";
import { invariant, type WakelineError } from "../protocol/errors.js";
import type { Cluster } from "./calls.js";
import type { Edit, Erasure, StoredWatch } from "./catalog.js";
import { announce, type PublishedEvents } from "./events.js";
import { endsOf, findHomes, findPresentHomes, reach } from "./routing.js";
import type { Writer } from "./writer.js";

/** What a command on layers or watches comes to in the catalog. It is refused just as a single server would. */
function draft(state: State, command: Command, edit: Edit): unknown {
  switch (command.kind) {
    case "putFeatures": {
      checkRoom("layers", state.layers, command.layer);
      const layer = state.layers.get(command.layer) ?? new Layer();
      const changes = layer.changesToPut(alreadyRead.get(command.features) ?? loadFeatures(command.features));
      layer.check(changes);
      edit.set(["layer", command.layer], {});
      return edit.changeVersions(command.layer, changes);
    }
    case "endFeature":
      return edit.changeVersions(
        command.layer,
        state.layerWith(command.layer, command.id).changesToEnd(command.id, command.atMs),
      );
    case "dropLayer": {
      const layer = state.layer(command.layer);
      for (const id of layer.view().roster.ids) edit.changeVersions(command.layer, layer.changesToEnd(id));
      return edit.delete(["layer", command.layer]);
    }
    case "putWatch": {
      const { name, definition, token } = command;
      if (!state.isNewWatch(command)) return false;
      edit.set(["watch", name], { definition, token } satisfies StoredWatch);
      return true;
    }
    case "dropWatch":
      return state.watch(command.name) && edit.delete(["watch", command.name]);
    default:
      invariant(false, `no operation makes the command ${command.kind}`);
  }
}

async function holds(cluster: Cluster, topic: string, fleet: string, id: string): Promise<boolean> {
  const { homes } = await findPresentHomes(cluster, topic, fleet, [id]).catch((error: WakelineError) =>
    // Owners that are full read no further, and erasing is the remedy for that.
    error.code === "memory_full" ? findHomes(cluster, topic, fleet, [id]) : Promise.reject(error),
  );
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
  const hasEvents = id !== undefined && engine.state.watchesOf(fleet).some(({ log }) => log.has(id));
  const topic = hasEvents ? catalog.fleets.get(fleet) : find(catalog.fleets, "fleet", fleet);
  if (hasEvents) await writer.produce(topics.events, [announce({ fleet, erased: id })]);
  if (topic === undefined) return undefined;
  if (id !== undefined && !hasEvents && !(await holds(cluster, topic, fleet, id))) throw noObject(fleet, id);
  const partitions = await cluster.brokers.partitionCount(topic);
  const erasure: Erasure = {
    token: newToken(),
    topic,
    fleet,
    id,
    ends: await endsOf(cluster, topic, partitions, "written"),
  };
  await catalog.change((edit) => {
    edit.set(["erasure", topic, fleet, ...(id === undefined ? [] : [id])], erasure);
    if (id === undefined) edit.delete(["fleet", fleet]);
  });
  return topic;
}

/** Does for a cluster what committing a command does for one engine. */
export async function commit(
  cluster: Cluster,
  writer: Writer,
  events: PublishedEvents,
  command: Command,
): Promise<unknown> {
  const { catalog, engine, group } = cluster;
  if (command.kind !== "eraseObject" && command.kind !== "dropFleet") {
    if (command.kind === "putFeatures") engine.memory.checkRoomToWrite();
    return writer.inTurn(() => catalog.change((edit) => draft(engine.state, command, edit)));
  }
  const id = command.kind === "eraseObject" ? command.id : undefined;
  const topic = await writer.inTurn(() => erase(cluster, writer, events, command.fleet, id));
  if (topic === undefined) return undefined;
  const { owners } = await group.settled();
  const everyPartition = (owners[topic] ?? []).map((_, partition): [number, number] => [partition, 0]);
  return everyPartition.length > 0 && reach(cluster, topic, everyPartition);
}
