import { expect, test } from "vitest";
import { embedded } from "../support/harness.js";
import { minimise } from "../support/plain-items.js";
import { byText, haversine, tracksOf } from "../support/plain-scan.js";
import { seeds, World } from "../support/worlds.js";

/** The steps that an object exists for; a fix on its own is one of no length. */
const stepsOf = (track, maxGap = Infinity) =>
  track.map((fix, i) => [fix, track[i + 1]?.t - fix.t <= maxGap ? track[i + 1] : fix]);

/** Times near 1.7e12 cannot hold the fractions that a fast object needs, so this one comes in two parts. */
function placeAt([a, b], start, sinceStart) {
  const share = a === b ? 0 : (sinceStart - (a.t - start)) / (b.t - a.t);
  const east = Math.abs(b.lon - a.lon) > 180 ? b.lon - a.lon - 360 * Math.sign(b.lon - a.lon) : b.lon - a.lon;
  return [a.lon + share * east, a.lat + share * (b.lat - a.lat)];
}

function closest(own, other, { from = -Infinity, to = Infinity, maxGap }) {
  let least = Infinity;
  for (const a of stepsOf(own, maxGap)) {
    for (const b of stepsOf(other, maxGap)) {
      const [start, end] = [Math.max(from, a[0].t, b[0].t), Math.min(to, a[1].t, b[1].t)];
      const apartAt = (share) =>
        haversine(placeAt(a, start, share * (end - start)), placeAt(b, start, share * (end - start)));
      if (start <= end) least = Math.min(least, start === end ? apartAt(0) : minimise(apartAt));
    }
  }
  return least;
}

test.each(seeds(24))("closest approaches match a search of all pairs (seed %i)", async (seed) => {
  const world = new World(seed);
  const open = await embedded({ workers: 1 + world.int(3) });
  const fleets = { a: world.tracks(40, 12), b: world.tracks(20, 25) };
  for (const [name, fixes] of Object.entries(fleets)) await open.db.ingest(name, fixes);
  const left = { fleet: "a", ...(world.chance(0.3) && { ids: world.some([...tracksOf(fleets.a).keys()]) }) };
  const query = {
    type: "closestApproach",
    left,
    right: { fleet: world.pick(["a", "a", "b"]) },
    k: world.pick([1, 3, 50]),
    ...world.window(),
  };
  Object.assign(
    query,
    world.chance(0.4) && { maxGap: 9000 },
    world.chance(0.3) && { maxDistance: world.metresPerStep * 2.345 },
  );

  const { rows } = await open.db.query(query);
  const expected = [...tracksOf(fleets.a)]
    .filter(([id]) => left.ids?.includes(id) ?? true)
    .flatMap(([leftId, own]) => {
      const others = [...tracksOf(fleets[query.right.fleet])].filter(
        ([id]) => query.right.fleet === "b" || id !== leftId,
      );
      const distances = others
        .map(([, other]) => closest(own, other, query))
        .filter(
          (metres) =>
            metres < Infinity && Math.round(metres * 1000) <= Math.round((query.maxDistance ?? Infinity) * 1000),
        );
      const near = (metres) => expect.toSatisfy((found) => Math.abs(found - metres) <= 0.02 + metres * 1e-5);
      return distances
        .sort((a, b) => a - b)
        .slice(0, query.k)
        .map((metres, i) => ({ leftId, rank: i + 1, distance: near(metres) }));
    });
  expect(rows, JSON.stringify(query)).toMatchObject(expected);

  // Each row's time is one at which its pair is that close.
  for (const { leftId, rightId, distance, t } of rows.slice(0, 60)) {
    const around = { ...query, from: Math.max(t - 1, query.from ?? 0), to: Math.min(t + 1, query.to ?? Infinity) };
    expect(
      closest(tracksOf(fleets.a).get(leftId), tracksOf(fleets[query.right.fleet]).get(rightId), around),
    ).toBeLessThan(distance * (1 + 1e-5) + 0.02);
  }

  for (const by of ["max", "min", "sum", "avg"]) {
    const h = world.pick([1, 4, 100]);
    const scored = [...new Set(rows.map(({ leftId }) => leftId))]
      .map((id) => rows.filter(({ leftId }) => leftId === id))
      .filter((own) => own.length === query.k)
      .map((own) => {
        const mm = own.map(({ distance }) => Math.round(distance * 1000));
        const sum = mm.reduce((a, b) => a + b);
        return own.map((row) => ({
          ...row,
          score: { max: mm.at(-1) / 1000, min: mm[0] / 1000, sum: sum / 1000, avg: sum / (1000 * query.k) }[by],
        }));
      });
    const best = scored
      .sort(([a], [b]) => a.score - b.score || byText(a.leftId, b.leftId))
      .slice(0, h)
      .flat();
    expect((await open.db.query({ ...query, top: { h, by } })).rows, `top by ${by}`).toEqual(best);
  }
});
