import { pause } from "../ingest/kafka/retries.js";
import { inSends, recordBytes } from "../ingest/kafka/sends.js";
import { toWakelineError } from "../protocol/errors.js";
import { type Logger, rarely } from "../protocol/logger.js";
import { shardName } from "./assignment.js";
import type { Cluster } from "./calls.js";
import type { PublishedEvents } from "./events.js";
import { warnOfShortRetention } from "./kafka/topics.js";
import { findHomes, IDS_PER_CALL } from "./routing.js";
import { asRefusal, unavailable } from "./waiting.js";
import type { Writer } from "./writer.js";

const EVERY_MS = 1000;
const SPLITS_LOGGED_PER_PERIOD = 10;

async function checkTopics(cluster: Cluster, checked: Set<string>): Promise<void> {
  const { options, problems, group, topics } = cluster;
  const { owners } = group.ownership();
  for (const topic of [topics.fixes, ...options.topics.keys()]) {
    if (!owners[topic]?.length)
      problems.note(
        topic,
        unavailable(`Kafka has no topic ${topic}; waiting for it to be created, or check --kafka-topic`),
      );
    else if (!checked.has(topic)) {
      problems.clear(topic);
      checked.add(topic);
      await warnOfShortRetention(cluster, topic);
    }
  }
}

/** Calls every node at its address, this one too, so that a wrong address or token shows before a query needs it. */
async function checkLinks({ group, peers, problems }: Cluster): Promise<void> {
  const { nodes, generation } = group.ownership();
  const greetings = nodes.map((peer) =>
    peers.call(peer, "node", { member: peer.member, generation, call: "greet", args: {} }),
  );
  const failed = (await Promise.allSettled(greetings)).find((greeting) => greeting.status === "rejected");
  if (!failed) problems.clear("links");
  else if (group.ownership().generation === generation) problems.note("links", failed.reason);
}

/** Asks all nodes about the objects that are new in this one's shards, and reports any that is in two. */
async function findSplits(cluster: Cluster, report: Logger["error"]): Promise<void> {
  for (const { topic, partition, name, strangers, isReady } of [...cluster.holdings.shards.values()]) {
    for (const [fleet, unchecked] of isReady ? [...strangers] : []) {
      const ids: string[] = [];
      for (const id of unchecked) if (ids.push(id) === IDS_PER_CALL) break;
      const { homes } = await findHomes(cluster, topic, fleet, ids);
      ids.forEach((id, i) => {
        const others = homes[i].filter((home) => home !== partition).map((home) => shardName(topic, home));
        unchecked.delete(id);
        if (others.length === 0) return;
        report(
          { fleet, id, partitions: [name, ...others], soFar: ++cluster.status.incidents.split_object },
          "an object is in two partitions, so its track is split and its results are wrong; key records by object id with one partitioner, then erase the object",
        );
      });
      if (unchecked.size === 0) strangers.delete(fleet);
    }
  }
}

/** What a node does by itself, until it stops. A chore that fails waits for its next turn. */
export function keepUp(cluster: Cluster, events: PublishedEvents, writer: Writer): Promise<unknown> {
  const { stop, logger, topics } = cluster;
  const checked = new Set<string>();
  const reportSplit = rarely<Parameters<Logger["error"]>>(
    (fields, message) => logger.error(fields, message),
    SPLITS_LOGGED_PER_PERIOD,
  );
  const remindOfQuiet = async (): Promise<void> => {
    await events.follower.catchUp();
    for (const reminders of inSends(events.remindersOfQuiet(), recordBytes))
      await writer.produce(topics.events, reminders);
  };
  const chores = {
    checkTopics: () => checkTopics(cluster, checked),
    checkLinks: () => checkLinks(cluster),
    findSplits: () => findSplits(cluster, reportSplit),
    remindOfQuiet,
  };
  return Promise.all(
    Object.entries(chores).map(async ([chore, work]) => {
      const report = rarely((error: unknown) =>
        logger.error({ chore, err: error }, "a chore of the node failed; it will be tried again"),
      );
      // An outage is reported by the part of the node that it stops.
      const isOutage = (error: unknown): boolean => toWakelineError(asRefusal(cluster, error)).code === "unavailable";
      for (; !stop.aborted; await pause(EVERY_MS, stop))
        await work().catch((error) => stop.aborted || isOutage(error) || report(error));
    }),
  );
}
