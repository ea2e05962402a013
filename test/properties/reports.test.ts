import { expect, test } from "vitest";
import { Calendar } from "../../src/joins/reports/periods.js";
import { box, collection, embedded, fix, T0 } from "../support/harness.js";
import { byText, haversine, tracksOf } from "../support/plain-scan.js";
import { seeds, World } from "../support/worlds.js";

const apartM = (a, b) => haversine([a.lon, a.lat], [b.lon, b.lat]);
const [HOUR_MS, DAY_MS] = [3_600_000, 86_400_000];
const target = { fleet: "fleet", layer: "layer" };
/** Each with a change of its clocks: by an hour, by half of one, at midnight, back over midnight, and by a whole day. */
const CHANGES = [
  ["America/Chicago", "2026-03-08"],
  ["Europe/Berlin", "2025-10-26"],
  ["Australia/Lord_Howe", "2026-04-04"],
  ["America/Havana", "2026-03-08"],
  ["America/St_Johns", "2010-11-07"],
  ["Pacific/Apia", "2011-12-30"],
  ["Asia/Kathmandu", "2026-02-01"],
];
const sum = (rows, field) => rows.reduce((total, row) => total + row[field], 0);
const rowsOf = async (db, query) => (await db.query(query)).rows;

test("a group includes its fence as that stood when its first visit began", async () => {
  const { db } = await embedded();
  const versions = ["a", "b", "c"].map((owner, day) =>
    box("yard", 10, 50, 11, 51, { owner, validFrom: T0 + day * DAY_MS }),
  );
  await db.putFeatures("layer", versions);
  await db.ingest("fleet", [fix("early", 0, 10.5), fix("a later one", 90_000, 10.5)]);
  const ownersBy = async (...groupBy) =>
    (await rowsOf(db, { type: "visits", ...target, groupBy, include: ["featureProps"] })).map(
      ({ featureProps }) => featureProps.owner,
    );
  expect([await ownersBy("feature"), await ownersBy("feature", "day"), await ownersBy("id", "feature")]).toEqual([
    ["a"],
    ["a", "b"],
    ["b", "a"],
  ]);
});

test.each(CHANGES)("the periods of %s follow each other, and begin as its clocks say", (timeZone, date) => {
  const shown = (ms, options) => new Intl.DateTimeFormat("en-GB", { timeZone, ...options }).format(ms);
  for (const unit of ["hour", "day", "week", "month"]) {
    const calendar = new Calendar(unit, timeZone);
    for (let ms = Date.parse(date) - DAY_MS; ms < Date.parse(date) + 2 * DAY_MS; ms += 1_111_111) {
      const { startMs, endMs } = calendar.periodOf(ms);
      expect([
        startMs <= ms && ms < endMs,
        new Calendar(unit, timeZone).periodOf(endMs - 1).startMs,
        calendar.periodOf(endMs).startMs,
      ]).toEqual([true, startMs, endMs]);
      if (unit === "hour") expect(endMs - startMs).toBeLessThanOrEqual(HOUR_MS);
      else expect(shown(startMs, { day: "numeric" })).not.toBe(shown(startMs - 1, { day: "numeric" }));
      if (unit === "week") expect(shown(startMs, { weekday: "short" })).toBe("Mon");
      if (unit === "month") expect(shown(startMs, { day: "numeric" })).toBe("1");
    }
  }
});

/** A world whose hundred seconds are stretched to four days around a change of the clocks. */
async function overChange(seed) {
  const [world, [timezone, date]] = [new World(seed), CHANGES[seed % CHANGES.length]];
  const stretched = (t) => Date.parse(date) - 2 * DAY_MS + (t - T0) * 3456;
  const fixes = world.tracks(8, 90).map((one) => ({ ...one, t: stretched(one.t) }));
  const fences = world
    .fences(8)
    .map((fence) => ({ ...fence, properties: { ...fence.properties, owner: world.pick(["a", "b", 3, null]) } }));
  const open = await embedded({ workers: 1 + world.int(2) }, world.tuning());
  await open.db.putFeatures("layer", collection(fences));
  await open.db.ingest("fleet", fixes, { timeUnit: "ms" });
  const window = Object.fromEntries(Object.entries(world.window()).map(([end, t]) => [end, stretched(t)]));
  return { ...open, world, timezone, fixes, fences, window, interpolation: world.pick(["step", "linear"]) };
}

