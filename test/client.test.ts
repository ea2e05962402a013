import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { freePort } from "../scripts/kafka/broker.js";
import { connect, WakelineError } from "../src/client/index.js";
import { faultyLink } from "./support/faulty-link.js";
import { client, eventually, fix, rawSocket, served, square, T0, take } from "./support/harness.js";

const allFixes = { type: "fixes", fleet: "vans" };

test("a resent batch is stored once, even one that had no times", async () => {
  const server = await served();
  const link = await faultyLink(server.url);
  const db = await client(link.url);
  link.swallows = true;
  const [writing, putting] = [db.ingest("vans", { id: "a", lon: 1, lat: 1 }), db.putFeatures("zones", square)];
  await eventually(async () => expect(await server.db.listLayers()).toHaveLength(1));
  link.swallows = false;
  link.cut();
  await expect(putting).rejects.toMatchObject({ code: "unavailable", retryable: true });
  expect(await writing).toMatchObject({ accepted: 0, duplicates: 1, stamped: 1 });
  expect((await db.query(allFixes)).rows).toHaveLength(1);
});

test("a time that only the server's rules for names find is not stamped over", async () => {
  const { db } = await served();
  await db.ingest(
    "vans",
    ["position.timestamp", "GPS time (UTC)"].map((id) => ({ id, [id]: T0, lon: 1, lat: 1 })),
  );
  expect((await db.query(allFixes)).rows.map(({ t }) => t)).toEqual([T0, T0]);
});

test("a dead link is noticed by heartbeat, and a subscription resumes from its cursor", async () => {
  const server = await served();
  await server.db.putFeatures("zones", square);
  await server.db.putWatch("w", { fleet: "vans", layer: "zones" });
  const [link, statuses] = [await faultyLink(server.url), []];
  const db = await client(link.url, { heartbeatMs: 200, onStatus: (status) => statuses.push(status) });
  const subscription = db.subscribe("w");
  await subscription.ready;
  link.swallows = true;
  await server.db.ingest("vans", [fix("a", 0, 10.5), fix("a", 1, 9.5)]);
  await eventually(() => expect(statuses).toContain("reconnecting"));
  link.swallows = false;
  await server.db.ingest("vans", fix("a", 2, 10.5));
  expect((await take(subscription, 3)).map(({ t }) => t - T0)).toEqual([0, 1000, 2000]);
});

test("an interrupted stream throws, a query is asked again, and a stream that is left frees the server", async () => {
  const server = await served();
  await server.db.ingest(
    "vans",
    Array.from({ length: 100_000 }, (_, i) => fix(`v${i % 10}`, i, 10)),
  );
  const link = await faultyLink(server.url);
  const db = await client(link.url);
  const rows = db.stream(allFixes);
  await rows.next();
  const asked = db.query(allFixes);
  link.cut();
  await expect(take(rows, Infinity)).rejects.toMatchObject({ code: "unavailable" });
  expect((await asked).rows).toHaveLength(100_000);
  await take(db.stream(allFixes), 1);
  await eventually(() => expect(server.engine.manager.inFlight).toBe(0));
});

test("binary columns and JSON store the same, and a Date from 1969 keeps its meaning", async () => {
  const { db } = await served();
  const fixes = Array.from({ length: 64 }, (_, i) => ({
    id: i % 3,
    t: new Date(-1e9 + i),
    lon: i === 5 ? 200 : 10.123_456_789,
    lat: 50,
    speed: i % 2 ? i / 3 : undefined,
  }));
  const answer = await db.ingest("binary", fixes);
  for (let at = 0; at < 64; at += 8) await db.ingest("json", fixes.slice(at, at + 8));
  const [binary, json] = await Promise.all(
    ["binary", "json"].map(async (fleet) => (await db.query({ type: "fixes", fleet, to: new Date(0) })).rows),
  );
  expect(answer).toMatchObject({ accepted: 63, errors: [{ index: 5 }] });
  expect([binary, binary[0]]).toEqual([json, { id: "0", t: -1e9, lon: 10.123_456_8, lat: 50 }]);
});

test("a signal, or closing, ends a subscription quietly; errors are one class", async () => {
  const { db, url, engine } = await served();
  await db.putWatch("w", { fleet: "vans", layer: "zones" });
  const [stop, other] = [new AbortController(), await connect([`127.0.0.1:${await freePort()}`, url])];
  const following = [take(db.subscribe("w", { signal: stop.signal }), 1), take(other.subscribe("w"), 1)];
  await eventually(() => expect(engine.feeds.count).toBe(2));
  stop.abort();
  await other.close();
  expect(await Promise.all(following)).toEqual([[], []]);
  await eventually(() => expect(engine.feeds.count).toBe(0));
  for (const failing of [
    () => take(db.subscribe("none"), 1),
    () => other.listFleets(),
    async () => connect(`127.0.0.1:${await freePort()}`),
  ])
    await expect(failing()).rejects.toBeInstanceOf(WakelineError);
});

test("a large frame gets the time that a slow link needs, before the link counts as dead", async () => {
  const server = await served();
  const [link, statuses] = [await faultyLink(server.url), []];
  const db = await client(link.url, { heartbeatMs: 500, onStatus: (status) => statuses.push(status) });
  link.swallows = true;
  db.ingest(
    "vans",
    Array.from({ length: 50_000 }, (_, i) => fix("a", i, 10)),
  ).catch(() => {});
  await sleep(3000);
  expect(statuses).toEqual(["connected"]);
});

test("a link that is too slow for a frame to pass within the heartbeat stays up, in either direction", async () => {
  const server = await served();
  const [link, statuses] = [await faultyLink(server.url), []];
  const db = await client(link.url, { heartbeatMs: 300, onStatus: (status) => statuses.push(status) });
  const zone = { ...square, properties: { note: "x".repeat(20_000) } };
  link.bytesPerTick = 150;
  await db.putFeatures("zones", zone);
  expect((await db.getFeatures("zones")).features).toEqual([zone]);
  expect(statuses).toEqual(["connected"]);
});

test("a browser, which sees only whole frames, is told of a large one before it", async () => {
  const server = await served();
  await server.db.putFeatures("zones", { ...square, properties: { note: "x".repeat(100_000) } });
  for (const [search, coming] of [
    ["?progress", [expect.closeTo(100_000, -3)]],
    ["", []],
  ]) {
    const { ask, frames } = await rawSocket(server.url, {}, search);
    await ask({ id: 1, op: "getFeatures", layer: "zones" });
    expect(frames.flatMap((frame) => frame.coming ?? [])).toEqual(coming);
  }
});

test("onStatus hears why an ingest is being retried", async () => {
  const { server, engine, url } = await served();
  const causes = [];
  const db = await client(url, { onStatus: (_status, cause) => cause && causes.push(cause) });
  engine.write = () => Promise.reject(new WakelineError("unavailable", "the topic is missing"));
  db.ingest("vans", fix("a", 0, 10)).catch(() => {});
  await eventually(() => expect(causes[0]).toMatchObject({ code: "unavailable", message: "the topic is missing" }));
  await server.close();
  await eventually(() => expect(causes.at(-1).message).toContain("ECONNREFUSED"));
});
