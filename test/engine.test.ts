import { expect, onTestFinished, test } from "vitest";
import { Pool } from "../src/engine/workers/pool.js";
import { Simulator } from "../src/simulator/simulator.js";
import { box, collection, embedded, eventually, feature, fix, T0 } from "./support/harness.js";

async function withVans(objects, steps, options, internals) {
  const open = await embedded(options, internals);
  const simulator = new Simulator(objects, 1);
  for (let step = 0; step < steps; step++) {
    simulator.advance(10);
    await open.db.ingest("vans", simulator.fixes(T0 + step * 10_000));
  }
  return open;
}

const vans = { fleet: "vans" };
const endless = {
  type: "join",
  left: vans,
  right: vans,
  space: { near: 2e6 },
  summarize: [{ fn: "mean", field: "speed" }],
};

test("limit, count and explain work on every query, and workers do not change the rows", async () => {
  const [one, three] = [await withVans(300, 250), await withVans(300, 250, { workers: 3 })];
  for (const { db } of [one, three])
    await db.putFeatures(
      "zones",
      collection([box("houston", -95.5, 29.6, -95.3, 29.8), box("dallas", -96.9, 32.7, -96.7, 32.9)]),
    );
  const pairs = { left: { ...vans, as: "positions" }, right: vans };
  const queries = [
    ...["visits", "enters"].map((type) => ({ type, ...vans, layer: "zones" })),
    ...["objects", "positions", "trips"].map((type) => ({ type, ...vans })),
    { type: "fixes", ...vans, area: [-96, 29, -95, 30] },
    { type: "stays", ...vans, radius: 5000 },
    { type: "knn", ...pairs, k: 2, maxTimeApart: "1m" },
    { type: "closestApproach", left: vans, right: vans, k: 2 },
    {
      type: "join",
      left: { layer: "zones" },
      right: vans,
      space: "contains",
      summarize: [{ fn: "var", field: "speed" }],
    },
  ];
  for (const query of queries) {
    const { rows } = await one.db.query(query);
    expect((await three.db.query(query)).rows).toEqual(rows);
    expect(await one.db.query({ ...query, limit: 1 })).toMatchObject({
      rows: rows.slice(0, 1),
      stats: { rows: 1, truncated: true },
    });
    expect((await one.db.query({ ...query, limit: rows.length })).stats.truncated).toBe(false);
    expect(await one.db.query({ ...query, count: true, explain: true })).toMatchObject({
      rows: [],
      stats: { rows: rows.length, plan: { strategy: expect.any(String), tasks: expect.any(Number) } },
    });
  }
});

test.each([
  ["the directories of runs", false],
  ["with a young slice that has none, directories still", true],
])("%s pass over objects that never come near", async (_, hasYoungSlice) => {
  const { db, engine } = await withVans(500, 200, {}, { directoryFixes: 1, headFixes: 10_000 });
  await engine.compact();
  if (hasYoungSlice) await db.ingest("vans", new Simulator(500, 1).fixes(T0 + 200 * 10_000));
  await db.putFeatures("zones", box("lubbock", -102, 33.5, -101.7, 33.7));
  for (const query of [
    { type: "visits", layer: "zones" },
    { type: "objects", area: [-102, 33.5, -101.7, 33.7] },
  ]) {
    const { stats } = await db.query({ ...query, ...vans, explain: true });
    expect(stats.rows).toBeGreaterThan(0);
    expect(stats.plan.objectsPruned).toBeGreaterThan(400);
  }
});

test("writes that outrun merging wait for it, and then go on", async () => {
  const { db, engine } = await embedded({}, { headFixes: 100, unmergedBytes: 50_000 });
  const { pool } = engine.compactor;
  const run = pool.run.bind(pool);
  let release = () => {};
  const released = new Promise((resolve) => (release = resolve));
  pool.run = (...args) => released.then(() => run(...args));

  const simulator = new Simulator(100, 1);
  let step = 0;
  const write = () => db.ingest("vans", simulator.fixes(T0 + 10_000 * step++));
  while (!engine.compactor.isBehind && step < 200) await write();
  expect(engine.compactor.isBehind).toBe(true);
  const held = write();
  expect(await db.query({ type: "fixes", ...vans, count: true })).toMatchObject({ stats: { rows: 100 * (step - 1) } });
  release();
  expect(await held).toMatchObject({ accepted: 100 });
  expect(engine.compactor.isBehind).toBe(false);
});

