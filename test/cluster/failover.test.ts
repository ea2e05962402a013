import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { freePort } from "../../scripts/kafka/broker.js";
import { WakelineError } from "../../src/protocol/errors.js";
import { circlesAtOnePlace, vansThere } from "../support/awkward.js";
import { byObject, clusterOf, comparable, newName, nodeForTest, settled } from "../support/cluster.js";
import {
  allEvents,
  box,
  client,
  embedded,
  eventually,
  fix,
  served,
  serveProcess,
  square,
  take,
  temporaryDirectory,
  wakeline,
} from "../support/harness.js";
import { reaches, useBroker } from "../support/kafka.js";
import { lacks, sharedPath } from "../support/needs.js";

const buses = { fleet: "buses" };
const everyType = [
  ...["enters", "leaves", "crosses", "visits"].map((type) => ({ type, ...buses, layer: "areas" })),
  { type: "visits", ...buses, layer: "areas", interpolation: "linear", groupBy: ["feature"] },
  { type: "fixes", ...buses, where: { speed: { gt: 15 } } },
  { type: "objects", ...buses, area: { center: [-97.74, 30.27], radius: 800 } },
  ...["positions", "trips", "stays"].map((type) => ({ type, ...buses })),
  { type: "knn", left: buses, right: buses, k: 2, maxTimeApart: "2m", excludeSelf: true },
  { type: "closestApproach", left: buses, right: buses, k: 3, maxGap: "10m" },
  { type: "join", left: buses, right: buses, space: { near: 50 }, time: { near: "1m" }, excludeSelf: true },
  {
    type: "join",
    left: { layer: "areas" },
    right: buses,
    space: "contains",
    summarize: [{ fn: "count" }, { fn: "mean", field: "speed" }],
  },
];

