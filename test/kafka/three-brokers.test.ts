// Three brokers with three replicas, of which two must have a write.
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, onTestFinished, test } from "vitest";
import { freePort } from "../../scripts/kafka/broker.js";
import { KafkaClient } from "../../src/connectors/kafka/client.js";
import { Producer } from "../../src/connectors/kafka/producer.js";
import { byObject, clusterOf, newName, settled, startNode } from "../support/cluster.js";
import {
  allEvents,
  client,
  embedded,
  eventually,
  fix,
  served,
  square,
  temporaryDirectory,
} from "../support/harness.js";
import { fixCount, reaches, shuttle, useBroker } from "../support/kafka.js";
import { lacks } from "../support/needs.js";

const watch = { fleet: "vans", layer: "zones" };
const putWatch = (db) => db.putFeatures("zones", square).then(() => db.putWatch("w", watch));

describe.skipIf(lacks("java", "kcat"))("three brokers", () => {
  // A coordinator tries a paused broker for this long before it ends a transaction elsewhere, which is Kafka's own delay.
  const kafka = useBroker(async () => ({ count: 3, settings: { "request.timeout.ms": 4000 } }));

  async function node(group, topic, { kafka: more, ...options } = {}) {
    const started = await startNode(kafka, group, { topics: { [topic]: "vans" }, kafka: more, ...options });
    onTestFinished(() => started.close());
    return started;
  }

  function single(topic, more) {
    const topics = new Map([[topic, "vans"]]);
    return served({
      kafka: { brokers: kafka.address.split(","), group: newName("g"), topics, from: "earliest", ...more },
    });
  }

  const partitionsOf = async (topic) =>
    (await kafka.admin.fetchTopicMetadata({ topics: [topic] })).topics[0].partitions;
  const inSync = (topic) =>
    eventually(
      async () => expect((await partitionsOf(topic)).filter(({ isr }) => isr.length < 3)).toEqual([]),
      120_000,
    );

  test("as each broker restarts in turn, no event or dead letter is lost, and a cluster repeats no event", async () => {
    const [topic, group] = [await kafka.topic({ partitions: 6 }), newName("g")];
    const outputs = async () => ({
      eventsTopic: await kafka.topic({ partitions: 6 }),
      deadLettersTopic: await kafka.topic({ partitions: 6 }),
    });
    const [ofSingle, ofCluster] = [await outputs(), await outputs()];
    const nodes = [await node(group, topic, { kafka: ofCluster }), await node(group, topic, { kafka: ofCluster })];
    await settled(nodes);
    const [server, calm] = [await single(topic, ofSingle), await embedded()];
    for (const { db } of [nodes[0], server, calm]) await putWatch(db);

    // kafkajs's own producer would lose some of these.
    const brokers = new KafkaClient({ brokers: kafka.address.split(",") });
    const producer = new Producer(brokers);
    onTestFinished(() => [producer, brokers].forEach((part) => void part.close()));
    let [rounds, isFeeding] = [0, true];
    const feeding = (async () => {
      for (; isFeeding; rounds++, await sleep(50)) {
        const records = shuttle(rounds * 20, 20).map((one) => ({ key: one.id, value: JSON.stringify(one) }));
        await producer.send(topic, [...records, { key: `bad${rounds}`, value: "not json" }]);
      }
    })();
    for (const broker of kafka.broker.brokers) {
      await broker.kill("SIGTERM");
      if (broker === kafka.broker.brokers[0]) {
        const late = newName("g");
        const newcomer = await startNode(kafka, late);
        await settled([newcomer]).finally(newcomer.close);
        expect((await partitionsOf(`${late}.cluster.ledgers`)).map(({ replicas }) => replicas.length)).toEqual(
          Array(12).fill(3),
        );
      }
      await broker.start();
      for (const name of [topic, "__consumer_offsets", "__transaction_state"]) await inSync(name);
    }
    isFeeding = false;
    await feeding;
    expect(kafka.read(topic)).toHaveLength(rounds * 21);

    await calm.db.ingest("vans", shuttle(0, rounds * 20));
    const expected = byObject(await allEvents(calm.db, "w"));
    const published = (name) =>
      kafka
        .read(name)
        .map(({ payload }) => JSON.parse(payload))
        .map(({ watch, ...event }) => event);
    for (const { db } of [server, nodes[0]]) await reaches(db, rounds * 20);
    await eventually(() => expect(byObject(published(ofCluster.eventsTopic))).toEqual(expected));
    await eventually(() => expect(byObject(published(ofSingle.eventsTopic))).toEqual(expected));
    for (const { deadLettersTopic } of [ofSingle, ofCluster])
      await eventually(() => expect(new Set(kafka.read(deadLettersTopic).map(({ key }) => key)).size).toBe(rounds));
  }, 480_000);

  test("with the first listed broker paused, a server and a cluster go on without it", async () => {
    const replicaAssignment = [
      [1, 2, 3],
      [2, 3, 1],
      [1, 3, 2],
      [3, 1, 2],
    ].map((replicas, partition) => ({ partition, replicas }));
    const [topic, group] = [await kafka.topic({ replicaAssignment }), newName("g")];
    const nodes = [await node(group, topic), await node(group, topic)];
    await settled(nodes);
    const [server, [paused, ...others]] = [await single(topic), kafka.broker.brokers];
    const db = await client(nodes.map(({ url }) => url));
    await putWatch(db);
    await db.ingest("vans", shuttle(0, 100));
    await reaches(server.db, 100);

    paused.pause();
    onTestFinished(() => void paused.resume());
    await eventually(() => {
      for (const { address } of others) {
        const { topics } = JSON.parse(kafka.kcat(["-L", "-J", "-m", "2", "-b", address]));
        expect(topics.flatMap(({ partitions }) => partitions).filter(({ leader }) => leader < 2)).toEqual([]);
      }
    });
    await db.ingest("vans", shuttle(100, 100));
    for (const each of [db, server.db]) await reaches(each, 200);
    expect(await allEvents(db, "w")).toHaveLength(200);
    paused.resume();
    await inSync(topic);
  }, 240_000);

  test("a partition whose old records Kafka has deleted stays with its only copy, and answers warn while that is away", async () => {
    const [topic, group, data] = [await kafka.topic({ partitions: 2 }), newName("g"), temporaryDirectory()];
    const first = await startNode(kafka, group, { topics: { [topic]: "vans" }, engine: { data } });
    await kafka.send(topic, shuttle(0, 200));
    await reaches(first.db, 200);
    const ends = await kafka.admin.fetchTopicOffsets(topic);
    await kafka.admin.deleteTopicRecords({
      topic,
      partitions: ends.map(({ partition, high }) => ({ partition, offset: String(high / 2) })),
    });
    const second = await node(group, topic);
    await settled([first, second]);
    const all = () => second.db.query({ type: "fixes", fleet: "vans" });
    const whole = await all();
    expect([whole.rows.length, whole.stats.warnings]).toEqual([200, undefined]);

    await first.close();
    await settled([second]);
    const partial = await all();
    expect([partial.rows.length, partial.stats.warnings]).toEqual([100, [expect.stringContaining("may lack fixes")]]);
    const response = await fetch(`${second.url}/v1/query?format=csv`, {
      method: "POST",
      body: '{"type":"fixes","fleet":"vans"}',
    });
    expect(JSON.parse(response.headers.get("wakeline-warnings"))).toEqual(partial.stats.warnings);

    await kafka.send(topic, shuttle(200, 20));
    await reaches(second.db, 120);
    await settled([await node(group, topic, { engine: { data } }), second]);
    const again = await all();
    expect([again.rows.length, again.stats.warnings]).toEqual([220, undefined]);
  });

  test("objects that an unkeyed producer spreads get no false events, and answers about them warn", async () => {
    const [topic, group] = [await kafka.topic({ partitions: 4 }), newName("g")];
    const nodes = [await node(group, topic), await node(group, topic)];
    await settled(nodes);
    const { db } = nodes[0];
    await putWatch(db);
    // Each van stays inside, so its one true event is its first.
    const parked = (round) =>
      Array.from({ length: 30 }, (_, van) => ({
        partition: (van + round) % 4,
        value: JSON.stringify(fix(`v${van}`, round, 10.5)),
      }));
    for (let round = 0; round < 4; round++) {
      await kafka.send(topic, parked(round));
      await reaches(db, 30 * (round + 1));
    }
    await kafka.send(topic, [fix("keyed", 0, 10.5)]);
    await reaches(db, 121);
    expect((await allEvents(db, "w")).length).toBe(31);
    const warnings = async (ids) => (await db.query({ type: "positions", fleet: "vans", ids })).stats.warnings;
    expect([await warnings(), await warnings(["v3"]), await warnings(["keyed"])]).toEqual([
      [expect.stringContaining("several partitions")],
      [expect.stringContaining('"v3"')],
      undefined,
    ]);
  });

  test("a node that cannot be reached at its --advertise takes no partition, and is not ready", async () => {
    const [topic, group] = [await kafka.topic({ partitions: 4 }), newName("g")];
    const good = await node(group, topic);
    for (const advertise of [`http://127.0.0.1:${await freePort()}`, good.url]) {
      const bad = await node(group, topic, { advertise });
      await eventually(async () =>
        expect((await (await fetch(`${bad.url}/v1/status`)).json()).kafka.problem).toContain("--advertise"),
      );
      expect((await fetch(`${bad.url}/readyz`)).status).toBe(503);
    }
    await settled([good]);
    await good.db.ingest("vans", shuttle(0, 10));
    expect([await fixCount(good.db), (await clusterOf(good.url)).nodes.length]).toEqual([10, 1]);
  });
});
