import { once } from "node:events";
import { connect, createServer } from "node:net";
import { describe, expect, onTestFinished, test } from "vitest";
import {
  allEvents,
  client,
  eventually,
  fix,
  served,
  serveProcess,
  T0,
  temporaryDirectory,
  temporaryFile,
  wakeline,
} from "../support/harness.js";
import { fixCount, reaches } from "../support/kafka.js";
import { LOGIN, mosquitto } from "../support/mosquitto.js";
import { lacks } from "../support/needs.js";
import { eventMaker } from "../support/receiver.js";

const messages = (first, count, more) =>
  Array.from({ length: count }, (_, i) => [
    `gps/v${(first + i) % 10}`,
    { ...fix("", first + i, 10.5, 50.5, more?.(i)), id: undefined },
  ]);

async function reading(url, flags = ["--ephemeral"], options = {}) {
  const server = await serveProcess(["--mqtt", url, "--mqtt-topic", "gps/+=vans", ...flags], options);
  const says = (matcher) => eventually(async () => expect((await server.status()).mqtt).toMatchObject(matcher));
  return Object.assign(server, { says, db: await client(server.url) });
}

describe.skipIf(lacks("mosquitto", "openssl"))("MQTT", () => {
  test("it reads the records that Kafka may have, and OwnTracks as its HTTP route does", async () => {
    const broker = await mosquitto();
    await broker.publish([["gps/old", { lon: 1, lat: 2 }, { retain: true }]]);
    const server = await reading(broker.url, ["--ephemeral", "--mqtt-topic", "owntracks/#=phones"]);
    await server.says({ state: "consuming" });
    const location = { _type: "location", tst: T0 / 1000, lon: 8, lat: 47, vel: 36, acc: 5, tid: "ab" };
    await broker.publish([
      ["gps/a", { timestamp: T0, longitude: 1, latitude: 2, load: 3 }],
      ["gps/x", [fix("b", 0, 3), fix("b", 1, 4)]],
      ["gps/x", `${JSON.stringify(fix("c", 0, 5))}\n${JSON.stringify(fix("c", 1, 6))}`],
      ["gps/d", { lon: 7, lat: 8 }, { qos: 0 }],
      ["gps/e", "not a fix"],
      ["gps/e", ""],
      ["owntracks/ann/phone", location],
      ["owntracks/ann/phone", { _type: "lwt", tst: 1 }],
    ]);
    await server.says({ messages: { read: 9, bad: 2, ignored: 2 } });
    expect((await server.db.query({ type: "fixes", fleet: "vans" })).rows).toMatchObject([
      { id: "a", t: T0, lon: 1, lat: 2, props: { load: 3 } },
      ...["b", "b", "c", "c", "d"].map((id) => ({ id })),
    ]);
    await fetch(`${server.url}/v1/fleets/posted/owntracks?u=ann&d=phone`, {
      method: "POST",
      body: JSON.stringify(location),
    });
    const [read, posted] = await Promise.all(
      ["phones", "posted"].map((fleet) => server.db.query({ type: "fixes", fleet })),
    );
    expect([read.rows, read.rows[0]]).toEqual([posted.rows, expect.objectContaining({ id: "ann/phone", speed: 10 })]);
  });

  test("fixes without a time are all kept, in order, however close together they come", async () => {
    const broker = await mosquitto();
    const server = await reading(broker.url);
    await server.says({ state: "consuming" });
    const places = Array.from({ length: 200 }, (_, i) => ({ lon: 1 + i / 8, lat: 2 }));
    await broker.publish([["gps/x", { _type: { toString: 1 } }], ...places.map((place) => ["gps/x", place])]);
    await server.says({ messages: { read: 201, bad: 1 } });
    expect((await server.db.query({ type: "fixes", fleet: "vans" })).rows).toMatchObject(places);
  });

  test("a login with a broken percent escape is refused", async () => {
    const url = "mqtt://u%:41x@127.0.0.1:1/t";
    const { code, stderr } = await wakeline(["serve", "--ephemeral", "--mqtt", url, "--mqtt-topic", "a=b"]);
    expect([code, stderr]).toEqual([1, expect.stringContaining("%25")]);
    const { db } = await served();
    await eventMaker(db);
    await expect(db.putSink("s", { watch: "w", url })).rejects.toThrow("%25");
  });

  test("nothing is lost or late when either side restarts", async () => {
    const [broker, flags] = [await mosquitto(), ["--data", temporaryDirectory()]];
    let server = await reading(broker.url, flags);
    await server.says({ state: "consuming" });
    for (let round = 0; round < 3; round++) {
      const publishing = broker.publish(messages(round * 4000, 3000));
      await eventually(async () => expect(await fixCount(server.db)).toBeGreaterThan(round * 4000));
      await server.kill();
      await publishing;
      await broker.publish(messages(round * 4000 + 3000, 1000));
      server = await reading(broker.url, flags);
    }
    await broker.stop();
    await server.says({ state: "connecting", problem: expect.stringContaining("the MQTT broker") });
    await broker.start();
    await broker.publish(messages(12_000, 100));
    await reaches(server.db, 12_100);
    expect(await (await fetch(`${server.url}/metrics`)).text()).toContain('wakeline_fixes_total{outcome="late"} 0');
  });

  test("at --max-memory it pauses, and acknowledges nothing that it has not stored", async () => {
    const [broker, data] = [await mosquitto(), ["--data", temporaryDirectory()]];
    const full = await reading(broker.url, [...data, "--max-memory", "1MB"]);
    await full.says({ state: "consuming" });
    await full.db.ingest(
      "filler",
      Array.from({ length: 20_000 }, (_, i) => fix(`f${i}`, 0, 1)),
    );
    await broker.publish(messages(0, 500));
    await full.says({ state: "paused", problem: expect.stringContaining("--max-memory") });
    expect(await fixCount(full.db)).toBe(0);
    await full.kill();
    const next = await reading(broker.url, [...data, "--max-memory", "1MB"]);
    await next.says({ state: "paused" });
    await next.db.deleteFleet("filler");
    await reaches(next.db, 500);
    await next.says({ state: "consuming" });
  });

  test("a sink sends each event to its topic, also across a restart of the broker", async () => {
    const [broker, { db }] = [await mosquitto(), await served()];
    const [heard, cause] = [await broker.listen("out/#"), await eventMaker(db)];
    await db.putSink("s", { watch: "w", url: `${broker.url}/out/{watch}/{id}/{type}` });
    await db.ingest("vans", fix("a/+#", 0, 10.5));
    await cause(250);
    await eventually(() => expect(heard).toHaveLength(251));
    await broker.stop();
    await cause(50);
    await eventually(async () => expect(await db.listSinks()).toMatchObject([{ state: "retrying", lag: 50 }]));
    await broker.start();
    const once = () => [...new Map(heard.map((one) => [one.cursor, one])).values()];
    await eventually(() => expect(once()).toHaveLength(301));
    const topicOf = ({ id, type }) => `out/w/${encodeURIComponent(id)}/${type}`;
    expect(once()).toEqual(
      (await allEvents(db, "w")).map((event) => ({ topic: topicOf(event), watch: "w", ...event })),
    );
  });

  test("both ways use TLS and passwords, and a refusal is reported and loses nothing", async () => {
    const broker = await mosquitto({ acl: "topic readwrite gps/#\ntopic readwrite out/#" });
    const login = (password) => [
      "--ephemeral",
      "--mqtt-username",
      LOGIN.username,
      "--mqtt-password-file",
      temporaryFile("p", `${password}\n`),
    ];
    await (await reading(broker.url, login(LOGIN.password))).says({ problem: expect.stringMatching(/self.signed/) });
    await (await reading(broker.url, [...login("wrong"), "--mqtt-ca", broker.ca])).says({
      problem: expect.stringMatching(/not authorized/i),
    });
    const server = await reading(broker.url, login(LOGIN.password), { env: { NODE_EXTRA_CA_CERTS: broker.ca } });
    const [{ db }, heard] = [server, await broker.listen("out/#")];
    await server.says({ state: "consuming" });
    await eventMaker(db);
    const url = broker.url.replace("//", `//${LOGIN.username}:${encodeURIComponent(LOGIN.password)}@`);
    await db.putSink("s", { watch: "w", url: `${url}/denied/{id}` });
    await broker.publish(messages(0, 3));
    const refused = { lag: 3, url: `${broker.url}/denied/{id}`, lastError: expect.stringMatching(/not authorized/i) };
    await eventually(async () => expect(await db.listSinks()).toMatchObject([refused]));
    await db.putSink("s", { watch: "w", url: `${url}/out/{id}` });
    await eventually(() => expect(heard.map(({ topic }) => topic)).toEqual(["out/v0", "out/v1", "out/v2"]));
    expect(server.stderr).not.toMatch(/p(@|%40)ss/);
  });

  test("a broker that speaks only 3.1.1 serves too", async () => {
    const broker = await mosquitto();
    const older = createServer(async (socket) => {
      const [first] = await once(
        socket.on("error", () => {}),
        "data",
      );
      if (first[first.indexOf("MQTT") + 4] === 5) return void socket.end(Uint8Array.of(0x20, 2, 0, 1));
      const upstream = connect(broker.port, "127.0.0.1").on("error", () => {});
      upstream.write(first);
      socket.pipe(upstream).pipe(socket);
    });
    await once(older.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void older.close());
    const server = await reading(`mqtt://127.0.0.1:${older.address().port}`);
    await server.says({ state: "consuming" });
    await broker.publish(messages(0, 200));
    await reaches(server.db, 200);
  });
});
