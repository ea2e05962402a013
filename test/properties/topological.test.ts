import { expect, test } from "vitest";
import { allEvents, collection, embedded } from "../support/harness.js";
import { byText, haversine, isInside, scanVisits, timelinesOf, tracksOf } from "../support/plain-scan.js";
import { seeds, World } from "../support/worlds.js";

const target = { fleet: "fleet", layer: "layer" };

/** Writes a layer at once, or a feature at a time with up to 20 others coming and going between. */
async function loadLayer(world, db, features) {
  await world.maybeStream(db, "layer");
  if (world.chance(0.5)) return db.putFeatures("layer", collection(features));
  for (const [i, feature] of world.shuffled(features).entries()) {
    // Drawn even when unused, so that a seed's later queries do not depend on how many pass.
    const passing = world.fence("passing");
    if (i % Math.ceil(features.length / 20) === 0) await db.putFeatures("layer", passing);
    await db.putFeatures("layer", feature);
  }
  await db.deleteFeature("layer", "passing");
}

function randomQuery(world, fixes, features) {
  return {
    type: world.pick(["visits", "visits", "enters", "leaves", "crosses"]),
    ...target,
    ...world.window(),
    ...(world.chance(0.3) && { ids: world.some([...new Set(fixes.map(({ id }) => id))]) }),
    ...(world.chance(0.3) && { features: [...world.some(features.map(({ id }) => id)), "none"] }),
  };
}

test.each(seeds(20))("the step rule matches a plain scan (seed %i)", async (seed) => {
  const world = new World(seed);
  const open = await embedded({ workers: 1 + world.int(3) }, world.tuning());
  const features = world.fences(1 + world.int(12), { versions: world.pick([0, 3, 40]) });
  const fixes = world.tracks(12, 150);
  await loadLayer(world, open.db, features);
  await world.load(open, "fleet", fixes);
  for (let i = 0; i < 5; i++) {
    const query = randomQuery(world, fixes, features);
    expect((await open.db.query(query)).rows, JSON.stringify(query)).toEqual(scanVisits(fixes, features, query));
  }
});

test.each(seeds(20))("the linear rule matches exact arithmetic (seed %i)", async (seed) => {
  const world = new World(seed);
  const open = await embedded({}, world.tuning());
  const features = world.fences(1 + world.int(8), { versions: world.pick([0, 3, 30]), circles: false });
  const fixes = world.tracks(8, 60);
  await loadLayer(world, open.db, features);
  await world.load(open, "fleet", fixes);
  for (let i = 0; i < 3; i++) {
    const query = {
      ...randomQuery(world, fixes, features),
      interpolation: "linear",
      ...(world.chance(0.4) && { maxGap: 3000 }),
    };
    // A crossing at exactly half a millisecond may round either way.
    const order = (rows) =>
      rows.toSorted((a, b) => byText(a.id, b.id) || byText(a.feature, b.feature) || a.start - b.start);
    const near = (ms) => expect.toSatisfy((found) => Math.abs(found - ms) <= 1);
    const expected = order(scanVisits(fixes, features, query)).map((row) => ({
      ...row,
      start: near(row.start),
      end: near(row.end),
    }));
    expect(order((await open.db.query(query)).rows), JSON.stringify(query)).toEqual(expected);
  }
});

test.each(seeds(16))("a linear visit to a circle holds just the instants within its radius (seed %i)", async (seed) => {
  const world = new World(seed);
  const { db } = await embedded();
  const [center, radius] = [world.position(), (1 + world.random() * 4) * Math.max(1, world.metresPerStep)];
  const fixes = world.tracks(10, 12);
  await db.putFeatures("layer", {
    type: "Feature",
    id: "c",
    properties: { radius },
    geometry: { type: "Point", coordinates: center },
  });
  await db.ingest("fleet", fixes);
  const { rows } = await db.query({ type: "visits", ...target, interpolation: "linear" });
  for (const [id, track] of tracksOf(fixes)) {
    const visits = rows.filter((row) => row.id === id);
    for (let i = 1; i < track.length; i++) {
      const [a, b] = [track[i - 1], track[i]];
      const east = Math.abs(b.lon - a.lon) > 180 ? b.lon - a.lon - 360 * Math.sign(b.lon - a.lon) : b.lon - a.lon;
      for (let share = 0; share <= 1; share += 1 / 64) {
        const t = a.t + share * (b.t - a.t);
        const beyond = haversine(center, [a.lon + share * east, a.lat + share * (b.lat - a.lat)]) - radius;
        if (beyond < -0.01) expect(visits.some(({ start, end }) => start - 1 <= t && t <= end + 1)).toBe(true);
        if (beyond > 0.01) expect(visits.some(({ start, end }) => start + 1 < t && t < end - 1)).toBe(false);
      }
    }
  }
});