describe.skipIf(lacks("java", "kcat"))("a cluster under faults", () => {
  const kafka = useBroker();

  async function nodeProcess(group, topic, { data = temporaryDirectory(), port } = {}) {
    const own = port ?? (await freePort());
    const flags = `--kafka ${kafka.address} --kafka-topic ${topic}=buses --kafka-group ${group} --cluster --advertise http://127.0.0.1:${own}`;
    return Object.assign(await serveProcess(["--data", data, ...flags.split(" ")], { port: own }), { data });
  }

  const node = (group, options) => nodeForTest(kafka, group, options);

  test.skipIf(lacks("shared"))(
    "the Austin buses give a single server's rows and events through a kill, a pause and a join",
    async () => {
      const [group, topic] = [newName("g"), await kafka.topic({ partitions: 6 })];
      const single = await served();
      await single.http(
        "POST",
        "/v1/fleets/all/fixes",
        readFileSync(sharedPath("data/tracks/austin-buses-2017-03-21.csv")),
      );
      const fixes = (await single.db.query({ type: "fixes", fleet: "all" })).rows.sort((a, b) => a.t - b.t);
      const nodes = await Promise.all([0, 1, 2].map(() => nodeProcess(group, topic)));
      const spare = await freePort();
      await settled(nodes);
      const db = await client([...nodes.map(({ url }) => url), `http://127.0.0.1:${spare}`], { heartbeatMs: 1500 });
      for (const each of [db, single.db]) {
        await each.putFeatures(
          "areas",
          JSON.parse(readFileSync(sharedPath("data/fences/austin-neighbourhoods.geojson"), "utf8")),
          { idProperty: "name" },
        );
        await each.putWatch("areas", {
          ...buses,
          layer: "areas",
          events: ["enter", "leave", "cross", "dwell"],
          dwell: "10m",
        });
      }
      const [subscription, heard] = [db.subscribe("areas"), []];
      await subscription.ready;
      (async () => {
        for await (const event of subscription) heard.push(event);
      })();

      /** Streams the next fifth of the day, through the topic and the SDK by turns, with a fault in the middle. */
      async function streamThrough(fault, isByTopic) {
        const part = fixes.splice(0, 9100);
        await single.db.ingest("buses", part);
        const writes = [];
        for (let at = 0; at < part.length; at += 350) {
          if (isByTopic) await kafka.send(topic, part.slice(at, at + 350));
          else await writes[writes.push(db.ingest("buses", part.slice(at, at + 350))) - 3];
          if (at === 4200) await fault();
        }
        await Promise.all(writes);
      }
      async function expectSame(alive) {
        await settled(alive);
        const reader = await client(alive.at(-1).url);
        await reaches(reader, (await single.db.listFleets())[1].fixes, "buses");
        for (const query of everyType) {
          const [found, wanted] = await Promise.all(
            [reader, single.db].map(async (each) => comparable((await each.query(query)).rows)),
          );
          expect([found.length, found.find((row, i) => row !== wanted[i])], query.type).toEqual([
            wanted.length,
            undefined,
          ]);
          expect(found.length).toBeGreaterThan(0);
        }
        const wanted = await allEvents(single.db, "areas");
        await eventually(() => expect(heard.length).toBeGreaterThanOrEqual(wanted.length));
        expect(JSON.stringify(byObject(heard))).toBe(JSON.stringify(byObject(wanted)));
        expect(JSON.stringify(await allEvents(reader, "areas"))).toBe(JSON.stringify(heard));
      }
      const count = async ({ url }) => {
        const response = await fetch(`${url}/v1/query`, {
          method: "POST",
          body: JSON.stringify({ type: "fixes", ...buses, count: true }),
        });
        return response.json();
      };

      await streamThrough(async () => {}, true);
      await expectSame(nodes);

      await streamThrough(async () => {
        await nodes[0].kill();
        expect(await count(nodes[1])).toMatchObject({ error: { code: "unavailable", retryable: true } });
      });
      await expectSame(nodes.slice(1));

      await streamThrough(async () => {
        nodes[0] = await nodeProcess(group, topic, nodes[0]);
      }, true);
      await expectSame(nodes);
      expect(nodes[0].stderr).toContain('"from":"disk"');
      expect(nodes[0].stderr).not.toContain('"from":"kafka"');

      await streamThrough(async () => nodes[1].child.kill("SIGSTOP"));
      await settled([nodes[0], nodes[2]]);
      const whole = await count(nodes[0]);
      const asked = count(nodes[1]);
      nodes[1].child.kill("SIGCONT");
      const { error, stats } = await asked;
      expect([whole.stats.rows, "unavailable"]).toContain(error?.code ?? stats.rows);
      await expectSame([nodes[0], nodes[2], nodes[1]]);

      await streamThrough(async () => nodes.push(await nodeProcess(group, topic, { port: spare })));
      await expectSame(nodes);
      expect(fixes).toEqual([]);
      expect(new Set((await clusterOf(nodes[3].url)).partitions.map(({ owner }) => owner)).size).toBe(4);
      expect(await nodes[3].kill("SIGTERM")).toBe(0);
    },
    300_000,
  );

  test("a new owner recomputes no event, brings back nothing erased, and closes the visits that it inherits", async () => {
    const group = newName("g");
    const [first, data] = [await node(group), temporaryDirectory()];
    const stale = await node(group, { engine: { data } });
    await settled([first, stale]);
    const ids = Array.from({ length: 12 }, (_, i) => `v${i}`);
    const { db: single } = await embedded();
    const both = (db, method, ...args) => Promise.all([db, single].map((each) => each[method](...args)));
    await both(first.db, "putFeatures", "zones", square);
    await both(first.db, "putWatch", "w", { fleet: "vans", layer: "zones" });
    await both(
      first.db,
      "ingest",
      "vans",
      ids.flatMap((id) => [fix(id, 0, 9.5), fix(id, 1, 10.5)]),
    );
    await both(
      first.db,
      "ingest",
      "dropped",
      ids.map((id) => fix(id, 0, 9.5)),
    );
    await stale.close();
    // A replay against this layer would find no visit at all.
    await both(first.db, "putFeatures", "zones", box("square", 20, 20, 21, 21));
    for (const id of ids.slice(0, 6)) await both(first.db, "deleteObject", "vans", id);
    await both(first.db, "deleteFleet", "dropped");
    await both(first.db, "ingest", "vans", fix("v0", 1, 12));
    const before = await allEvents(first.db, "w");
    await first.close();

    const next = await node(group, { engine: { data } });
    await settled([next]);
    expect(await allEvents(next.db, "w")).toEqual(before);
    await both(
      next.db,
      "ingest",
      "vans",
      ids.map((id) => fix(id, 2, 10.5)),
    );
    expect(byObject(await allEvents(next.db, "w"))).toEqual(byObject(await allEvents(single, "w")));
    const [found, wanted] = await both(next.db, "query", { type: "fixes", fleet: "vans" });
    expect(found.rows).toEqual(wanted.rows);
    expect([...next.engine.state.fleets.keys()]).toEqual(["vans"]);

    await next.close();
    expect((await wakeline(["serve", "--port", "0", "--data", data])).stderr).toContain("is a cluster node's");
    const stranger = await node(newName("g"), { engine: { data } });
    await eventually(async () => expect((await clusterOf(stranger.url)).problem).toContain("of another cluster"));
  });

  test("retention closes visits and drops old events", async () => {
    let nowMs = Date.now();
    const { db } = await node(newName("g"), {
      engine: { retain: "1h", retainEvents: "3h" },
      internals: { now: () => nowMs, tickMs: 50 },
    });
    await db.putFeatures("zones", square);
    await db.putWatch("w", { fleet: "vans", layer: "zones" });
    const { cursor } = await db.getEvents("w");
    await db.ingest("vans", { id: "a", t: nowMs, lon: 10.5, lat: 50.5 });
    nowMs += 2 * 3_600_000;
    await eventually(async () =>
      expect(await allEvents(db, "w")).toMatchObject([{ type: "enter" }, { reason: "expired" }]),
    );
    const last = (await db.getEvents("w")).cursor;
    nowMs += 2 * 3_600_000;
    await eventually(async () => expect(await allEvents(db, "w")).toEqual([]));
    await expect(db.getEvents("w", { after: cursor })).rejects.toMatchObject({ code: "cursor_expired" });
    expect(await db.getEvents("w", { after: last })).toEqual({ events: [], cursor: last });
  });

  test("a quiet watch's cursor outlives its event's record, on a node that never saw it", async () => {
    const [group, engine] = [newName("g"), { retainEvents: "2s" }];
    const first = await node(group, { engine });
    await first.db.putFeatures("zones", square);
    await first.db.putWatch("w", { fleet: "vans", layer: "zones" });
    const subscription = first.db.subscribe("w");
    const early = await subscription.ready;
    await first.db.ingest("vans", fix("a", 0, 10.5));
    const [{ cursor }] = await take(subscription, 1);
    const topic = `${group}.cluster.events`;
    const [{ offset }] = await kafka.admin.fetchTopicOffsets(topic);
    await kafka.admin.deleteTopicRecords({ topic, partitions: [{ partition: 0, offset }] });
    const { db } = await node(group, { engine });
    await eventually(async () => expect((await db.getEvents("w", { after: cursor })).events).toEqual([]));
    await expect(db.getEvents("w", { after: early })).rejects.toMatchObject({ code: "cursor_expired" });
    const later = take(db.subscribe("w", { after: cursor }), 1);
    await db.ingest("vans", fix("a", 1, 9.5));
    expect(await later).toMatchObject([{ type: "leave" }]);
  });

  test("a full node can be emptied, and then takes what waited in Kafka", async () => {
    const { db } = await node(newName("g"), { engine: { maxMemory: "300KB" } });
    await db
      .ingest(
        "bulk",
        Array.from({ length: 30_000 }, (_, i) => fix(`v${i % 2}`, i, 10)),
      )
      .catch(() => {});
    await eventually(() =>
      expect(db.ingest("vans", fix("a", 0, 1e-8, 1e-8))).rejects.toMatchObject({ code: "memory_full" }),
    );
    await expect(db.ingest("vans", fix("a", 0, 1e-8, 1e-8))).rejects.toMatchObject({ details: { reason: "in_kafka" } });
    await db.deleteObject("bulk", "v0");
    await db.deleteFleet("bulk");
    await reaches(db, 1);
  });

  test("a full owner carries out a deleteFixes that no fix waits before", async () => {
    const { db, engine } = await node(newName("g"));
    await db.ingest("vans", [fix("a", 0, 10), fix("a", 1, 10)]);
    engine.memory.allowanceToWrite = () => {
      throw new WakelineError("memory_full", "full");
    };
    await db.deleteFixes("vans", "a", { from: fix("a", 1).t });
    await reaches(db, 1);
  });

  test("a node that comes back misses no erasure, and the one that gives way sets aside what it alone has", async () => {
    const [group, topic, datas] = [newName("g"), await kafka.topic(), [temporaryDirectory(), temporaryDirectory()]];
    const start = (data) => node(group, { topics: { [topic]: "vans" }, engine: { data } });
    const emptyTopic = async () => {
      const [{ high }] = await kafka.admin.fetchTopicOffsets(topic);
      await kafka.admin.deleteTopicRecords({ topic, partitions: [{ partition: 0, offset: high }] });
    };
    const track = (id) => Array.from({ length: 10 }, (_, i) => fix(id, i, 10));
    const first = await start(datas[0]);
    await kafka.send(topic, ["cut", "erased", "kept"].flatMap(track));
    await reaches(first.db, 30);
    await emptyTopic();
    await first.close();

    const second = await start(datas[1]);
    await second.db.ingest("vans", [fix("cut", 10, 10), fix("erased", 10, 10)]);
    await second.db.deleteFixes("vans", "cut", { to: fix("", 8).t });
    await second.db.deleteObject("vans", "erased");
    await second.db.ingest("vans", fix("erased", 11, 10));
    await emptyTopic();
    await settled([await start(datas[0]), second]);
    const kept = [...track("cut").slice(8), ...track("kept")];
    await eventually(async () => expect((await second.db.query({ type: "fixes", fleet: "vans" })).rows).toEqual(kept));
    const file = await eventually(
      () => readdirSync(datas[1]).find((name) => /^set-aside.*ndjson$/.test(name)) ?? expect.fail(),
    );
    await wakeline(["import", "vans", join(datas[1], file), "--url", second.url]);
    expect((await second.db.query({ type: "fixes", fleet: "vans", from: fix("", 10).t })).rows).toEqual([
      fix("cut", 10, 10),
      fix("erased", 11, 10),
    ]);
  });

  test("carry takes the fixes of one record in time order", async () => {
    const topic = await kafka.topic();
    const { db, url } = await node(newName("g"), { topics: { [topic]: "vans" } });
    await settled([{ url }]);
    await db.putFleet("vans", { carry: ["status"] });
    await kafka.send(topic, [
      { key: "a", value: JSON.stringify([fix("a", 2, 10), fix("a", 1, 10, 50, { status: "free" })]) },
    ]);
    await reaches(db, 2);
    expect((await db.query({ type: "positions", fleet: "vans" })).rows).toMatchObject([{ props: { status: "free" } }]);
  });

  test("a record that can never fit is refused to its writer, stays refused on a rebuild, and visits are counted", async () => {
    const [group, topic, dead] = [newName("g"), await kafka.topic(), await kafka.topic()];
    const options = { topics: { [topic]: "vans" }, kafka: { deadLettersTopic: dead }, engine: { maxMemory: "256MB" } };
    const first = await node(group, options);
    await first.db.putFeatures("zones", circlesAtOnePlace(2000));
    await first.db.putWatch("w", { fleet: "vans", layer: "zones" });
    const shuttle = Array.from({ length: 200 }, (_, i) => fix("shuttle", i, i % 2 ? 9 : 10.5));
    await expect(first.db.ingest("vans", shuttle)).rejects.toMatchObject({ code: "too_large" });
    expect(await first.db.ingest("vans", [...shuttle, ...vansThere(0, 50)])).toMatchObject({
      accepted: 50,
      rejected: 200,
      errors: [{ code: "too_large" }],
    });
    expect([kafka.read(dead).length, (await first.db.listWatches())[0].kept]).toEqual([2, 100_000]);
    const eventBytes = first.engine.state.watches.get("w").log.bytes;
    expect(first.engine.memory.byKind().events - eventBytes).toBeGreaterThan(100_000 * 17);
    await first.close();
    const next = await node(group, { ...options, engine: {} });
    await settled([next]);
    expect(await next.db.listFleets()).toMatchObject([{ objects: 50, fixes: 50 }]);
  });

  test("a chore that fails for another reason than an outage is logged", async () => {
    const { engine, logger, db } = await node(newName("g"), { engine: { retainEvents: "2s" } });
    await db.putWatch("w", { fleet: "vans", layer: "zones" });
    Object.defineProperty(engine.state.watches.get("w").log, "lastPlace", { get: () => undefined.missing });
    await eventually(() => expect(logger.lines).toContainEqual(expect.objectContaining({ chore: "remindOfQuiet" })));
  });

  test("a topic and a fleet are paired anew only once the fleet has been dropped", async () => {
    const [group, topic, other] = [newName("g"), await kafka.topic(), await kafka.topic()];
    await kafka.send(topic, [fix("a", 0, 10)]);
    const first = await node(group, { topics: { [topic]: "vans" } });
    await reaches(first.db, 1);
    await first.close();

    const renamed = await node(group, { topics: { [topic]: "trucks" } });
    await eventually(() =>
      expect(renamed.db.query({ type: "fixes", fleet: "vans" })).rejects.toThrow("drop that first"),
    );
    await renamed.db.deleteFleet("vans");
    await kafka.send(topic, [fix("b", 0, 10)]);
    await reaches(renamed.db, 1, "trucks");
    await renamed.close();

    const moved = await node(group, { topics: { [other]: "trucks" } });
    await eventually(() => expect(moved.db.listFleets()).rejects.toThrow("or drop its fleet"));
    await moved.db.deleteFleet("trucks");
    await kafka.send(other, [fix("c", 0, 10), fix("d", 0, 10)]);
    await reaches(moved.db, 2, "trucks");
  });

  test("a node with another token, or another's address, says so", async () => {
    const group = newName("g");
    const first = await node(group, { tokens: ["one"] });
    const problemOf = async ({ url }, token) => (await clusterOf(url, token)).problem;
    const other = await node(group, { tokens: ["two"] });
    await eventually(async () => expect(await problemOf(other, "two")).toContain("the same admin token"));
    await other.close();
    const twin = await node(group, { tokens: ["one"], advertise: first.url });
    await eventually(async () => expect(await problemOf(twin, "one")).toContain("check its --advertise"));
  });

  test("a node reads a compacted catalog, and goes on after the broker restarts", async () => {
    const group = newName("g");
    const config = {
      "cleanup.policy": "compact",
      "segment.ms": "100",
      "min.cleanable.dirty.ratio": "0",
      "delete.retention.ms": "100",
    };
    const catalog = await kafka.topic({ name: `${group}.cluster.catalog`, config });
    const first = await node(group);
    let west = 0;
    await eventually(async () => {
      await first.db.putFeatures("zones", box("moving", ++west / 10, 50, 100, 51));
      expect(west).toBeGreaterThan(20);
      expect(kafka.read(catalog).length).toBeLessThan(west);
    });
    const second = await node(group);
    await settled([first, second]);
    expect(await second.db.getFeatures("zones")).toEqual(await first.db.getFeatures("zones"));

    await second.db.putWatch("w", { fleet: "vans", layer: "zones" });
    await second.db.ingest("vans", fix("a", 0, 99));
    await kafka.broker.kill();
    await eventually(() =>
      expect(first.db.query({ type: "fixes", fleet: "vans" })).rejects.toMatchObject({ code: "unavailable" }),
    );
    const written = second.db.ingest("vans", fix("a", 1, 101));
    await kafka.broker.start();
    await written;
    await settled([first, second]);
    expect(await allEvents(first.db, "w")).toMatchObject([{ type: "enter" }, { type: "leave" }]);
  });
});

test.each([
  ["--cluster", "add --kafka HOST:PORT"],
  ["--cluster --kafka localhost:1", "add --advertise URL"],
  ["--advertise http://127.0.0.1:1", "add --cluster"],
  ["--cluster --kafka localhost:1 --advertise http://0.0.0.0:1", "the other nodes can reach"],
  ["--cluster --kafka localhost:1 --advertise http://127.0.0.1:1 --kafka-topic a=vans,b=vans", "a fleet has one"],
  ["--cluster --kafka localhost:1 --advertise http://127.0.0.1:1 --token read:secret", "admin token"],
])("serve %s is refused", async (flags, remedy) => {
  const { code, stderr } = await wakeline(["serve", "--ephemeral", "--port", "0", ...flags.split(" ")]);
  expect([code, stderr]).toEqual([1, expect.stringContaining(remedy)]);
});
