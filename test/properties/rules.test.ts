import { cpSync } from "node:fs";
import { expect, test } from "vitest";
import {
  allEvents,
  collection,
  embedded,
  fix,
  square,
  T0,
  temporaryDirectory,
  withoutCursors,
} from "../support/harness.js";
import { byText, haversine } from "../support/plain-scan.js";
import { seeds, World } from "../support/worlds.js";

const apartM = (a, b) => haversine([a.lon, a.lat], [b.lon, b.lat]);
const MAX_SPEED = 30;
const allFixes = async (db) => (await db.query({ type: "fixes", fleet: "fleet" })).rows;

/** A database that can be crashed, with or without a snapshot, and opened again. */
async function crashable(world, internals = {}) {
  const open = async (data) =>
    Object.assign(own, { data }, await embedded({ data }, { ...world.tuning(), ...internals }));
  const own = {
    async crash() {
      if (world.chance(0.5)) await own.engine.snapshot();
      const copy = temporaryDirectory();
      cpSync(own.data, copy, { recursive: true, filter: (path) => !path.endsWith("lock") });
      await own.engine.close();
      await open(copy);
    },
  };
  return open(temporaryDirectory());
}

/** The rules as the manual words them, for one object. */
class PlainTrack {
  fixes = [];
  jumps = [];

  add(fix) {
    const isWithin = (a, b) => apartM(a, b) <= (MAX_SPEED * (b.t - a.t)) / 1000;
    if (fix.props?.accuracy > 100) return "dropped";
    if (this.fixes.some(({ t }) => t === fix.t)) return "duplicate";
    const before = this.fixes.findLast(({ t }) => t < fix.t);
    const isLate = fix.t < this.fixes.at(-1)?.t;
    if (before && !isWithin(before, fix)) {
      if (isLate) return "jump";
      const inARow = [...this.jumps.filter(({ t }) => t > before.t && t < fix.t), fix];
      if (!(inARow.length === 3 && isWithin(inARow[0], inARow[1]) && isWithin(inARow[1], fix))) {
        if (!this.jumps.some(({ t }) => t === fix.t))
          this.jumps = [...inARow, ...this.jumps.filter(({ t }) => t > fix.t)].slice(-2);
        return "jump";
      }
    }
    if (!isLate) this.jumps = [];
    this.fixes = [...this.fixes, fix].sort((a, b) => a.t - b.t);
    return "accepted";
  }
}

test("three jumps are in a row by their times, in whatever order the first two arrive", async () => {
  const { db } = await embedded();
  await db.putFleet("fleet", { maxSpeed: MAX_SPEED });
  for (const [seconds, lon] of [
    [0, 10],
    [20, 12],
    [10, 12],
    [30, 12],
  ])
    await db.ingest("fleet", fix("a", seconds, lon));
  expect((await allFixes(db)).map(({ t }) => t - T0)).toEqual([0, 30_000]);
});

test.each(seeds(10))("drop, maxSpeed and deleteFixes match a plain model, through crashes (seed %i)", async (seed) => {
  const world = new World(seed);
  const run = await crashable(world);
  await run.db.putFleet("fleet", { drop: [{ accuracy: { gt: 100 } }], maxSpeed: MAX_SPEED });
  const [tracks, homes, sent, seen] = [world.times(4, () => new PlainTrack()), [10, 10, 10, 10], [], new Set()];
  let second = 100;
  const next = () => {
    if (sent.length > 0 && world.chance(0.15)) return world.pick(sent.slice(-12));
    const object = world.int(4);
    if (world.chance(0.06)) homes[object] += 1;
    const lon = Number((homes[object] + (world.chance(0.1) ? 2 : world.int(3) / 1e4)).toFixed(4));
    return fix(`v${object}`, ++second - (world.chance(0.1) ? world.int(60) + 0.5 : 0), lon, 50, {
      props: { accuracy: world.pick([5, 5, 5, 5, 500]) },
    });
  };
  for (let round = 0; round < 25; round++) {
    const writes = world.times(1 + world.int(3), () =>
      world.times(1 + world.int(9), () => sent[sent.push(next()) - 1]),
    );
    // They share a sync, so each is judged before the one before it is stored.
    const answers = await Promise.all(writes.map((fixes) => run.db.ingest("fleet", fixes)));
    for (const [i, fixes] of writes.entries()) {
      const verdicts = [];
      for (const [index, one] of [...fixes.entries()].sort(([, a], [, b]) => a.t - b.t))
        verdicts[index] = tracks[one.id[1]].add(one);
      const errors = verdicts.flatMap((code, index) => (code === "jump" || code === "dropped" ? { index, code } : []));
      expect(answers[i]).toMatchObject({
        accepted: verdicts.filter((code) => code === "accepted").length,
        rejected: errors.length,
        errors,
      });
      for (const verdict of verdicts) seen.add(verdict);
    }
    const [object, from] = [world.int(4), T0 + 1000 * (second - world.int(40))];
    const to = world.pick([undefined, from + 9000]);
    const isKept = ({ t }) => t < from || t >= to;
    if (world.chance(0.2) && !tracks[object].fixes.every(isKept)) {
      await run.db.deleteFixes("fleet", `v${object}`, { from, to });
      tracks[object].fixes = tracks[object].fixes.filter(isKept);
      if (tracks[object].fixes.length === 0) tracks[object].jumps = [];
    }
    if (world.chance(0.15)) await run.crash();
    const positions = (await run.db.query({ type: "positions", fleet: "fleet" })).rows;
    expect(positions).toEqual(tracks.flatMap(({ fixes }) => fixes.slice(-1)));
  }
  expect(await allFixes(run.db)).toEqual(tracks.flatMap(({ fixes }) => fixes));
  expect(seen.size).toBe(4);
});

