import { crc32 } from "node:zlib";
import type { Duties } from "../connectors/duties.js";
import type { Cluster } from "./calls.js";
import type { PublishedEvents } from "./events.js";
import type { Writer } from "./writer.js";

/** A duty falls to one node of each generation of the group, and is nobody's while that node cannot be sure of its place. */
export function dutiesOf({ group, catalog }: Cluster, events: PublishedEvents, writer: Writer): Duties {
  return {
    has(duty) {
      if (group.notReadyReason !== undefined) return false;
      const { nodes, self } = group.ownership();
      return crc32(duty) % nodes.length === self;
    },
    async catchUp() {
      await catalog.follower.catchUp();
      await events.follower.catchUp();
    },
    storeProgress: (sink, token, progress) =>
      catalog.note(["sink progress", sink], { token, ...progress }, (topic, records) => writer.produce(topic, records)),
    identity: async () => catalog.identity,
  };
}
