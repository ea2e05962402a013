import { cpSync, existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { open } from "../../src/index.js";
import {
  allEvents,
  client,
  embedded,
  fix,
  served,
  serveProcess,
  square,
  T0,
  temporaryDirectory,
  wakeline,
  withoutCursors,
} from "../support/harness.js";
import { root } from "../support/needs.js";
import { World } from "../support/worlds.js";

const watch = { fleet: "vans", layer: "depots" };
const bytesIn = (directory) => Buffer.concat(readdirSync(directory).map((name) => readFileSync(join(directory, name))));

async function withVanInside(db) {
  await db.putFeatures("depots", square);
  await db.putWatch("arrivals", watch);
  await db.ingest("vans", [fix("van", 0, 9.5), fix("van", 1, 10.5)]);
  return (await db.getEvents("arrivals")).cursor;
}

test("a restart fires no false enter, and a cursor reads on", async () => {
  const data = temporaryDirectory();
  const first = await open({ data });
  const cursor = await withVanInside(first);
  await first.close();
  const { db } = await embedded({ data });
  await db.ingest("vans", [fix("van", 2, 10.6), fix("van", 3, 11.5)]);
  expect((await db.getEvents("arrivals", { after: cursor })).events).toMatchObject([
    { type: "leave", t: T0 + 3000, since: T0 + 1000 },
  ]);
});

test("a data directory of format 1 opens whole: a snapshot, and a log after it", async () => {
  const data = temporaryDirectory();
  cpSync(join(root, "test/fixtures/format-1/data"), data, { recursive: true });
  const { queries, answers, events, features, bookmarks } = JSON.parse(
    readFileSync(join(root, "test/fixtures/format-1/contents.json")),
  );
  const { db, engine } = await embedded({ data, retainEvents: "100000d" });
  for (const [i, query] of queries.entries()) expect((await db.query(query)).rows).toEqual(answers[i]);
  expect(await allEvents(db, "arrivals")).toEqual(events);
  expect(await db.getFeatures("depots")).toEqual(features);
  expect(Object.fromEntries(engine.state.bookmarks)).toEqual(bookmarks);
  await db.ingest("vans", fix("parked", 900, 12));
  expect((await db.getEvents("arrivals", { after: events.at(-1).cursor })).events).toMatchObject([
    { type: "leave", id: "parked" },
    { type: "cross" },
  ]);
});

test("the slices of format 1 are packed in the background, and are whole before and after that is stored", async () => {
  const data = temporaryDirectory();
  cpSync(join(root, "test/fixtures/format-1/data"), data, { recursive: true });
  const { queries, answers } = JSON.parse(readFileSync(join(root, "test/fixtures/format-1/contents.json")));
  const { engine } = await embedded({ data, retainEvents: "100000d" });
  const copies = [];
  for (const step of [() => engine.compact(), () => engine.snapshot()]) {
    await step();
    copies.push(temporaryDirectory());
    cpSync(data, copies.at(-1), { recursive: true, filter: (path) => !path.endsWith("lock") });
  }
  for (const copy of copies) {
    const opened = await embedded({ data: copy, retainEvents: "100000d" });
    if (copy === copies[1]) expect(opened.engine.state.fleet("vans").slices[0].isPacked).toBe(true);
    for (const [i, query] of queries.entries()) expect((await opened.db.query(query)).rows).toEqual(answers[i]);
  }
});

test("a log of format 1 with no snapshot, and with refused commands in it, replays to the same events and cursors", async () => {
  const [data, fixture] = [temporaryDirectory(), join(root, "test/fixtures/format-1/log-alone")];
  cpSync(join(fixture, "data"), data, { recursive: true });
  const { events, fixes } = JSON.parse(readFileSync(join(fixture, "contents.json")));
  for (const _format of [1, 2]) {
    const { db } = await embedded({ data, retainEvents: "100000d" });
    expect((await db.query({ type: "fixes", fleet: "vans" })).rows).toEqual(fixes);
    expect({ step: await allEvents(db, "step"), linear: await allEvents(db, "linear") }).toEqual(events);
    await db.close();
  }
});

test("format 1 opens where a long list of ids is stored as lines", async () => {
  const data = temporaryDirectory();
  cpSync(join(root, "test/fixtures/format-1/many-ids"), data, { recursive: true });
  const { db } = await embedded({ data });
  expect((await db.query({ type: "fixes", fleet: "vans" })).rows).toEqual(
    Array.from({ length: 40 }, (_, i) => [0, 1].map((seconds) => fix(`van-${i + 10}`, seconds, i + 1))).flat(),
  );
});

test("a newer format, and a missing file, are refused by name", async () => {
  const data = temporaryDirectory();
  await open({ data }).then(async (db) => withVanInside(db).then(() => db.close()));
  const [blob, snapshot] = ["blob", "snapshot"].map((kind) =>
    join(
      data,
      readdirSync(data).find((name) => name.startsWith(kind)),
    ),
  );
  rmSync(blob);
  await expect(open({ data })).rejects.toThrow(`${blob} is damaged at byte 0: the file is missing`);
  writeFileSync(snapshot, readFileSync(snapshot).fill(3, 12, 13));
  const { code, stderr } = await wakeline(["serve", "--port", "0", "--data", data]);
  expect([code, stderr]).toEqual([1, expect.stringMatching(/version 3 .* upgrade Wakeline\n$/)]);
});

test("a snapshot writes a sealed slice once, and keeps the log short", async () => {
  const data = temporaryDirectory();
  const { db, engine } = await embedded({ data }, { tickMs: 1e9 });
  await db.ingest("vans", new World(1).tracks(20, 100));
  await engine.snapshot();
  const written = () => statSync(join(data, "blob-000000000001")).mtimeMs;
  const firstWritten = written();
  await db.ingest("vans", fix("late", 0, 1));
  await engine.snapshot();
  expect(written()).toBe(firstWritten);
  expect(readdirSync(data).sort()).toEqual([
    "blob-000000000001",
    "blob-000000000002",
    "lock",
    "log-000000000003",
    "reserve",
    "snapshot-000000000003",
  ]);
});

test("erasing takes effect at once, and reaches the disk with the next snapshot", async () => {
  const data = temporaryDirectory();
  const { db, engine } = await embedded({ data });
  await withVanInside(db);
  await db.ingest("vans", fix("secret-van", 0, 10.5432109, 50.5, { props: { driver: "secret-name" } }));
  await db.ingest("dropped", fix("secret-ship", 0, 10.5));
  await engine.snapshot();
  const traces = () =>
    ["secret", Buffer.from(Int32Array.of(105_432_109).buffer)].map((trace) => bytesIn(data).includes(trace));
  expect(traces()).toEqual([true, true]);
  await db.deleteObject("vans", "secret-van");
  await db.deleteFleet("dropped");
  expect((await db.query({ type: "objects", fleet: "vans" })).rows).toEqual([{ id: "van" }]);
  expect(await allEvents(db, "arrivals")).toMatchObject([{ id: "van" }]);
  await engine.snapshot();
  expect(traces()).toEqual([false, false]);
});

test("expiry goes through the log, so a replay gives the same events whatever the clock then says", async () => {
  const [data, copy] = [temporaryDirectory(), temporaryDirectory()];
  let now = T0;
  const { db, engine } = await embedded({ data, retain: "1h" }, { now: () => now, tickMs: 1e9 });
  await withVanInside(db);
  now += 2 * 3_600_000;
  await engine.expire();
  const events = await allEvents(db, "arrivals");
  expect(events.at(-1)).toMatchObject({ type: "leave", reason: "expired", id: "van", since: T0 + 1000 });
  expect(await db.listFleets()).toEqual([{ name: "vans", objects: 0, fixes: 0 }]);
  await expect(db.ingest("vans", fix("van", 5, 10))).rejects.toThrow("--retain");
  cpSync(data, copy, { recursive: true });
  const replayed = await embedded({ data: copy }, { now: () => T0 });
  expect(await allEvents(replayed.db, "arrivals")).toEqual(events);
  expect(await replayed.db.ingest("vans", fix("van", 1, 10))).toMatchObject({ accepted: 1 });
});

test("a backup of a running server restores, and knows cursors from after it for what they are", async () => {
  const { db, url } = await served({ engine: { data: temporaryDirectory() } });
  const [cursor, copy] = [await withVanInside(db), join(temporaryDirectory(), "copy")];
  const closed = await served({ tokens: ["secret"] });
  expect([(await wakeline(["backup", copy, "--url", closed.url])).code, existsSync(copy)]).toEqual([1, false]);
  expect(await wakeline(["backup", copy, "--url", url])).toMatchObject({ code: 0 });
  expect(await wakeline(["backup", copy, "--url", url])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("not empty"),
  });
  await db.ingest("vans", fix("van", 2, 11.5));
  const later = (await db.getEvents("arrivals")).cursor;

  const restored = await embedded({ data: copy });
  await restored.db.ingest("vans", [fix("van", 5, 11.5), fix("van", 6, 10.5)]);
  expect((await restored.db.getEvents("arrivals", { after: cursor })).events).toMatchObject([
    { t: T0 + 5000 },
    { t: T0 + 6000 },
  ]);
  await expect(restored.db.getEvents("arrivals", { after: later })).rejects.toMatchObject({ code: "cursor_expired" });
});

