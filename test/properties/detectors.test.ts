// Each kind of watch against a plain model, with a fake clock, through clean restarts and crashes.
import { cpSync } from "node:fs";
import { expect, test } from "vitest";
import { allEvents, embedded, fix, square, T0, temporaryDirectory } from "../support/harness.js";
import { byText, haversine } from "../support/plain-scan.js";
import { seeds, World } from "../support/worlds.js";

/** A database with one watch. `shake` may restart it, and checks that its events and cursors are then the same. */
async function watched(world, definition) {
  const run = { uptimeMs: 0, data: temporaryDirectory() };
  const open = async () => Object.assign(run, await embedded({ data: run.data }, { uptime: () => run.uptimeMs }));
  await open();
  await run.db.putFeatures("zones", square);
  await run.db.putWatch("w", { fleet: "vans", ...definition });
  run.wait = async (ms) => {
    run.uptimeMs += ms;
    await run.engine.ticks.fireDue();
    await run.engine.ticks.fireDue();
  };
  /** Only right after a write, which is the last that the log knows of the clock. */
  run.shake = async (isSure = false) => {
    if (!isSure && world.chance(0.85)) return;
    const [before, copy] = [await allEvents(run.db, "w"), temporaryDirectory()];
    if (world.chance(0.5)) await run.db.close();
    cpSync(run.data, copy, { recursive: true, filter: (path) => !path.endsWith("lock") });
    await run.db.close();
    run.data = copy;
    await open();
    expect(await allEvents(run.db, "w")).toEqual(before);
  };
  return run;
}

const byObject = (events) =>
  events.map(({ type, id, t, since }) => ({ type, id, t, since })).sort((a, b) => byText(a.id, b.id));

test.each(seeds(12))("silence and dwell by the clock (seed %i)", async (seed) => {
  const [world, isSilence] = [new World(seed), seed % 2 === 0];
  const run = await watched(world, isSilence ? { silence: "5s" } : { layer: "zones", dwell: "5s", dwellBy: "clock" });
  const [vans, expected] = [new Map(), []];
  const reach = (id, van, clockMs, isLeaving) => {
    const since = isSilence ? van.t : van.since;
    if (van.isSent || !(clockMs - since >= (isSilence || isLeaving ? 5001 : 5000))) return;
    van.isSent = true;
    expected.push({ type: isSilence ? "silent" : "dwell", id, t: since + 5000, since });
  };
  for (let round = 0; round < 60; round++) {
    await run.wait(world.int(4) * 1000);
    for (const [id, van] of vans) reach(id, van, van.t + run.uptimeMs - van.arrivedMs);
    const id = `v${world.int(4)}`;
    const van = vans.get(id) ?? {};
    if (van.t && world.chance(0.2)) {
      await run.db.setProps("vans", id, { round });
      continue;
    }
    const [seconds, isIn] = [((van.t ?? T0) - T0) / 1000 + 1 + world.int(7), world.chance(0.7)];
    const t = T0 + seconds * 1000;
    await run.db.ingest("vans", fix(id, seconds, isIn ? 10.5 : 9));
    reach(id, van, t, !isIn);
    if (isSilence && van.isSent) expected.push({ type: "resume", id, t, since: van.t });
    if (!isSilence && isIn === (van.since === undefined)) {
      expected.push({ type: isIn ? "enter" : "leave", id, t, since: van.since });
      Object.assign(van, { since: isIn ? t : undefined, isSent: false });
    }
    vans.set(id, Object.assign(van, { t, arrivedMs: run.uptimeMs }, isSilence && { isSent: false }));
    await run.shake();
  }
  expect(byObject(await allEvents(run.db, "w"))).toEqual(byObject(expected));
  expect(expected.filter(({ type }) => type === "silent" || type === "dwell").length).toBeGreaterThan(3);
});

