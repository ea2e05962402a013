import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { settled, startNode } from "../support/cluster.js";
import { allEvents, eventually, fix, T0, temporaryDirectory, withoutCursors } from "../support/harness.js";
import { useBroker } from "../support/kafka.js";
import { lacks, root } from "../support/needs.js";

const partitionsOf = {
  gps: 2,
  "stored.cluster.fixes": 12,
  "stored.cluster.catalog": 1,
  "stored.cluster.ledgers": 12,
  "stored.cluster.events": 1,
};

describe.skipIf(lacks("java")).each([1, 2])("a cluster stored in format %i", (format) => {
  const kafka = useBroker();
  const fixture = join(root, `test/fixtures/format-${format}/cluster`);
  const read = (name) => readFileSync(join(fixture, name), "utf8");
  const copyOf = (name) => {
    const copy = temporaryDirectory();
    cpSync(join(fixture, name), copy, { recursive: true });
    return copy;
  };

  async function restoreTopics() {
    const records = read("records.ndjson")
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line));
    for (const [name, partitions] of Object.entries(partitionsOf)) {
      const isCompacted = /catalog|ledgers/.test(name);
      await kafka.topic({ name, partitions, config: isCompacted ? { "cleanup.policy": "compact" } : {} });
      await kafka.send(
        name,
        records.filter(({ topic }) => topic === name),
      );
    }
  }

  async function openWhole(data, archive) {
    const node = await startNode(kafka, "stored", {
      topics: { gps: "vans" },
      engine: { data, retainEvents: "100000d" },
      internals: { archive: archive && { url: archive, everyMs: 600_000 } },
      restartGraceMs: 0,
    });
    await settled([node]);
    const {
      queries,
      answers,
      events,
      features,
      fleets = [{ name: "boats" }, { name: "vans" }],
      sinks = [],
    } = JSON.parse(read("contents.json"));
    for (const [i, query] of queries.entries()) expect((await node.db.query(query)).rows).toEqual(answers[i]);
    expect(await node.db.listFleets()).toMatchObject(fleets);
    expect(withoutCursors(await allEvents(node.db, "arrivals"))).toEqual(events);
    expect(await node.db.getFeatures("depots")).toEqual(features);
    expect(await node.db.listSinks()).toMatchObject(sinks);
    return node;
  }

  test("opens whole from Kafka alone, from an archive, and with a node's directory, and its open visits go on", async () => {
    await restoreTopics();
    await (await openWhole(temporaryDirectory())).close();

    if (format > 1) {
      // What Kafka no longer has can come only from the archive's checkpoints, or from the node's directory.
      await kafka.admin.deleteTopicRecords({
        topic: "gps",
        partitions: [0, 1].map((partition) => ({ partition, offset: "-1" })),
      });
      await (await openWhole(temporaryDirectory(), copyOf("archive"))).close();
    }

    const { db, close } = await openWhole(copyOf("data"));
    onTestFinished(close);
    const { cursor } = await db.getEvents("arrivals");
    await db.ingest("vans", fix("parked", 900, 13));
    await eventually(async () =>
      expect((await db.getEvents("arrivals", { after: cursor })).events).toMatchObject([
        { type: "leave", id: "parked", since: T0 + 1000 },
        { type: "cross" },
      ]),
    );
  });
});