test.each(seeds(14))("the periods of visits, trips and stays add up to the whole (seed %i)", async (seed) => {
  const { db, world, timezone, window, interpolation } = await overChange(seed);
  const minMove = world.pick([undefined, world.metresPerStep]);
  const queries = [
    {
      type: "visits",
      ...target,
      interpolation,
      include: ["distance"],
      minMove,
      splitGap: world.pick([undefined, "3h"]),
    },
    {
      type: "trips",
      fleet: "fleet",
      maxGap: "5h",
      minMove,
      minStop: world.pick([undefined, "2h"]),
      stopRadius: world.metresPerStep,
    },
    { type: "stays", fleet: "fleet", radius: world.metresPerStep, minDuration: "2h", untilNextFix: world.chance(0.5) },
  ];
  for (const query of queries.map((one) => ({ ...one, ...window, timezone }))) {
    const [whole, unit] = [await rowsOf(db, query), world.pick(["hour", "day", "day", "week", "month"])];
    const calendar = new Calendar(unit, timezone);
    for (const groupBy of [[unit], ["id", unit]]) {
      const groups = await rowsOf(db, { ...query, groupBy });
      for (const { id, period, ...sums } of groups) {
        const [own, { endMs }] = [whole.filter((row) => (id ?? row.id) === row.id), calendar.periodOf(period)];
        const overlap = ({ start, end }) => Math.max(0, Math.min(end, endMs) - Math.max(start, period));
        expect(sums[query.type]).toBe(own.filter(({ start }) => start >= period && start < endMs).length);
        expect(sums.duration).toBe(own.reduce((total, row) => total + overlap(row), 0));
      }
      expect([sum(groups, query.type), sum(groups, "duration")]).toEqual([
        whole.length,
        sum(whole, "end") - sum(whole, "start"),
      ]);
      const mm = (rows) => rows.reduce((total, { distance = 0 }) => total + Math.round(1000 * distance), 0);
      expect(mm(groups)).toBe(mm(whole));
      expect(groups).toEqual(groups.toSorted((a, b) => byText(a.id, b.id) || a.period - b.period));
    }
  }
});

test.each(seeds(10))(
  "splitGap is as if another object began, and the other keys of visits do as they say (seed %i)",
  async (seed) => {
    const { db, fixes, fences, window, interpolation } = await overChange(seed);
    const splitGap = 2.5 * HOUR_MS;
    let part = 1000;
    const parts = fixes.map((one, i) => {
      if (one.id !== fixes[i - 1]?.id || one.t - fixes[i - 1].t > splitGap) part++;
      return { ...one, id: `${one.id} ${part}` };
    });
    await db.ingest("parts", parts, { timeUnit: "ms" });
    const query = {
      type: "visits",
      ...target,
      ...window,
      interpolation,
      include: ["distance", "featureProps", "geometry"],
    };
    const rows = await rowsOf(db, { ...query, splitGap });
    expect(rows).toEqual(
      (await rowsOf(db, { ...query, fleet: "parts" })).map((row) => ({ ...row, id: row.id.split(" ")[0] })),
    );
    expect(await rowsOf(db, { ...query, splitGap, minDuration: "1h" })).toEqual(
      rows.filter(({ start, end }) => end - start >= HOUR_MS),
    );
    for (const { id, feature, start, end, distance, featureProps, geometry } of rows) {
      const [path, fence] = [
        fixes.filter((one) => one.id === id && one.t >= start && one.t <= end),
        fences.find((one) => one.id === feature),
      ];
      expect([featureProps.owner, geometry.type]).toEqual([fence.properties.owner, fence.geometry.type]);
      if (path[0]?.t === start && path.at(-1).t === end)
        expect(distance).toBeCloseTo(
          path.slice(1).reduce((total, one, i) => total + apartM(path[i], one), 0),
          0,
        );
    }
    const byOwner = [3, "a", "b", null].map((owner) => [
      owner,
      rows.filter(({ featureProps }) => featureProps.owner === owner),
    ]);
    expect(await rowsOf(db, { ...query, splitGap, include: [], groupBy: ["featureProps.owner"] })).toEqual(
      byOwner
        .filter(([, own]) => own.length > 0)
        .map(([owner, own]) => ({
          featureProps: { owner },
          visits: own.length,
          objects: new Set(own.map(({ id }) => id)).size,
          duration: sum(own, "end") - sum(own, "start"),
        })),
    );
  },
);

function plainStays(track, radius, minDuration, beyond) {
  const stays = [];
  for (let first = 0; first < track.length; first++) {
    const away = track.findIndex((one, i) => i > first && apartM(track[first], one) > radius);
    const last = away < 0 ? track.length - 1 : away - 1;
    const end = track[last + beyond] ?? track[last];
    if (end.t - track[first].t < minDuration) continue;
    stays.push({ id: end.id, start: track[first].t, end: end.t });
    first = last;
  }
  return stays;
}