test.each(seeds(8))("groups add up the visits (seed %i)", async (seed) => {
  const world = new World(seed);
  const open = await embedded({ workers: 2 });
  const [features, fixes] = [world.fences(8), world.tracks(20, 80)];
  await open.db.putFeatures("layer", collection(features));
  await open.db.ingest("fleet", fixes);
  for (const groupBy of [["id"], ["feature"], ["id", "feature"]]) {
    const query = randomQuery(world, fixes, features);
    const visits = scanVisits(fixes, features, query);
    const keyOf = (visit) => groupBy.map((key) => visit[key]).join("\0");
    const expected = [...new Set(visits.map(keyOf))].sort().map((key) => {
      const own = visits.filter((visit) => keyOf(visit) === key);
      const sums = {
        visits: own.length,
        objects: new Set(own.map(({ id }) => id)).size,
        duration: own.reduce((sum, { start, end }) => sum + end - start, 0),
      };
      return { ...Object.fromEntries(groupBy.map((name) => [name, own[0][name]])), ...sums };
    });
    expect((await open.db.query({ ...query, groupBy })).rows).toEqual(expected);
  }
});

test.each(seeds(20))("live events equal history (seed %i)", async (seed) => {
  const world = new World(seed);
  const { db } = await embedded({}, world.tuning());
  const features = world.fences(1 + world.int(10), { versions: world.pick([0, 3, 30]) });
  const fixes = world.tracks(10, 100).sort((a, b) => a.t - b.t);
  const { ids, features: wanted } = randomQuery(world, fixes, features);
  const rules = [{}, { interpolation: "linear" }, { interpolation: "linear", maxGap: 2000 }].map((rule) => ({
    ...target,
    ids,
    features: wanted,
    ...rule,
  }));
  for (const [i, rule] of rules.entries()) await db.putWatch(`w${i}`, { ...rule, events: ["enter", "leave", "cross"] });
  await loadLayer(world, db, features);
  for (const batch of world.batches(fixes)) {
    await db.ingest("fleet", world.shuffled(batch));
    // A change that no fix can notice still makes every watch take up a new snapshot of the grid.
    await db.putFeatures("layer", world.fence("long ago", { properties: { validFrom: 0, validTo: 1 } }));
  }

  for (const [i, rule] of rules.entries()) {
    const events = await allEvents(db, `w${i}`);
    for (const [type, query, end] of [
      ["enter", "enters", "start"],
      ["leave", "leaves", "end"],
      ["cross", "crosses", "end"],
    ]) {
      const live = events
        .filter((event) => event.type === type && !event.initial)
        .map(({ id, feature, t, since }) => `${id} ${feature} ${t} ${since ?? t}`);
      const history = (await db.query({ type: query, ...rule })).rows.map(
        (row) => `${row.id} ${row.feature} ${row[end]} ${row.start}`,
      );
      expect(live.sort()).toEqual(history.sort());
    }
    expectOrderly(events);
  }
});

/** One object's events come in time order, and its enters and leaves of one feature alternate. */
function expectOrderly(events) {
  const [lastTime, inside] = [new Map(), new Set()];
  events.forEach(({ type, id, feature, t }, i) => {
    const key = `${id} ${feature}`;
    expect(t).toBeGreaterThanOrEqual(lastTime.get(id) ?? 0);
    lastTime.set(id, t);
    if (type === "cross") expect(events[i - 1]).toMatchObject({ type: "leave", id, feature, t });
    else expect(inside.has(key)).toBe(type !== "enter");
    if (type === "enter") inside.add(key);
    if (type === "leave") inside.delete(key);
  });
}

test.each(seeds(16))("a watch follows a layer that changes under it (seed %i)", async (seed) => {
  const world = new World(seed);
  const { db } = await embedded();
  const margin = world.random() * world.metresPerStep;
  const others = [
    { interpolation: "linear", dwell: 2500 },
    { margin, dwell: 0 },
    { interpolation: "linear", margin, dwell: 1000, maxGap: 4000 },
  ];
  await db.putWatch("step", target);
  for (const [i, rule] of others.entries()) await db.putWatch(`w${i}`, { ...target, ...rule });
  const [layer, inside, expected] = [new Map(), new Set(), []];
  for (const fix of world.tracks(4, 80).sort((a, b) => a.t - b.t)) {
    const id = `f${world.int(6)}`;
    if (world.chance(0.3)) await db.putFeatures("layer", layer.set(id, world.fence(id)).get(id));
    else if (world.chance(0.1) && layer.delete(id)) await db.deleteFeature("layer", id);
    await db.ingest("fleet", fix);
    const timelines = timelinesOf([...layer.values()]);
    for (const type of ["leave", "enter"]) {
      for (const feature of world.times(6, (i) => `f${i}`)) {
        const isIn = isInside(timelines.get(feature) ?? [], fix);
        if (isIn !== (type === "enter") || isIn === inside.has(fix.id + feature)) continue;
        expected.push({ type, id: fix.id, feature, t: fix.t, ...(!layer.has(feature) && { reason: "removed" }) });
        inside[isIn ? "add" : "delete"](fix.id + feature);
      }
    }
  }
  expect(await allEvents(db, "step")).toMatchObject(expected);
  for (const i of others.keys()) expectOrderly(await allEvents(db, `w${i}`));
});