test("a second server on a directory is refused, and SIGTERM drains and exits 0", async () => {
  const data = temporaryDirectory();
  const server = await serveProcess(["--data", data]);
  expect(await wakeline(["serve", "--port", "0", "--data", data])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("in use by another"),
  });
  await withVanInside(await client(server.url));
  expect(await server.kill("SIGTERM")).toBe(0);
  expect(await (await embedded({ data })).db.listFleets()).toMatchObject([{ fixes: 2 }]);
});

test("a server killed 20 times under load has every fix once, and the events of an undisturbed run", async () => {
  const [world, data] = [new World(8), temporaryDirectory()];
  const features = { type: "FeatureCollection", features: world.fences(6) };
  const fixes = world.tracks(20, 600, 3000).sort((a, b) => a.t - b.t);
  let server = await serveProcess(["--data", data]);
  const [db, calm] = [await client(server.url), (await embedded()).db];
  for (const each of [db, calm])
    await each
      .putFeatures("depots", features)
      .then(() => each.putWatch("arrivals", { ...watch, events: ["enter", "leave", "cross"] }));
  const [subscription, heard, writes] = [db.subscribe("arrivals"), [], []];
  await subscription.ready;
  const listening = (async () => {
    for await (const event of subscription) if (heard.push(event) && event.id === "last") return;
  })();

  const size = Math.ceil(fixes.length / 200);
  for (let kill = 0; kill < 20; kill++) {
    const batches = world.times(10, (i) => fixes.slice((kill * 10 + i) * size, (kill * 10 + i + 1) * size));
    const sent = batches.map((batch) => db.ingest("vans", batch));
    for (const batch of batches) await calm.ingest("vans", batch);
    writes.push(...sent);
    await sent[world.int(4)];
    writes.push(...batches.slice(4).map((batch) => db.ingest("vans", batch)));
    await server.kill();
    server = await serveProcess(["--data", data], { port: server.port });
  }
  await Promise.all(writes);
  for (const each of [db, calm])
    await each
      .putFeatures("depots", {
        ...square,
        id: "end",
        geometry: { type: "Point", coordinates: [1, 1] },
        properties: { radius: 10 },
      })
      .then(() => each.ingest("vans", fix("last", 0, 1, 1)));
  await listening;
  const everything = { type: "fixes", fleet: "vans" };
  expect((await db.query(everything)).rows).toEqual((await calm.query(everything)).rows);
  expect(withoutCursors(heard)).toEqual(withoutCursors(await allEvents(calm, "arrivals")));
  expect(heard.length).toBeGreaterThan(500);
}, 240_000);