test.each(seeds(8))("stays until the next fix, and trips between stops, match a plain scan (seed %i)", async (seed) => {
  const { db, world, fixes } = await overChange(seed);
  const [radius, tracks] = [world.metresPerStep * 0.7123, [...tracksOf(fixes).values()]];
  expect(
    await rowsOf(db, { type: "stays", fleet: "fleet", radius, minDuration: "3h", untilNextFix: true }),
  ).toMatchObject(tracks.flatMap((track) => plainStays(track, radius, 3 * HOUR_MS, 1)));
  const trips = tracks.flatMap((track) => {
    const ends = [
      track[0].t,
      ...plainStays(track, radius, 3 * HOUR_MS, 0).flatMap(({ start, end }) => [start, end]),
      track.at(-1).t,
    ];
    return world
      .times(ends.length / 2, (i) => track.filter(({ t }) => t >= ends[2 * i] && t <= ends[2 * i + 1]))
      .filter((own) => own.some((one) => apartM(own[0], one) > radius))
      .map((own) => ({ id: own[0].id, start: own[0].t, end: own.at(-1).t, fixes: own.length }));
  });
  expect(
    await rowsOf(db, { type: "trips", fleet: "fleet", maxGap: "9d", minStop: "3h", stopRadius: radius }),
  ).toMatchObject(trips);
});

test("orderBy is a stable sort before limit, with what is missing last", async () => {
  const { db } = await embedded();
  const world = new World(1);
  const loads = [1, 2, 30, "a", "b", false, true, undefined];
  await db.ingest(
    "fleet",
    world.times(50_000, (i) => fix(`v${i % 50}`, i, 1, 1, { speed: world.int(9), props: { load: world.pick(loads) } })),
  );
  const query = { type: "fixes", fleet: "fleet" };
  const place = ({ props }) => (props ? -loads.indexOf(props.load) : 1);
  const expected = (await rowsOf(db, query)).sort((a, b) => place(a) - place(b) || a.speed - b.speed);
  for (const limit of [undefined, 0, 7, 20_000, 50_000]) {
    const { rows, stats } = await db.query({ ...query, orderBy: ["-props.load", "speed"], limit });
    expect([JSON.stringify(rows) === JSON.stringify(expected.slice(0, limit)), stats.truncated]).toEqual([
      true,
      limit === undefined ? undefined : limit < 50_000,
    ]);
  }
  await expect(db.query({ ...query, orderBy: "sped" })).rejects.toThrow('did you mean "speed"');
});

test("ordering with a limit holds few rows, and without one is refused past the memory limit", async () => {
  const { db, engine } = await embedded();
  for (let part = 0; part < 8; part++)
    await db.ingest(
      "fleet",
      Array.from({ length: 15_000 }, (_, i) => fix(`v${part}`, i, 1)),
    );
  engine.memory.reserve(engine.memory.spareBytes - 20 * 2 ** 20);
  const query = { type: "fixes", fleet: "fleet", orderBy: "-t" };
  expect(await rowsOf(db, { ...query, limit: 1 })).toEqual([fix("v0", 14_999, 1)]);
  await expect(db.query(query)).rejects.toMatchObject({ code: "too_large" });
});

test("times may be relative or local, idle keys are warned of, and only what is close is suggested", async () => {
  const { db } = await embedded({}, { now: () => T0 + 10 * HOUR_MS });
  await db.ingest(
    "buses",
    [0, 6, 9].map((hours) => fix("a", hours * 3600, 1, 1, { props: { trip_id: hours } })),
  );
  const tripsOf = async (more) =>
    (await rowsOf(db, { type: "fixes", fleet: "buses", ...more })).map(({ props }) => props.trip_id);
  expect(await tripsOf({ from: "now-1h30m", to: "now" })).toEqual([9]);
  expect(await tripsOf({ from: "2026-01-01", to: "2026-01-01T09:00Z", timezone: "America/Chicago" })).toEqual([6]);
  expect(await tripsOf({ where: { "props.trip_id": 6 } })).toEqual([6]);
  await expect(tripsOf({ from: "now-soon" })).rejects.toThrow("now-1h30m");
  await expect(tripsOf({ timezone: "Mars/Olympus" })).rejects.toThrow("is unknown");
  await expect(tripsOf({ fleet: "couriers" })).rejects.toThrow(/^(?!.*did you mean)/);
  await expect(db.putFleet("buses", { timezone: "UTC" })).rejects.toThrow(/^(?!.*did you mean)/);
  const visits = { type: "visits", fleet: "buses", where: { trip_id: 6 } };
  expect((await db.query({ ...visits, maxGap: "1m" })).stats.warnings).toEqual([expect.stringContaining("splitGap")]);
  expect((await db.query(visits)).stats).not.toHaveProperty("warnings");
});
