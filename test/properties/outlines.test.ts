// The other topological tests favour what is awkward, which the join's WebAssembly leaves to the tracker. These favour what it decides.
import { expect, test } from "vitest";
import { collection, embedded, feature, T0 } from "../support/harness.js";
import { scanVisits } from "../support/plain-scan.js";
import { seeds, World } from "../support/worlds.js";

/** Lumpy fences of all sizes in a square so many degrees wide, and tracks that wander among them. */
function scene(world, span, decimals) {
  const round = (degrees) => Number(degrees.toFixed(decimals));
  const place = () => [-20 + span * world.random(), 10 + span * world.random()];
  const ring = ([lon, lat], radius) => {
    const corners = world.pick([3, 9, 40, 300]);
    const points = world.times(corners, (i) => {
      const [angle, reach] = [(2 * Math.PI * i) / corners, radius * (0.6 + 0.4 * world.random())];
      return [lon + reach * Math.cos(angle), lat + reach * Math.sin(angle)].map((value) => Number(value.toFixed(7)));
    });
    return [...points, points[0]];
  };
  const features = world.times(world.pick([3, 30, 150]), (i) => {
    const [centre, radius] = [place(), span * world.pick([0.01, 0.05, 0.4])];
    const dates = world.chance(0.2) ? { validFrom: world.time(400), validTo: T0 + 500_000 } : {};
    if (world.chance(0.1)) return feature(`f${i}`, "Point", centre, { ...dates, radius: radius * 1e5 });
    const parts = [[ring(centre, radius), ring(centre, radius / 3)], [ring(place(), radius)]];
    return feature(`f${i}`, "MultiPolygon", parts.slice(world.int(2)), dates);
  });
  const fixes = world.times(6, (object) => {
    let [[lon, lat], heading] = [place(), 7 * world.random()];
    const pace = span * world.pick([0.0002, 0.003, 0.03]);
    return world.times(1 + world.int(object === 0 ? 6000 : 600), (i) => {
      heading += world.random() - 0.5;
      if (world.chance(0.9)) {
        lon = Math.max(-20, Math.min(span - 20, lon + pace * Math.cos(heading)));
        lat = Math.max(10, Math.min(span + 10, lat + pace * Math.sin(heading)));
      }
      return { id: `v${object}`, t: T0 + 1000 * i + world.int(900), lon: round(lon), lat: round(lat) };
    });
  });
  return { features, fixes: fixes.flat() };
}

test.each(seeds(12))("outlines and the grid find the same visits, to the millisecond (seed %i)", async (seed) => {
  const world = new World(seed);
  const { features, fixes } = scene(world, [0.02, 0.5, 40][seed % 3], [7, 6, 5, 4][seed % 4]);
  const { db, engine } = await embedded({}, { headFixes: world.pick([700, 100_000]) });
  await db.putFeatures("layer", collection(features));
  for (const batch of world.batches(fixes)) await db.ingest("fleet", batch);
  if (seed % 5 > 0) await engine.compact();
  const run = (query, fewOutlines) => {
    engine.settings.joinTuning = { ...engine.settings.joinTuning, fewOutlines, fixesPerOutline: Infinity };
    return db.query({ type: "visits", fleet: "fleet", layer: "layer", explain: true, ...query });
  };
  const some = { ...world.window(600), features: world.some(features.map(({ id }) => id)).concat("f0") };
  for (const query of [{}, some, { interpolation: "linear" }, { ...some, interpolation: "linear", maxGap: 1300 }]) {
    const [byOutlines, byGrid] = [await run(query, Infinity), await run(query, 0)];
    expect([byOutlines, byGrid].map(({ stats }) => stats.plan.strategy.split(" ")[0])).toEqual(["runs", "fixes"]);
    expect(byOutlines.rows, JSON.stringify(query)).toEqual(byGrid.rows);
    if (query === some && features.length < 100)
      expect(byOutlines.rows).toEqual(scanVisits(fixes, features, { type: "visits", ...query }));
  }
});
