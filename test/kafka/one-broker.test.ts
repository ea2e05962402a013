import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import avro from "avsc";
import { parse } from "csv-parse/sync";
import { describe, expect, onTestFinished, test } from "vitest";
import { freePort } from "../../scripts/kafka/broker.js";
import { plainProducer } from "../../scripts/kafka/clients.js";
import { circlesAtOnePlace, smallHeap, vansThere } from "../support/awkward.js";
import {
  allEvents,
  embedded,
  eventually,
  fix,
  square,
  T0,
  take,
  temporaryDirectory,
  wakeline,
  withoutCursors,
} from "../support/harness.js";
import { fixCount, reaches, readingServer, shuttle, useBroker } from "../support/kafka.js";
import { lacks, sharedPath } from "../support/needs.js";

const watch = { fleet: "vans", layer: "zones" };
const rowsOf = async (db, fleet = "vans") => (await db.query({ type: "fixes", fleet })).rows;

describe.skipIf(lacks("java", "kcat"))("Kafka", () => {
  const kafka = useBroker(async () => ({
    settings: {
      // Retention is applied at once, so that no test can pass only because it was over first.
      "log.initial.task.delay.ms": 0,
      "log.retention.check.interval.ms": 200,
    },
  }));
  const reading = (...args) => readingServer(kafka, ...args);

  test("a replica reads no Kafka until it is promoted, and then goes on from the logged offsets", async () => {
    const topic = await kafka.topic({ partitions: 2 });
    const primary = await reading(topic);
    const replica = await reading(topic, ["--ephemeral", "--replica-of", primary.url]);
    await kafka.send(topic, shuttle(0, 100));
    await reaches(replica.db, 100);
    expect((await replica.status()).kafka).toBeUndefined();
    await primary.kill("SIGTERM");
    await kafka.send(topic, shuttle(100, 30));
    await replica.db.promote();
    await reaches(replica.db, 130);
    await replica.says({ records: { read: 30 } });
  });

  test("objects' clocks stand still while the server cannot read Kafka", async () => {
    const [topic, flags] = [await kafka.topic(), ["--data", temporaryDirectory()]];
    const cut = await reading(topic, flags, { address: `127.0.0.1:${await freePort()}` });
    await cut.db.putWatch("w", { fleet: "vans", silence: "2s" });
    await cut.db.ingest("vans", fix("van", 0, 10));
    await sleep(3500);
    expect(await allEvents(cut.db, "w")).toEqual([]);
    await cut.kill("SIGTERM");
    const { db } = await reading(topic, flags);
    expect(await take(db.subscribe("w", { after: "start" }), 1)).toMatchObject([{ type: "silent", t: T0 + 2000 }]);
  });

  test.skipIf(lacks("shared"))(
    "the Austin buses, through the broker, give a subscriber exactly the enters and leaves of history",
    async () => {
      const topic = await kafka.topic({ partitions: 3 });
      const { db } = await reading(topic, ["--data", temporaryDirectory()]);
      await db.putFeatures("zones", JSON.parse(readFileSync(sharedPath("data/fences/austin-neighbourhoods.geojson"))), {
        idProperty: "name",
      });
      await db.putWatch("w", watch);
      const subscription = db.subscribe("w");
      await subscription.ready;
      const rows = parse(readFileSync(sharedPath("data/tracks/austin-buses-2017-03-21.csv")), { columns: true });
      await kafka.send(
        topic,
        rows
          .sort((a, b) => Date.parse(a.timestamp) - Date.parse(b.timestamp))
          .map((row) => ({ key: row.vehicle_id, value: JSON.stringify(row) })),
      );
      await reaches(db, 45_382);
      const events = await take(subscription, (await db.listWatches())[0].kept);
      for (const [type, end] of [
        ["enter", "start"],
        ["leave", "end"],
      ]) {
        const history = (await db.query({ type: `${type}s`, ...watch })).rows.map(
          (row) => `${row.id} ${row.feature} ${row[end]}`,
        );
        expect(
          events
            .filter((event) => event.type === type && !event.initial)
            .map(({ id, feature, t }) => `${id} ${feature} ${t}`)
            .sort(),
        ).toEqual(history.sort());
        expect(history.length).toBeGreaterThan(5000);
      }
    },
  );

  test("records in every form are read; bad ones go to the dead letters and stall nothing", async () => {
    const [topic, other, dead] = [await kafka.topic(), await kafka.topic(), await kafka.topic()];
    const schema = {
      type: "record",
      name: "Fix",
      fields: [
        { name: "vehicle_id", type: "string" },
        { name: "t", type: "long" },
        { name: "lon", type: "double" },
        { name: "lat", type: ["null", "double"] },
      ],
    };
    const registry = createServer((request, response) =>
      response
        .writeHead(request.url.endsWith("/ids/7") ? 200 : 404, { "content-type": "application/json" })
        .end(
          JSON.stringify(request.url.endsWith("/ids/7") ? { schema: JSON.stringify(schema) } : { error_code: 40403 }),
        ),
    );
    await once(registry.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void registry.close());
    const inAvro = (id) =>
      Buffer.concat([
        Buffer.of(0, 0, 0, 0, id),
        avro.Type.forSchema(schema).toBuffer({ vehicle_id: "avro", t: T0, lon: 10, lat: 50.5 }),
      ]);
    const json = (value) => ({ value: JSON.stringify(value) });
    await kafka.send(topic, [
      json([fix("array", 0, 10), fix("zero", 0, 0, 0)]),
      { value: `${JSON.stringify(fix("lines", 0, 10))}\n${JSON.stringify(fix("lines", 1, 10))}\n` },
      ...Array.from({ length: 50 }, () => ({ key: "bad", value: "not json" })),
      json({
        type: "Feature",
        geometry: { type: "Point", coordinates: [10, 50.5] },
        properties: { id: "geojson", time: T0 },
      }),
      { key: "keyed", timestamp: String(T0), value: '{"lon":10,"lat":50.5}' },
      { key: "keyed", value: null },
      json({
        position: {
          deviceId: 1,
          fixTime: "2026-01-01T00:00:00.000+00:00",
          latitude: 50.5,
          longitude: 10,
          speed: 10,
          attributes: { sat: 9 },
        },
        device: { uniqueId: "traccar" },
      }),
      { value: inAvro(8) },
      { value: inAvro(7) },
    ]);
    await kafka.send(other, [fix("ship", 0, 10)]);
    const server = await reading(topic, [
      "--ephemeral",
      "--kafka-topic",
      other,
      "--kafka-dead-letters",
      dead,
      "--kafka-schema-registry",
      `http://127.0.0.1:${registry.address().port}`,
    ]);
    await server.says({ records: { read: 59, bad: 52, tombstone: 1 }, lag: { [topic]: 0 } });
    const plain = ["array", "avro", "geojson", "keyed", "lines"].map((id) => fix(id, 0, 10));
    expect(await rowsOf(server.db)).toEqual([
      ...plain,
      fix("lines", 1, 10),
      fix("traccar", 0, 10, 50.5, { speed: 5.14, props: { sat: 9 } }),
    ]);
    expect(await rowsOf(server.db, other)).toEqual([fix("ship", 0, 10)]);
    const letters = kafka.read(dead);
    expect([letters.length, letters[1]]).toMatchObject([
      52,
      { key: "bad", payload: "not json", headers: expect.arrayContaining([expect.stringContaining("not JSON"), "2"]) },
    ]);
    expect(server.stderr.match(/unusable/g)).toHaveLength(10);
    await eventually(async () =>
      expect((await kafka.admin.fetchOffsets({ groupId: topic, topics: [topic] }))[0].partitions[0].offset).toBe("58"),
    );
  });

  test.each([
    ["t:1,lon:3,lat:2", "2026-01-01 00:00:00;50,5;10"],
    ["t:1,lon:3,lat:2 --date-order dmy --timezone America/Chicago", "31/12/2025 18:00:00,50.5,10"],
    [
      "t:at.when,lon:at.position.e,lat:at.position.n",
      JSON.stringify({ at: { when: T0, position: { e: 10, n: 50.5 } } }),
    ],
  ])("--columns %s reads its records", async (columns, value) => {
    const topic = await kafka.topic();
    await kafka.send(topic, [{ key: "a", value }]);
    const { db } = await reading(topic, ["--ephemeral", "--columns", ...columns.split(" ")]);
    await reaches(db, 1);
    expect(await rowsOf(db)).toEqual([fix("a", 0, 10)]);
  });

  test("every codec is read as Java and librdkafka write it, and so is one huge batch", async () => {
    const topic = await kafka.topic({ config: { "max.message.bytes": "30000000" } });
    const lines = (id, count) =>
      Array.from({ length: count }, (_, i) => `${JSON.stringify(fix(id, i, 10))}\n`).join("");
    for (const codec of ["gzip", "snappy", "lz4", "zstd"]) {
      kafka.kcat(["-P", "-t", topic, "-z", codec], lines(`c-${codec}`, 3000));
      const producer = [
        "--bootstrap-server",
        kafka.address,
        "--topic",
        topic,
        "--compression-codec",
        codec,
        "--batch-size",
        "500000",
      ];
      execFileSync("java", kafka.broker.java("org.apache.kafka.tools.ConsoleProducer", ...producer), {
        input: lines(`java-${codec}`, 3000),
        stdio: "pipe",
      });
    }
    const huge = [
      "batch.num.messages=200000",
      "batch.size=25000000",
      "message.max.bytes=30000000",
      "linger.ms=3000",
      "queue.buffering.max.messages=200000",
    ];
    kafka.kcat(["-P", "-t", topic, "-z", "lz4", ...huge.flatMap((setting) => ["-X", setting])], lines("huge", 150_000));
    await reaches((await reading(topic)).db, 8 * 3000 + 150_000);
  });

  test("only committed transactions count, however they overlap, and a compacted topic has gaps that mean nothing", async () => {
    const topic = await kafka.topic({
      config: { "cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0.01" },
    });
    for (let i = 0; i < 5; i++) await kafka.send(topic, [fix("compacted", i, 10)]);
    await eventually(async () => {
      await kafka.send(topic, [fix("filler", 0, 10)]);
      expect(kafka.read(topic).filter(({ key }) => key === "compacted")).toHaveLength(1);
    });
    const plain = await kafka.topic();
    const producers = ["a", "b", "c"].map((name) =>
      plainProducer(kafka.client, {
        transactionalId: topic + name,
        idempotent: true,
        maxInFlightRequests: 1,
        retry: { retries: 10 },
      }),
    );
    onTestFinished(() => Promise.all(producers.map((producer) => producer.disconnect())));
    const transactions = [];
    for (const [i, producer] of producers.entries()) {
      transactions.push(await producer.connect().then(() => producer.transaction()));
      await transactions[i].send({ topic: plain, messages: [{ value: JSON.stringify(fix(`tx${i}`, 0, 10)) }] });
    }
    await transactions[1].abort();
    await transactions[2].commit();
    await transactions[0].abort();
    const server = await reading(topic, ["--ephemeral", "--kafka-topic", `${plain}=vans`]);
    await server.says({ lag: { [topic]: 0, [plain]: 0 }, incidents: { offset_out_of_range: 0 } });
    expect(await rowsOf(server.db)).toEqual([fix("compacted", 4, 10), fix("filler", 0, 10), fix("tx2", 0, 10)]);
  });

  test("--kafka-from chooses where a new server begins, and a restart goes on from its own log", async () => {
    // The broker goes by the records' own dates, which lie further back than it keeps by default.
    const [topic, data] = [await kafka.topic({ config: { "retention.ms": "-1" } }), temporaryDirectory()];
    await kafka.send(
      topic,
      shuttle(0, 3).map((one) => ({ value: JSON.stringify(one), timestamp: String(one.t) })),
    );
    const timed = await reading(topic, ["--ephemeral", "--kafka-from", "2026-01-01T00:00:01Z"]);
    await reaches(timed.db, 2);
    await timed.kill("SIGTERM");
    const flags = ["--data", data, "--kafka-from", "latest"];
    const first = await reading(topic, flags);
    await first.says({ state: "consuming" });
    await first.kill("SIGTERM");
    await kafka.send(topic, shuttle(3, 1));
    const second = await reading(topic, flags);
    await reaches(second.db, 1);
    expect(await rowsOf(second.db)).toEqual(shuttle(3, 1));
  });

  test("deleted records and a recreated topic are logged and counted, never jumped over silently", async () => {
    const [topic, flags] = [await kafka.topic(), ["--data", temporaryDirectory()]];
    await kafka.send(topic, shuttle(0, 5));
    let server = await reading(topic, flags);
    await reaches(server.db, 5);
    await server.kill("SIGTERM");
    await kafka.send(topic, shuttle(5, 5));
    await kafka.admin.deleteTopicRecords({ topic, partitions: [{ partition: 0, offset: "8" }] });
    server = await reading(topic, flags);
    await reaches(server.db, 7);
    await server.says({ incidents: { offset_out_of_range: 1 } });
    expect(server.stderr).toContain('"missed":3');
    await server.kill("SIGTERM");

    // The new topic is longer than the old, so its offsets alone give nothing away.
    await kafka.admin.deleteTopics({ topics: [topic] });
    await kafka.topic({ name: topic }).then(() => kafka.send(topic, shuttle(100, 20)));
    server = await reading(topic, flags);
    await reaches(server.db, 27);
    await server.says({ incidents: { topic_recreated: 1 } });
  });

  test("a second server in the group is reported and takes nothing away; an idle one is quiet", async () => {
    const topic = await kafka.topic({ partitions: 4 });
    const servers = [await reading(topic), await reading(topic)];
    for (const server of servers) await eventually(() => expect(server.stderr).toContain("in the same consumer group"));
    expect(
      await wakeline(["simulate", "--kafka", kafka.address, "--kafka-topic", topic, "--steps", "2"]),
    ).toMatchObject({ code: 0 });
    for (const { db } of servers) await reaches(db, 200);

    // Unmended, kafkajs wakes an idle process about every millisecond.
    const wakeUps = () =>
      Number(
        /^voluntary_ctxt_switches:\s+(\d+)/m.exec(readFileSync(`/proc/${servers[0].child.pid}/status`, "utf8"))[1],
      );
    if (process.platform === "linux") {
      const [before, began] = [wakeUps(), performance.now()];
      await sleep(2000);
      expect((wakeUps() - before) / ((performance.now() - began) / 1000)).toBeLessThan(200);
    }
    expect(servers[0].stderr).not.toMatch(/Warning/);
  });

  test("at --max-memory it pauses, and goes on once there is room", async () => {
    const topic = await kafka.topic();
    const server = await reading(topic, ["--ephemeral", "--max-memory", "100KB"]);
    await server.db.ingest("ballast", shuttle(0, 10_000));
    await kafka.send(topic, shuttle(0, 10));
    await server.says({ state: "paused", lag: { [topic]: 10 } });
    await server.db.deleteFleet("ballast");
    await reaches(server.db, 10);
  });

  test("a batch that costs too much is taken in parts, and a record that can never fit is a dead letter", async () => {
    const [topic, dead] = [await kafka.topic(), await kafka.topic()];
    const flags = ["--data", temporaryDirectory(), "--max-memory", "64MB", "--kafka-dead-letters", dead];
    const server = await reading(topic, flags, smallHeap(256));
    await server.db.putFeatures("zones", circlesAtOnePlace(10_000));
    await server.db.putWatch("w", watch);
    await kafka.send(topic, [...vansThere(0, 5), { value: JSON.stringify(vansThere(100, 500)) }, ...vansThere(5, 5)]);
    await server.says({ records: { read: 11, bad: 1 }, lag: { [topic]: 0 } });
    expect([await fixCount(server.db), (await server.db.listWatches())[0].kept]).toEqual([10, 100_000]);
    expect(kafka.read(dead)).toMatchObject([
      { headers: expect.arrayContaining([expect.stringContaining("--max-memory"), "5"]) },
    ]);
  });

  test("with the server and the broker each killed in mid-stream, no fix is lost and no event comes twice", async () => {
    const [topic, published] = [await kafka.topic(), await kafka.topic({ partitions: 2 })];
    const flags = ["--data", temporaryDirectory(), "--kafka-events", published];
    let server = await reading(topic, flags);
    const [{ db, port }, calm] = [server, (await embedded()).db];
    for (const each of [db, calm]) await each.putFeatures("zones", square).then(() => each.putWatch("w", watch));
    const heard = take(db.subscribe("w", { after: "start" }), 30_000);
    const midStream = async (round, disturb) => {
      await kafka.send(topic, shuttle(round * 10_000, 2000));
      const sending = eventually(() => kafka.send(topic, shuttle(round * 10_000 + 2000, 8000)), 90_000);
      await eventually(async () => expect(await fixCount(db)).toBeGreaterThan(round * 10_000));
      await disturb();
      await sending;
    };
    await midStream(0, async () => {
      await server.kill();
      server = await reading(topic, flags, { port, db });
    });
    await midStream(1, async () => {
      await kafka.broker.kill();
      await server.says({ state: "connecting" });
      await eventually(async () => expect((await server.status()).kafka.lag).toEqual({}));
      expect(server.stderr).not.toContain("--kafka-tls");
      // A server that starts while the broker is down serves what it has.
      await server.kill();
      server = await reading(topic, flags, { port, db });
      expect(await fixCount(db)).toBeGreaterThan(10_000);
      await kafka.broker.start();
    });
    await midStream(2, () => kafka.broker.kill().then(() => kafka.broker.start()));
    await reaches(db, 30_000);
    await calm.ingest("vans", shuttle(0, 30_000));
    const events = await heard;
    expect(withoutCursors(events)).toEqual(withoutCursors(await allEvents(calm, "w")));
    await eventually(() => {
      const records = new Map(
        kafka.read(published).map(({ key, payload }) => [JSON.parse(payload).cursor, { key, ...JSON.parse(payload) }]),
      );
      expect(records.size).toBe(30_000);
      expect(records.get(events[77].cursor)).toEqual({ key: events[77].id, watch: "w", ...events[77] });
    });
  }, 240_000);
});
