import { expect, test } from "vitest";
import { collection, embedded, fix, T0 } from "../support/harness.js";
import { itemsApart, itemsOf, pairOf, randomSource } from "../support/plain-items.js";
import { covers, haversine, partsOf } from "../support/plain-scan.js";
import { seeds, World } from "../support/worlds.js";

const pointsApart = (a, b) => haversine(a.geometry.coordinates, b.geometry.coordinates);

function exhaustive(
  lefts,
  rights,
  { k, maxTimeApart = Infinity, maxDistance = Infinity, excludeSelf, distinct },
  apart,
) {
  return lefts.flatMap((left) => {
    const qualifies = ({ id, start, end }) =>
      !(excludeSelf && id === left.id) && start <= left.end + maxTimeApart && end >= left.start - maxTimeApart;
    // The sort is stable, and items are in order of id and start.
    const ranked = rights
      .filter(qualifies)
      .map((right) => ({ right, mm: Math.round(apart(left, right) * 1000) }))
      .sort((a, b) => a.mm - b.mm);
    const seen = new Set();
    const kept = ranked.filter(
      ({ right, mm }) => mm <= maxDistance * 1000 && !(distinct && (seen.has(right.id) || !seen.add(right.id))),
    );
    return kept.slice(0, k).map(({ right, mm }, i) => ({ left, right, rank: i + 1, distance: mm / 1000 }));
  });
}

function randomOptions(world) {
  return {
    ...(world.chance(0.5) && { maxTimeApart: world.pick([0, 1000, 5000]) }),
    ...(world.chance(0.4) && { excludeSelf: true }),
    ...(world.chance(0.3) && { distinct: true }),
  };
}

test.each(seeds(24))("the neighbours of points match an exhaustive search, ties and all (seed %i)", async (seed) => {
  const world = new World(seed);
  const open = await embedded(
    { workers: 1 + world.int(2) },
    { ...world.tuning(), headFixes: world.pick([300, 10_000]) },
  );
  const fixes = world.tracks(30, 100);
  await world.load(open, "fleet", fixes);
  for (let i = 0; i < 3; i++) {
    const left = {
      ...randomSource(world, fixes, [], ["fixes", "positions", "tripEnds"]),
      ids: ["v0", "V1", "ü2", "v4"],
    };
    const right = randomSource(world, fixes, [], ["fixes", "fixes", "positions", "tripStarts"]);
    const k = world.pick([1, 3, 20, 1000]);
    const query = {
      type: "knn",
      left,
      right,
      k,
      ...randomOptions(world),
      ...(world.chance(0.3) && { maxDistance: Math.ceil(world.metresPerStep * 3) }),
      both: k < 20 && world.chance(0.4),
    };
    const [lefts, rights] = [left, right].map((source) => itemsOf(source, fixes));
    const rows = (from, among, direction) =>
      exhaustive(from, among, query, pointsApart).map(({ left: own, right: other, ...rest }) => ({
        ...(direction === "left" ? pairOf(own, other) : pairOf(other, own)),
        ...rest,
        ...(query.both && { direction }),
      }));
    const expected = [...rows(lefts, rights, "left"), ...(query.both ? rows(rights, lefts, "right") : [])];
    for (const gridFromPoints of [Infinity, 1]) {
      open.engine.settings.joinTuning = { ...open.engine.settings.joinTuning, gridFromPoints };
      const what = `${gridFromPoints} ${JSON.stringify(query)}`;
      expect(JSON.stringify((await open.db.query(query)).rows) === JSON.stringify(expected), what).toBe(true);
    }
  }
});

test.each(seeds(16))(
  "a grid of points finds the neighbours and the near pairs that trees and bins do (seed %i)",
  async (seed) => {
    const world = new World(seed);
    const { db, engine } = await embedded();
    const spread = () => world.at(...[0, 0].map(() => (world.random() - 0.5) * world.pick([0.2, 4, 16])));
    const fixes = world.times(3000, (i) => {
      const [lon, lat] = world.chance(0.1) ? world.position() : spread();
      return { id: `v${i % 97}`, t: T0 + 1000 * Math.floor(i / 97), lon, lat };
    });
    await db.ingest("fleet", fixes);
    const sides = {
      left: { fleet: "fleet" },
      right: { fleet: "fleet" },
      excludeSelf: world.chance(0.5),
      explain: true,
    };
    const apartMs = world.pick([0, 1000, 5000]);
    const queries = [
      { type: "knn", ...sides, k: world.pick([1, 4, 12]), ...(seed % 2 && { maxTimeApart: apartMs }) },
      { type: "knn", ...sides, k: 5, maxDistance: world.metresPerStep / 10, both: true },
      { type: "join", ...sides, space: { near: world.metresPerStep / 10 }, time: { near: apartMs } },
    ];
    for (const query of queries) {
      const answers = [];
      for (const gridFromPoints of [Infinity, 1]) {
        engine.settings.joinTuning = { ...engine.settings.joinTuning, gridFromPoints };
        answers.push(await db.query(query));
      }
      // Where a step is centimetres, the points crowd on a few coordinates, which a grid leaves to the trees.
      const isCrowded = query.type === "knn" && world.metresPerStep < 1;
      expect(answers[0].stats.plan.strategy).not.toContain("grid");
      if (!isCrowded) expect(answers[1].stats.plan.strategy).toContain("grid");
      expect(JSON.stringify(answers[1].rows) === JSON.stringify(answers[0].rows), JSON.stringify(query)).toBe(true);
    }
  },
);

