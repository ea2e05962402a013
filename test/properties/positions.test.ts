import { cpSync } from "node:fs";
import { expect, test } from "vitest";
import { Follower } from "../../src/engine/follow.js";
import { Dictionary } from "../../src/indexes/dictionary.js";
import { nextStep } from "../../src/indexes/steps.js";
import { readRecords } from "../../src/ingest/writes.js";
import { collection, embedded, eventually, feature, fix, T0, temporaryDirectory } from "../support/harness.js";
import { mirror } from "../support/mirror.js";
import { areaTest, byText, haversine, passesWhere, tracksOf } from "../support/plain-scan.js";
import { seeds, World } from "../support/worlds.js";

function scanPositions(fixes, { ids, area, where, maxAge, near, k, maxDistance }, now) {
  const isInArea = areaTest(area);
  const rows = [...tracksOf(fixes).values()]
    .map((track) => track.at(-1))
    .filter(
      (one) => (ids?.includes(one.id) ?? true) && isInArea(one) && passesWhere(one, where) && !(one.t < now - maxAge),
    );
  if (!near) return rows;
  return rows
    .map((one) => ({ ...one, distance: Math.round(haversine(near, [one.lon, one.lat]) * 1000) / 1000 }))
    .filter(({ distance }) => !(distance > maxDistance))
    .sort((a, b) => a.distance - b.distance || byText(a.id, b.id))
    .slice(0, k);
}

const randomNearness = (world) => ({
  near: world.chance(0.9) ? world.position() : [world.int(361) - 180, world.pick([-90, 0, 90])],
  ...world.pick([
    { k: 1 + world.int(30) },
    { maxDistance: world.int(3 * world.metresPerStep + 2) },
    { k: 5, maxDistance: 1e5 },
  ]),
});

test.each(seeds(16))(
  "positions and follow match a plain scan through late fixes, erasure, expiry and restarts (seed %i)",
  async (seed) => {
    const [world, data] = [new World(seed), temporaryDirectory()];
    const fixes = world.tracks(300, 12);
    let [now, kept] = [T0 + 20_000, []];
    const start = async () => {
      const open = await embedded(
        { data, retain: 30_000 },
        { ...world.tuning(), headFixes: world.pick([50, 10_000]), now: () => now, tickMs: 1e9 },
      );
      const followed = world.times(3, () => ({
        fleet: "fleet",
        ...world.filters(fixes),
        ...(world.chance(0.4) && { maxAge: 9000 }),
      }));
      return { ...open, mirrors: followed.map((query) => Object.assign(mirror(open.db, query), { query })) };
    };
    let { db, engine, mirrors } = await start();
    // The index begins empty and grows, or else is built from a fleet that is there.
    if (seed % 2)
      await db.putFleet("fleet").then(() => db.query({ type: "positions", fleet: "fleet", near: [0, 0], k: 1 }));
    for (let round = 0; round < 14; round++) {
      const batch = world.times(400, () => world.pick(fixes)).filter(({ t }) => t >= now - 30_000 && t < now + 10_000);
      await db.ingest("fleet", batch);
      kept = [...new Set([...kept, ...batch])];
      for (let i = world.int(4); i > 0; i--) {
        const { id } = world.pick(kept);
        await db.deleteObject("fleet", id);
        kept = kept.filter((one) => one.id !== id);
      }
      if (world.chance(0.3)) await engine.compact();
      now += world.int(9) * 1000;
      await engine.expire();
      kept = kept.filter(({ t }) => t >= now - 30_000);
      if (world.chance(0.1)) ({ db, engine, mirrors } = await db.close().then(start));
      for (let i = 0; i < 4; i++) {
        const query = {
          ...world.filters(fixes),
          ...(world.chance(0.3) && { maxAge: 9000 }),
          ...(world.chance(0.7) && randomNearness(world)),
        };
        const { rows, stats } = await db.query({ type: "positions", fleet: "fleet", explain: true, ...query });
        expect([rows, stats.plan.strategy]).toEqual([scanPositions(kept, query, now), "index of present positions"]);
        if (query.maxAge === undefined)
          expect((await db.query({ type: "positions", fleet: "fleet", at: T0 + 1e6, ...query })).rows).toEqual(rows);
      }
      for (const { query, rows } of mirrors) {
        const expected = scanPositions(kept, query, now);
        await eventually(() => expect(rows()).toEqual(expected), 10_000);
      }
    }
  },
);