test("a merge, which holds its fixes twice, takes at most an eighth of --max-memory", async () => {
  const { engine } = await withVans(100, 1000, { maxMemory: 2_400_000 }, { headFixes: 1000 });
  await engine.compact();
  const largest = Math.max(...engine.state.fleet("vans").slices.map(({ count }) => count));
  expect(largest).toBeGreaterThan(10_000);
  expect(largest * 12).toBeLessThanOrEqual(300_000);
});

test("a timeout or a cancellation frees the pool, and a short query does not wait for a long one", async () => {
  const { db, engine } = await withVans(1000, 200);
  await expect(db.query({ ...endless, timeout: 300 })).rejects.toMatchObject({ code: "timeout" });
  const stop = new AbortController();
  const long = db.query({ type: "knn", left: vans, right: vans, k: 5000, count: true }, { signal: stop.signal });
  long.catch(() => {});
  await eventually(() => expect(engine.pool.waitingTasks).toBeGreaterThan(0));
  expect((await db.query({ type: "positions", ...vans, count: true })).stats.rows).toBe(1000);
  stop.abort();
  await expect(long).rejects.toMatchObject({ code: "cancelled" });
  await eventually(() =>
    expect([engine.pool.busyWorkers, engine.manager.inFlight, engine.memory.queryBytes]).toEqual([0, 0, 0]),
  );
});

test("a worker that dies fails its query, and is replaced", async () => {
  const script =
    'import { parentPort as port } from "node:worker_threads"; port.on("message", ({ kind, input }) => kind === "run" && (input === "die" ? process.exit(3) : port.postMessage({ output: input })));';
  const pool = new Pool(1, new URL(`data:text/javascript,${encodeURIComponent(script)}`));
  onTestFinished(() => pool.close());
  const echo = (input) => pool.map(() => undefined, null, [input]).next();
  const [doomed, bystander] = [echo("die"), echo("alive")];
  await expect(doomed).rejects.toMatchObject({ code: "internal", message: expect.stringContaining("worker died") });
  expect((await bystander).value).toBe("alive");
});

test("at --max-memory writes are refused and queries go on; one too large fails alone", async () => {
  const { db } = await embedded({ maxMemory: "1MB" });
  const write = (round) =>
    db.ingest(
      "vans",
      Array.from({ length: 20_000 }, (_, i) => fix(`v${i % 2000}`, round * 10 + Math.floor(i / 2000), 10)),
    );
  let round = 0;
  await expect(
    (async () => {
      while (round < 20) await write(round++);
    })(),
  ).rejects.toMatchObject({ code: "memory_full", retryable: true });
  expect((await db.query({ type: "objects", ...vans, count: true })).stats.rows).toBe(2000);
  await db.deleteFleet("vans");
  await db.ingest(
    "vans",
    Array.from({ length: 6000 }, (_, i) => fix(`v${i}`, 0, 10)),
  );
  await expect(db.query({ type: "closestApproach", left: vans, right: vans, k: 6000 })).rejects.toMatchObject({
    code: "too_large",
  });
  expect((await db.query({ type: "objects", ...vans, count: true })).stats.rows).toBe(6000);
});