test.each(seeds(16))("the neighbours of every kind of geometry match an exhaustive search (seed %i)", async (seed) => {
  const world = new World(seed);
  const { db } = await embedded();
  const fixes = world.tracks(4, 8, 20);
  const features = world.fences(9, { versions: 2 }).filter(({ geometry }) => JSON.stringify(geometry).length < 400);
  await db.ingest("fleet", fixes);
  await db.putFeatures("layer", collection(features));
  for (const kinds of [
    [["fixes"], ["layer"]],
    [["geojson"], ["trips", "fixes"]],
    [["trips", "layer"], ["geojson"]],
  ]) {
    const [left, right] = kinds.map((choices) => randomSource(world, fixes, features, choices));
    const query = { type: "knn", left, right, k: world.pick([1, 4]), ...randomOptions(world) };
    const expected = exhaustive(itemsOf(left, fixes, features), itemsOf(right, fixes, features), query, itemsApart);
    // Near-ties may swap, so rows are compared by rank and distance.
    const near = (metres) => expect.toSatisfy((found) => Math.abs(found - metres) <= 0.02 + metres * 1e-5);
    expect((await db.query(query)).rows, JSON.stringify(query)).toMatchObject(
      expected.map(({ left, rank, distance }) => ({ leftId: left.id, rank, distance: near(distance) })),
    );
  }
});

test.each(seeds(16))("trips and stays match a plain scan (seed %i)", async (seed) => {
  const world = new World(seed);
  const open = await embedded({}, { ...world.tuning(), headFixes: 200 });
  const fixes = world.tracks(10, 100);
  await world.load(open, "fleet", fixes);
  const options = { fleet: "fleet", ...world.filters(fixes), ...world.window() };
  const lengthOf = (own) =>
    own.slice(1).reduce((sum, fix, i) => sum + haversine([fix.lon, fix.lat], [own[i].lon, own[i].lat]), 0);
  const trips = itemsOf({ ...options, as: "trips", maxGap: 2000 }, fixes).map(({ id, start, end, own }) => ({
    id,
    start,
    end,
    fixes: own.length,
    distance: expect.closeTo(lengthOf(own), 2),
  }));
  expect((await open.db.query({ type: "trips", ...options, maxGap: "2s" })).rows).toEqual(trips);

  const rule = { radius: world.metresPerStep * 1.234, minDuration: 3000 };
  const stays = itemsOf({ ...options, as: "stays", ...rule }, fixes);
  expect((await open.db.query({ type: "stays", ...options, ...rule })).rows).toEqual(
    stays.map(({ id, start, end, own: [{ lon, lat }] }) => ({ id, start, end, lon, lat })),
  );
  const hulls = await open.db.query({
    type: "knn",
    left: { ...options, as: "stays", ...rule },
    right: { fleet: "fleet" },
    k: 1,
    include: ["geometry"],
  });
  for (const [i, { leftGeometry, distance }] of hulls.rows.entries()) {
    expect(distance).toBe(0);
    if (!world.region.lonStep) expect(stays[i].own.every((fix) => covers(partsOf(leftGeometry), fix))).toBe(true);
  }
  expect(hulls.rows).toHaveLength(stays.length);
});

test.each([1, 2, 3])("an erasure changes no other neighbour after %i kept indexes are dropped", async (dropped) => {
  const { engine, db } = await embedded();
  // Without merging, the erased object's fixes stay in their slice.
  engine.compactor.stop();
  const fixes = ["a", "b", "c"].flatMap((id, i) => [0, 1, 2].map((step) => fix(id, step, 10 + i + step / 7)));
  await db.ingest("fleet", fixes);
  const query = { type: "knn", left: { fleet: "fleet", ids: ["c"] }, right: { fleet: "fleet" }, k: 5 };
  const { rows } = await db.query(query);
  const { indexes } = engine.memory;
  for (let i = 0; i < dropped; i++) indexes.trim(indexes.bytes - 1);
  await db.deleteObject("fleet", "a");
  expect(rows).toHaveLength(15);
  expect((await db.query(query)).rows).toEqual(rows);
});
