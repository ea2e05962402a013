import { expect, test } from "vitest";
import { embedded, T0 } from "../support/harness.js";
import { World } from "../support/worlds.js";

const AWKWARD = [-0, 0, 1e308, -1e308, 5e-324, 0.1 + 0.2, 2 ** 53, -(2 ** 49) - 1, 1e-9, 123456.789, 2 ** 32];

/** Each key's values, from a fix's place in its track. */
function propMakers(world) {
  const rarely = (share, make, otherwise) => (i) => (world.chance(share) ? make(i) : otherwise?.(i));
  const awkward = () => world.pick(AWKWARD);
  return {
    constant: () => "same",
    counter: (i) => 1e12 + 7 * i,
    falling: (i) => -3 * i,
    decimals: rarely(0.01, awkward, () => world.int(1e6) / 100),
    doubles: () => world.random() * 1e5,
    awkward,
    flag: () => world.chance(0.5),
    text: () => world.pick(["", "a", "ü", "0", "null"]),
    unique: (i) => `text ${i} ${world.int(1e9)}`,
    sparse: rarely(0.3, (i) => i),
    rare: rarely(0.002, awkward),
    changing: () => world.pick([1, "1", true, -0, 1.5, undefined]),
    [`only-${world.int(3)}`]: rarely(0.01, () => "seldom"),
  };
}

function tracks(world) {
  const makers = Object.entries(propMakers(world));
  const lengths = [1, 2, 15, 16, 17, 33, 200, 700];
  return lengths.flatMap((length, object) => {
    const [stepMs, scale] = [world.pick([1, 1000, 86_400_000]), world.pick([1e7, 1e6, 1e5, 1])];
    const place = world.pick([
      world.position.bind(world),
      () => [180, 90].map((most) => Math.round((2 * world.random() - 1) * most * scale) / scale || 1),
      () => [-180, 90],
    ]);
    let t = T0 - 3000 * stepMs;
    return world.times(length, (i) => {
      const [lon, lat] = place();
      const props = makers.map(([key, make]) => [key, make(i)]).filter(([, value]) => value !== undefined);
      t += stepMs * (object % 2 ? 1 : 1 + world.int(3));
      return {
        ...{ id: `v${object}`, t, lon, lat },
        ...(world.chance(0.9) && { speed: world.int(5000) / 100 }),
        ...(object % 3 === 0 && { heading: world.int(360) }),
        ...(world.chance(0.95) && { props: Object.fromEntries(props) }),
      };
    });
  });
}

test.each([1, 2, 3, 4, 5, 6, 7, 8])("packing keeps every value and its type (seed %i)", async (seed) => {
  const world = new World(seed);
  const { db, engine } = await embedded({}, { headFixes: 64, tickMs: 1e9 });
  const all = tracks(world);
  const stored = async () => (await db.query({ type: "fixes", fleet: "vans" })).rows;
  const arrivals = seed % 2 ? world.shuffled(all) : all.toSorted((a, b) => a.t - b.t);
  // Later merges take packed slices together with plain ones.
  for (let start = 0; start < all.length; start += 250) {
    await db.ingest("vans", arrivals.slice(start, start + 250));
    await engine.compact();
  }
  const plain = await embedded({}, { tickMs: 1e9 });
  await plain.db.ingest("vans", all);
  const expected = (await plain.db.query({ type: "fixes", fleet: "vans" })).rows;
  expect(expected.map(({ id, t, lon, lat }) => [id, t, lon, lat])).toEqual(
    all.map(({ id, t, lon, lat }) => [id, t, lon, lat]),
  );
  const isPacked = (one) => one.state.fleet("vans").slices[0].isPacked;
  expect([isPacked(engine), Boolean(isPacked(plain.engine))]).toEqual([true, false]);
  expect(await stored()).toEqual(expected);
  expect(expected.map(({ props }) => props)).toEqual(all.map(({ props }) => props));

  await db.deleteObject("vans", "v7");
  await engine.compact();
  expect(await stored()).toEqual(expected.filter(({ id }) => id !== "v7"));
});