test("under steady ingest with retention, memory levels off though idle workers saw the slices", async () => {
  let now = T0;
  const { db, engine } = await embedded({ retain: "100s", workers: 2 }, { now: () => now, tickMs: 1e9 });
  const used = [];
  for (let round = 0; round < 60; round++) {
    now += 10_000;
    // Objects come and go too. Each round is 10 MB, nearly all of it in shared memory.
    await db.ingest(
      "vans",
      Array.from({ length: 1000 }, (_, i) => ({
        id: `${round}-${i}`,
        t: now,
        lon: 10,
        lat: 50,
        props: { note: String(i).padEnd(10_000) },
      })),
    );
    await db.query({ type: "objects", ...vans, count: true });
    await engine.expire();
    used.push(process.memoryUsage.rss() / 2 ** 20);
  }
  expect(await db.listFleets()).toMatchObject([{ objects: 11_000, fixes: 11_000 }]);
  expect(engine.state.fleet("vans").ids.span).toBeLessThanOrEqual(12_000);
  // The last 30 rounds wrote 300 MB.
  expect(Math.min(...used.slice(50)) - Math.min(...used.slice(20, 30))).toBeLessThan(100);
});

test("indexes of sealed slices outlast new fixes, and never show an erased object", async () => {
  const { db } = await withVans(50, 20, {}, { tickMs: 1e9 });
  const left = { geojson: collection([feature("here", "Point", [-95.37, 29.76])]) };
  const nearest = async (right) => db.query({ type: "knn", left, right, k: 1, explain: true });
  const [{ rightId }] = (await nearest(vans)).rows;
  await db.ingest("vans", fix("new", 0, 1));
  await db.deleteObject("vans", rightId);
  const { rows, stats } = await nearest(vans);
  expect(rows[0].rightId).not.toBe(rightId);
  expect(stats.plan.indexesReused).toBe(2);
});

test("a depot of 200,000 fixes at one spot is summed up, and searched, without going through its pairs", async () => {
  const { db } = await embedded();
  await db.ingest(
    "vans",
    Array.from({ length: 200_000 }, (_, i) => fix(`v${i % 100}`, i, 10, 50, { speed: 1e6 + (i % 2) })),
  );
  const summarize = [{ fn: "count" }, { fn: "var", field: "speed" }];
  const both = { left: vans, right: vans, timeout: "100s" };
  for (const [more, count] of [
    [{ excludeSelf: true }, 198_000],
    [{ time: { near: "10h" } }, 36_001],
  ]) {
    const { rows } = await db.query({ type: "join", ...both, space: { near: 20 }, ...more, summarize });
    expect([rows.length, rows[0]]).toMatchObject([200_000, { count, var_speed: expect.closeTo(0.25, 3) }]);
  }
  expect((await db.query({ type: "knn", ...both, k: 2, excludeSelf: true })).rows.at(-1)).toMatchObject({
    rightId: "v0",
    rightStart: T0 + 100_000,
    distance: 0,
  });
});

test("the planner says what it chose, and falls back when a broadcast proves too large", async () => {
  const { db, engine } = await withVans(300, 60);
  await db.putFeatures("zones", box("texas", -107, 25, -93, 37));
  const planOf = async (query) => (await db.query({ type: "join", ...query, explain: true, count: true })).stats;
  const inTexas = { left: { layer: "zones" }, right: vans, space: "contains" };
  expect(await planOf(inTexas)).toMatchObject({ rows: 18_000, plan: { strategy: "broadcast", index: "polygon grid" } });
  expect((await planOf({ left: vans, right: vans, space: { near: 5 }, time: "equals" })).plan).toMatchObject({
    strategy: "bins",
    tiling: "quadtree",
  });
  for (const [broadcastBytes, why] of [
    [100, "proved too large to broadcast"],
    [10_000, "too large to sort"],
  ]) {
    engine.settings.joinTuning = { broadcastBytes };
    expect(await planOf(inTexas)).toMatchObject({
      rows: 18_000,
      plan: { strategy: "bins", why: expect.stringContaining(why) },
    });
  }
  await expect(planOf({ ...inTexas, summarize: [{ fn: "mean", field: "sped" }] })).rejects.toThrow(
    /"sped".*"speed".*"heading"/,
  );
  await db.putFeatures("zones", box("texas", -107, 25, -93, 37, { validFrom: T0 }));
  await expect(planOf(inTexas)).rejects.toThrow("several versions");
});
