import { expect, test } from "vitest";
import { assemble } from "../../src/indexes/trajectories/assemble.js";
import { fixAt } from "../../src/indexes/trajectories/columns.js";
import { endRowOf } from "../../src/indexes/trajectories/slice.js";
import { ANY_TIME } from "../../src/ingest/collector.js";
import { readRecords } from "../../src/ingest/writes.js";
import { T0 } from "../support/harness.js";
import { World } from "../support/worlds.js";

function parcelOf(fixes) {
  const { batch } = readRecords(fixes, ANY_TIME, {});
  const ids = [...new Set(batch.ids)];
  return { fixes: batch, ids, owners: batch.ids.map((id) => ids.indexOf(id)) };
}

/** Stretches of a few tracks, which overlap, touch and repeat each other's times with other contents. */
function stretches(world) {
  const stepMs = world.pick([1, 1000, 2 ** 27]);
  return world.times(1 + world.int(12), () => {
    const [id, first, stride] = [world.pick(["b", "a", "😀", "\uff5e"]), world.int(60), world.pick([1, 1, 2, -1])];
    return world.times(1 + world.int(20), (i) => ({
      id,
      t: T0 + (first + i * stride) * stepMs,
      lon: world.pick([1, 2]),
      lat: 1,
      ...(world.chance(0.3) && { speed: world.int(2) }),
      ...(world.chance(0.3) && { props: { status: world.pick(["x", "y"]) } }),
    }));
  });
}

const fixesOf = (extracts) =>
  extracts.flatMap(({ ids, slice }) =>
    ids.flatMap((id, entry) =>
      Array.from({ length: endRowOf(slice, entry) - slice.rowStart[entry] }, (_, i) =>
        fixAt(slice, slice.rowStart[entry] + i, id),
      ),
    ),
  );

test("fixes in any order make one track an object, and of repeats the same one is kept", () => {
  for (let seed = 0; seed < 200; seed++) {
    const world = new World(seed);
    const given = stretches(world);
    const all = given.flat();
    const found = fixesOf(assemble(given.map(parcelOf), world.pick([1, 16, 1000])));
    const keys = [...new Set(all.map(({ id, t }) => `${id} ${t}`))].sort();
    expect(found.map(({ id, t }) => `${id} ${t}`)).toEqual(keys);
    expect(all).toEqual(expect.arrayContaining(found));
    const shuffled = all.map((fix) => [world.random(), fix]).sort(([a], [b]) => a - b);
    expect(fixesOf(assemble([parcelOf(shuffled.map(([, fix]) => fix))], 1000))).toEqual(found);
  }
});
