import { expect, test } from "vitest";
import { embedded } from "../support/harness.js";
import { areaTest, passesWhere, tracksOf } from "../support/plain-scan.js";
import { seeds, World } from "../support/worlds.js";

test.each(seeds(24))("fixes, objects and positions match a plain scan (seed %i)", async (seed) => {
  const world = new World(seed);
  const open = await embedded({ workers: 1 + world.int(2) }, world.tuning());
  // Over 49 days, a slice's times no longer fit 32 bits.
  const seconds = world.pick([100, 100, 20_000_000]);
  const fixes = world.tracks(25, 120, seconds);
  await world.load(open, "fleet", fixes);
  const rowsOf = async (query) => (await open.db.query({ fleet: "fleet", ...query })).rows;
  for (let i = 0; i < 6; i++) {
    const [filters, window] = [world.filters(fixes), world.window(seconds)];
    const isInArea = areaTest(filters.area);
    const passes = (fix) => (filters.ids?.includes(fix.id) ?? true) && isInArea(fix) && passesWhere(fix, filters.where);
    const tracks = [...tracksOf(fixes).values()];
    const expected = tracks.flat().filter((fix) => passes(fix) && !(fix.t < window.from) && !(fix.t >= window.to));
    expect(await rowsOf({ type: "fixes", ...filters, ...window })).toEqual(expected);
    expect(await rowsOf({ type: "objects", ...filters, ...window })).toEqual(
      [...new Set(expected.map(({ id }) => id))].map((id) => ({ id })),
    );

    const [at, maxAge] = [window.to, window.to && world.chance(0.5) ? seconds * 50 : undefined];
    const last = tracks.flatMap((track) => track.findLast(({ t }) => !(t > at)) ?? []);
    expect(await rowsOf({ type: "positions", ...filters, at, maxAge })).toEqual(
      last.filter((fix) => passes(fix) && !(fix.t < at - maxAge)),
    );
  }
});

test.each(seeds(12))(
  "writes count their duplicates and late fixes, through erasing and expiry (seed %i)",
  async (seed) => {
    const world = new World(seed);
    const fixes = world.tracks(10, 100);
    let now = Math.min(...fixes.map(({ t }) => t)) + 20_000;
    const { db, engine } = await embedded({ retain: 20_000 }, { ...world.tuning(), now: () => now, tickMs: 1e9 });
    let kept = [];
    for (let round = 0; round < 30; round++) {
      const batch = world.times(60, () => world.pick(fixes)).filter(({ t }) => t >= now - 20_000 && t < now + 10_000);
      const answer = { accepted: 0, duplicates: 0, late: 0 };
      for (const fix of batch.toSorted((a, b) => a.t - b.t)) {
        answer[kept.includes(fix) ? "duplicates" : "accepted"]++;
        if (kept.includes(fix)) continue;
        if (kept.some(({ id, t }) => id === fix.id && t > fix.t)) answer.late++;
        kept.push(fix);
      }
      expect(await db.ingest("fleet", batch)).toMatchObject(answer);
      // Left running, so that erasing and expiry meet a merge that is under way.
      const merging = world.chance(0.4) && engine.compact();
      if (world.chance(0.3) && kept.length > 0) {
        const { id } = world.pick(kept);
        await db.deleteObject("fleet", id);
        kept = kept.filter((fix) => fix.id !== id);
      }
      now += world.int(6) * 1000;
      await engine.expire();
      kept = kept.filter(({ t }) => t >= now - 20_000);
      await merging;
      expect((await db.query({ type: "fixes", fleet: "fleet" })).rows).toEqual([...tracksOf(kept).values()].flat());
      expect(await db.listFleets()).toMatchObject([{ fixes: kept.length, objects: tracksOf(kept).size }]);
    }
  },
);