test.each(seeds(8))(
  "under reorder, shuffled fixes give the events of ordered ones, through crashes (seed %i)",
  async (seed) => {
    const world = new World(seed);
    const clock = { nowMs: T0 + 1e6 };
    const [run, ordered] = [await crashable(world, { now: () => clock.nowMs }), await embedded()];
    const [fences, fixes] = [world.fences(8), world.tracks(6, 60).sort((a, b) => a.t - b.t)];
    const watches = [
      { layer: "layer", events: ["enter", "leave"], include: ["props"] },
      { layer: "layer", interpolation: "linear", where: { status: { ne: "busy" } } },
    ];
    for (const { db } of [run, ordered]) {
      await db.putFeatures("layer", collection(fences));
      for (const [i, watch] of watches.entries()) await db.putWatch(`w${i}`, { fleet: "fleet", ...watch });
    }
    await ordered.db.ingest("fleet", fixes);
    await run.db.putFleet("fleet", { reorder: "5s" });
    const wait = async (ms) => {
      clock.nowMs += ms;
      for (const _ of [0, 1]) await run.engine.ticks.fireDue();
    };
    for (let start = 0; start < fixes.length; start += 20) {
      const shuffled = world.shuffled(fixes.slice(start, start + 20));
      for (let i = 0; i < 20; i += 5) {
        await run.db.ingest("fleet", [...shuffled.slice(i, i + 5), shuffled[0]]);
        await wait(1500);
        if (world.chance(0.1)) await run.crash();
      }
      expect(await allFixes(run.db)).toHaveLength(Math.min(fixes.length, start + 20));
    }
    await wait(5000);
    const eventsOf = async ({ db }, watch) =>
      withoutCursors(await allEvents(db, watch)).sort((a, b) => byText(a.id, b.id));
    expect((await eventsOf(ordered, "w0")).length).toBeGreaterThan(0);
    for (const watch of ["w0", "w1"]) expect(await eventsOf(run, watch)).toEqual(await eventsOf(ordered, watch));
    const before = await allEvents(run.db, "w0");
    await run.crash();
    expect(await allEvents(run.db, "w0")).toEqual(before);
  },
);

test("a fix waits as long as reorder says, unless it is erased meanwhile", async () => {
  const clock = { nowMs: T0 + 1e6 };
  const { db, engine } = await embedded({}, { now: () => clock.nowMs });
  const eventsAfter = async (ms) => {
    clock.nowMs += ms;
    for (const _ of [0, 1]) await engine.ticks.fireDue();
    return (await allEvents(db, "w")).map(({ id, type }) => `${id} ${type}`);
  };
  await db.putFeatures("zones", square);
  await db.putWatch("w", { fleet: "fleet", layer: "zones" });
  await db.putFleet("fleet", { reorder: "5s" });
  const idleBytes = engine.state.usage.events.bytes;
  await db.ingest(
    "fleet",
    ["kept", "cut", "erased"].map((id) => fix(id, 1, 10.5)),
  );
  expect(engine.state.usage.events.bytes).toBeGreaterThan(idleBytes);
  await db.deleteFixes("fleet", "cut", { to: T0 + 2000 });
  await db.deleteObject("fleet", "erased");
  expect(await eventsAfter(4999)).toEqual([]);
  expect(await eventsAfter(1)).toEqual(["kept enter"]);
});

test("after its newest fixes are erased, an object goes on from the one that remains", async () => {
  const { db } = await embedded();
  await db.putFeatures("zones", square);
  await db.putWatch("w", { fleet: "fleet", layer: "zones" });
  await db.ingest("fleet", [fix("a", 0, 9), fix("a", 2400, 10.5), fix("b", 0, 10.5)]);
  await db.deleteFixes("fleet", "a", { from: T0 + 1 });
  await db.deleteFixes("fleet", "b", { to: T0 + 1 });
  expect(await db.ingest("fleet", fix("a", 60, 9))).toMatchObject({ accepted: 1, late: 0 });
  expect((await allEvents(db, "w")).slice(2)).toMatchObject([
    { id: "b", type: "leave", reason: "removed" },
    { id: "a", type: "leave", t: T0 + 60_000, reason: "removed" },
  ]);
  await expect(db.deleteFixes("fleet", "a", {})).rejects.toThrow("from, to or both");
  await expect(db.deleteFixes("fleet", "b", { from: 0 })).rejects.toMatchObject({ code: "not_found" });
  await expect(db.putFleet("fleet", { drop: [{}] })).rejects.toThrow("would drop every fix");
});

test.each(["step", "linear"])(
  "a visit whose enter is erased ends at the next fix, after a crash too (%s)",
  async (interpolation) => {
    const run = await crashable(new World(1));
    await run.db.putFeatures("zones", square);
    await run.db.putWatch("w", { fleet: "fleet", layer: "zones", interpolation });
    await run.db.ingest(
      "fleet",
      ["a", "b"].flatMap((id) => [0, 10, 20].map((second) => fix(id, second, 10.5))),
    );
    await run.db.deleteFixes("fleet", "a", { to: T0 + 1 });
    await run.db.deleteFixes("fleet", "b", { from: T0 + 1, to: T0 + 15_000 });
    await run.engine.snapshot();
    await run.crash();
    await run.db.ingest("fleet", [fix("a", 30, 10.5), fix("b", 30, 10.5), fix("a", 40, 10.5)]);
    expect((await allEvents(run.db, "w")).slice(2)).toMatchObject([
      { id: "a", type: "leave", t: T0 + 30_000, since: T0, reason: "removed" },
      { id: "a", type: "enter", t: T0 + 30_000, initial: true },
    ]);
  },
);