test.each(seeds(16))(
  "a few items against present positions give the rows of the general join (seed %i)",
  async (seed) => {
    const world = new World(seed);
    const open = await embedded({}, world.tuning());
    const fixes = world.tracks(200, 4);
    await world.load(open, "fleet", fixes);
    const now = { fleet: "fleet", as: "positions" };
    for (let i = 0; i < 8; i++) {
      const left = world.pick([
        { ...now, ids: world.times(3, () => world.pick(fixes).id) },
        { geojson: collection(world.times(3, (id) => feature(id, "Point", world.position()))) },
        { geojson: collection(world.fences(2)) },
      ]);
      const query = {
        ...world.pick([
          { type: "knn", k: 1 + world.int(8), ...(world.chance(0.4) && { maxTimeApart: 20_000 }) },
          { type: "join", space: world.pick(["intersects", { near: world.metresPerStep }]), keepUnmatched: true },
        ]),
        excludeSelf: world.chance(0.5),
        include: world.some(["props"]),
      };
      const right = { ...now, ...world.filters(fixes) };
      const asOf = (source) => (source.fleet ? { ...source, at: T0 + 1e6 } : source);
      const [quick, general] = [
        await open.db.query({ ...query, left, right }),
        await open.db.query({ ...query, left: asOf(left), right: asOf(right) }),
      ];
      expect(quick.rows).toEqual(general.rows);
    }
  },
);

test("a search that is too large for the index sweeps the fleet or goes to the workers, and is still exact", async () => {
  const { db } = await embedded();
  const fixes = Array.from({ length: 70_000 }, (_, i) =>
    fix(`v${i}`, 0, i % 2 ? 180 : 179.9 + (i % 1000) / 1e4, 89.9, { props: { n: i } }),
  );
  await db.ingest("vans", fixes);
  for (const [query, strategy] of [
    [{ near: [-180, 89.9], k: 3 }, "sweep of present positions"],
    [{ near: [0, 90], k: 9, where: { n: -1 } }, "sweep of present positions"],
    [{ where: { n: { lt: 50 } } }, "sweep of present positions"],
    [{ near: [10, 0], k: 40_000 }, "newest fixes"],
    [{ area: [179, 89, 180, 90] }, "newest fixes"],
  ]) {
    const { rows, stats } = await db.query({ type: "positions", fleet: "vans", explain: true, ...query });
    expect([rows.map(({ id }) => id), stats.plan.strategy]).toEqual([
      scanPositions(
        fixes.map((one) => ({ ...one, lon: Math.round(one.lon * 1e7) / 1e7 })),
        query,
      ).map(({ id }) => id),
      strategy,
    ]);
  }
});

test.each([5, 5000])("a sweep gives the rows of one moment while the nearest %i move away", async (moving) => {
  const { db, engine } = await embedded();
  const ids = Array.from({ length: 60_000 }, (_, i) => `v${String(i).padStart(5, "0")}`);
  await db.ingest(
    "vans",
    ids.map((id) => fix(id, 0, 10)),
  );
  const query = { type: "positions", fleet: "vans", near: [10, fix("", 0, 10).lat], k: 3 };
  await db.query(query);
  const store = engine.state.fleet("vans");
  const { batch } = readRecords(
    ids.slice(0, moving).map((id) => fix(id, 1, 20)),
    engine.timeRules("vans"),
    {},
  );
  const answer = db.query(query);
  // The sweep has passed the first objects by then, and has many steps to go.
  for (let step = 0; step < 4; step++) await nextStep();
  store.append(batch);
  expect((await answer).rows.map(({ id }) => id)).toEqual(ids.slice(moving, moving + 3));
});

