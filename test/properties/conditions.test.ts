// where, on and buffer: history against a plain scan, and live against history.
import { expect, test } from "vitest";
import { allEvents, collection, embedded, feature } from "../support/harness.js";
import { byText, haversine, isInside, passesWhere, timelinesOf, tracksOf } from "../support/plain-scan.js";
import { seeds, World } from "../support/worlds.js";

const target = { fleet: "fleet", layer: "layer" };

function plainVisits(fixes, featureIds, holds) {
  const visits = [];
  for (const [id, track] of tracksOf(fixes)) {
    for (const name of featureIds) {
      let open = null;
      for (const [i, fix] of track.entries()) {
        const isIn = holds(name, fix);
        if (isIn && !open) open = visits[visits.push({ id, feature: name, start: fix.t, entered: i > 0 }) - 1];
        if (open) Object.assign(open, { end: fix.t, left: !isIn });
        if (!isIn) open = null;
      }
    }
  }
  return visits.sort((a, b) => byText(a.id, b.id) || a.start - b.start || byText(a.feature, b.feature));
}

async function liveAndHistory(world, features, fixes, keys) {
  const { db } = await embedded({}, world.tuning());
  await world.maybeStream(db, "layer");
  await db.putFeatures("layer", collection(features));
  await db.putWatch("w", { ...target, ...keys, events: ["enter", "leave", "cross"] });
  const batches = world.batches(fixes.toSorted((a, b) => a.t - b.t));
  await Promise.all(batches.map((batch) => db.ingest("fleet", batch)));
  const events = await allEvents(db, "w");
  for (const [type, query, end] of [
    ["enter", "enters", "start"],
    ["leave", "leaves", "end"],
    ["cross", "crosses", "end"],
  ]) {
    const live = events
      .filter((event) => event.type === type && !event.initial)
      .map(({ id, feature, t }) => `${id} ${feature} ${t}`);
    const { rows } = await db.query({ type: query, ...target, ...keys });
    expect(live.sort()).toEqual(rows.map((row) => `${row.id} ${row.feature} ${row[end]}`).sort());
  }
  return (await db.query({ type: "visits", ...target, ...keys })).rows;
}

test.each(seeds(24))("where and on (seed %i)", async (seed) => {
  const world = new World(seed);
  const fixes = world.tracks(12, 60);
  const features = world.fences(8, { versions: world.pick([0, 3]) });
  for (const one of features)
    one.properties = {
      ...one.properties,
      ...(world.chance(0.8) && { limit: world.int(40), van: world.pick([13, "v0", "ü2"]) }),
    };
  const where = world.pick([undefined, { status: "free" }, { load: { ne: 2 } }]);
  const [on, passesOn] = world.pick([
    [[{ left: "speed", op: "lt", right: "limit" }], (fix, { limit }) => fix.speed < limit],
    [[{ left: "@id", right: "van" }], (fix, { van }) => fix.id === String(van)],
    [
      where ? undefined : [{ left: "load", op: "ne", right: "@id" }],
      (fix) => Boolean(where) || fix.props?.load !== undefined,
    ],
  ]);
  const timelines = timelinesOf(features);
  const propertiesAt = (name, t) =>
    features
      .filter(({ id, properties }) => id === name && !(properties.validFrom > t))
      .sort((a, b) => a.properties.validFrom - b.properties.validFrom)
      .at(-1).properties;
  const holds = (name, fix) =>
    isInside(timelines.get(name), fix) && passesWhere(fix, where) && passesOn(fix, propertiesAt(name, fix.t));
  expect(await liveAndHistory(world, features, fixes, { where, on })).toEqual(
    plainVisits(fixes, [...timelines.keys()], holds),
  );
  await liveAndHistory(world, features, fixes, {
    where,
    on,
    interpolation: "linear",
    maxGap: world.pick([undefined, 3000]),
  });
  expect(
    await liveAndHistory(world, features, fixes, {
      layer: undefined,
      where: { speed: { gt: 20 } },
      interpolation: world.pick(["step", "linear"]),
    }),
  ).toEqual(plainVisits(fixes, ["*"], (_, fix) => fix.speed > 20));
});

test.each(seeds(16))("buffer (seed %i)", async (seed) => {
  const world = new World(seed);
  const fixes = world.tracks(12, 60);
  const metres = () => world.random() * 3 * world.metresPerStep;
  const points = world.times(6, (i) =>
    feature(`p${i}`, "Point", world.position(), {
      ...(i % 2 && { radius: metres() }),
      ...(i % 3 && { width: metres() }),
    }),
  );
  const buffer = world.pick(["width", metres()]);
  const holds = (name, fix) => {
    const {
      geometry,
      properties: { radius, width },
    } = points.find(({ id }) => id === name);
    const own = buffer === "width" ? width : buffer;
    return (
      (radius ?? own) !== undefined && haversine(geometry.coordinates, [fix.lon, fix.lat]) <= (radius ?? 0) + (own ?? 0)
    );
  };
  expect(await liveAndHistory(world, points, fixes, { buffer })).toEqual(
    plainVisits(
      fixes,
      points.map(({ id }) => id),
      holds,
    ),
  );
  // Features that lack the property are the fences that they would be without a buffer.
  const fences = world.fences(5, { versions: 2, circles: false });
  expect(await liveAndHistory(world, fences, fixes, { buffer: "width" })).toEqual(
    await liveAndHistory(world, fences, fixes, {}),
  );
});