test.each(seeds(6))("a visit that setProps begins goes by the clock of the last real fix (seed %i)", async (seed) => {
  const run = await watched(new World(seed), {
    layer: "zones",
    where: { status: "busy" },
    dwell: "5s",
    dwellBy: "clock",
  });
  const types = async () => (await allEvents(run.db, "w")).map(({ type }) => type);
  await run.db.ingest("vans", fix("van", 0, 10.5));
  await run.wait(3000);
  await run.db.ingest("vans", fix("other", 0, 9));
  await run.shake(seed % 2 === 0);
  await run.db.setProps("vans", "van", { status: "busy" });
  await run.wait(2000);
  expect(await types()).toEqual(["enter"]);
  await run.wait(1);
  expect(await types()).toEqual(["enter", "dwell"]);
});

test.each(seeds(16))("near (seed %i)", async (seed) => {
  const world = new World(seed);
  const [distance, margin, otherFleet] = [
    4.1 * world.metresPerStep,
    world.pick([0, world.metresPerStep]),
    world.pick([undefined, "bikes"]),
  ];
  const [ids, on] = [
    world.pick([undefined, ["o1", "o2", "o5"]]),
    world.pick([undefined, [{ left: "load", op: "lt", right: "load" }]]),
  ];
  const run = await watched(world, { near: { distance, fleet: otherFleet, maxAge: "6s" }, margin, ids, on });
  const [newest, open] = [{ vans: new Map(), bikes: new Map() }, new Map()];
  let expected = [];
  const qualifies = (a, b) =>
    (!ids || ids.includes(a.id) || (!otherFleet && ids.includes(b.id))) &&
    (!on || a.props.load < b.props.load || (!otherFleet && b.props.load < a.props.load));
  for (let round = 0; round < 25; round++) {
    const fleet = otherFleet && world.chance(0.5) ? otherFleet : "vans";
    const instants = [0, 1].map((step) =>
      world
        .some(world.times(10, (i) => `o${i}`))
        .map((id) => fix(id, 2 * round + step, ...world.position(), { props: { load: world.int(3) } })),
    );
    await run.db.ingest(fleet, world.shuffled(instants.flat()));
    for (const movers of instants) {
      for (const one of movers) newest[fleet].set(one.id, one);
      for (const a of newest.vans.values()) {
        for (const b of newest[otherFleet ?? "vans"].values()) {
          if ((!otherFleet && a.id >= b.id) || !(movers.includes(a) || movers.includes(b))) continue;
          const [key, metres, isStale] = [
            `${a.id} ${b.id}`,
            haversine([a.lon, a.lat], [b.lon, b.lat]),
            Math.abs(a.t - b.t) > 6000,
          ];
          const [since, t] = [open.get(key), movers[0].t];
          const holds =
            !isStale &&
            qualifies(a, b) &&
            Math.round(metres * 1000) <= Math.round((distance + (since ? margin : 0)) * 1000);
          if (holds === open.has(key)) continue;
          expected.push({
            type: holds ? "near" : "apart",
            id: a.id,
            other: b.id,
            t,
            lon: a.lon,
            since,
            reason: isStale ? "stale" : undefined,
          });
          if (holds) open.set(key, t);
          else open.delete(key);
        }
      }
    }
    if (round === 12 && newest[fleet].delete("o1")) {
      await run.db.deleteObject(fleet, "o1");
      const isErased = (id, other) =>
        (fleet === "vans" && id === "o1") || (fleet === (otherFleet ?? "vans") && other === "o1");
      expected = expected.filter(({ id, other }) => !isErased(id, other));
      for (const key of open.keys()) if (isErased(...key.split(" "))) open.delete(key);
    }
    await run.shake();
  }
  const inOrder = (events) =>
    events
      .map(({ type, id, other, t, lon, since, reason }) => ({ type, id, other, t, lon, since, reason }))
      .sort((a, b) => a.t - b.t || byText(a.id, b.id) || byText(a.other, b.other));
  expect(inOrder(await allEvents(run.db, "w"))).toEqual(inOrder(expected));
  expect(expected.length).toBeGreaterThan(0);
});