test.each(seeds(4))(
  "ids that are sorted in steps end up in order, whatever changes meanwhile (seed %i)",
  async (seed) => {
    const [world, ids] = [new World(seed), new Dictionary()];
    const churn = (count) => {
      for (let i = 0; i < count; i++) {
        const id = `v${world.int(100_000)}`;
        const number = ids.numberOf(id);
        if (number === undefined) ids.add(id);
        else {
          ids.remove(number);
          ids.recycle(number);
        }
      }
    };
    for (let round = 0; round < 3; round++) {
      churn(round === 0 ? 90_000 : 3000);
      const sorting = ids.sortInSteps();
      for (let step = 0; step < 8; step++) await nextStep().then(() => (world.chance(0.05) ? ids.sorted() : churn(50)));
      await sorting;
      const [roster, expected] = [ids.sorted(), ids.list().filter(Boolean).sort()];
      expect(roster.ids.join()).toBe(expected.join());
      expect(roster.numbers.join()).toBe(expected.map((id) => ids.numberOf(id)).join());
    }
  },
);

test.each(seeds(12))(
  "carried props match a plain model, however writes are grouped, and after a crash (seed %i)",
  async (seed) => {
    const [world, data] = [new World(seed), temporaryDirectory()];
    const { db, engine } = await embedded({ data }, world.tuning());
    await db.putFleet("fleet", { carry: ["status"] });
    const [writes, kept] = [[], []];
    for (let round = 0; round < 40; round++) {
      const status = () => world.pick([{}, {}, {}, { status: null }, { status: `s${world.int(99)}`, other: 1 }]);
      const batch = world.times(1 + world.int(6), () =>
        fix(`v${world.int(3)}`, round + world.int(8), 10, 50, { props: status() }),
      );
      writes.push(db.ingest("fleet", batch));
      for (const one of batch.toSorted((a, b) => a.t - b.t)) {
        const own = kept.filter(({ id, t }) => id === one.id && t <= one.t).sort((a, b) => a.t - b.t);
        const { status: given = own.at(-1)?.props?.status, ...rest } = one.props;
        if (own.at(-1)?.t !== one.t) kept.push({ ...one, props: given ? { status: given, ...rest } : undefined });
      }
      if (world.chance(0.3)) await Promise.all(writes);
      if (world.chance(0.05)) await engine.snapshot();
    }
    await Promise.all(writes);
    const copy = temporaryDirectory();
    cpSync(data, copy, { recursive: true, filter: (path) => !path.endsWith("lock") });
    for (const each of [db, (await embedded({ data: copy })).db])
      expect((await each.query({ type: "fixes", fleet: "fleet" })).rows).toEqual([...tracksOf(kept).values()].flat());
  },
);

test("an object that moves while a very large update is being paged is not lost", async () => {
  const { db, engine } = await embedded();
  const writeAll = (seconds) =>
    db.ingest(
      "vans",
      Array.from({ length: 140_000 }, (_, i) => fix(`v${i}`, seconds, 10)),
    );
  await writeAll(0);
  const follower = await Follower.open(
    { fleet: "vans", ids: ["v0"] },
    engine.followed("vans", new AbortController().signal),
  );
  follower.nextPage();
  await writeAll(1);
  expect(follower.nextPage()).toMatchObject({ set: [fix("v0", 1, 10)], more: true });
  await db.ingest("vans", fix("v0", 2, 10));
  expect([follower.nextPage(), follower.nextPage()].flatMap(({ set }) => set)).toEqual([fix("v0", 2, 10)]);
});
