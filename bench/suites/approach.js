import { seededRandom } from "../../dist/simulator/simulator.js";
import { atLeast, count, ms, mustBeClose, mustEqual, Table, timed, times } from "../support/measure.js";
import { startPostgis } from "../support/peers.js";
import { batchesOf, DAY_MS, objectId, placeInCity } from "../support/points.js";
import { openEngine, openReleaseEngine, rounded, START_MS } from "../support/workload.js";

const [TAXIS, FIXES_PER_TAXI, K, SWEEP_SAMPLE, POSTGIS_SAMPLE] = [10_000, 1200, 10, 12, 2];
const RADIANS = Math.PI / 180;

/** Taxis that drive to one place after another at 3 to 9 m/s, each reporting at its own uneven pace. */
function taxis(objects, perObject, spanMs, seed) {
  const random = seededRandom(seed);
  const [timeMs, lon, lat] = [0, 0, 0].map(() => new Float64Array(objects * perObject));
  for (let first = 0; first < timeMs.length; first += perObject) {
    const own = timeMs.subarray(first, first + perObject);
    for (let i = 0; i < perObject; i++) own[i] = START_MS + Math.floor((random() * spanMs) / perObject) * perObject + i;
    own.sort();
    let [place, goal] = [placeInCity(random), placeInCity(random)];
    const degreesPerMs = (3 + 6 * random()) / 1e8;
    for (let i = 0; i < perObject; i++) {
      const share = Math.min(
        1,
        (degreesPerMs * (own[i] - (own[i - 1] ?? own[0]))) / Math.hypot(goal[0] - place[0], goal[1] - place[1]),
      );
      place = place.map((at, axis) => rounded(at + share * (goal[axis] - at)));
      if (share === 1) goal = placeInCity(random);
      [lon[first + i], lat[first + i]] = place;
    }
  }
  return { count: timeMs.length, perObject, timeMs, lon, lat };
}

/** One pair, step by step. Motion is even in lon/lat; over a few kilometres the plane at the pair's latitude finds when they are nearest. */
function sweepPair({ timeMs, lon, lat }, i0, j0, fromMs, toMs, perObject) {
  const [iLast, jLast] = [i0, j0].map((row) => row - (row % perObject) + perObject - 1);
  let least = Infinity;
  for (let i = i0, j = j0; i < iLast && j < jLast; ) {
    const start = Math.max(fromMs, timeMs[i], timeMs[j]);
    const end = Math.min(toMs, timeMs[i + 1], timeMs[j + 1]);
    if (start > toMs) break;
    if (start <= end) {
      const [a, b] = [1 / (timeMs[i + 1] - timeMs[i]), 1 / (timeMs[j + 1] - timeMs[j])];
      const [ax, ay, bx, by] = [
        (lon[i + 1] - lon[i]) * a,
        (lat[i + 1] - lat[i]) * a,
        (lon[j + 1] - lon[j]) * b,
        (lat[j + 1] - lat[j]) * b,
      ];
      const ownLat = lat[i] + ay * (start - timeMs[i]);
      const x = lon[i] + ax * (start - timeMs[i]) - lon[j] - bx * (start - timeMs[j]);
      const y = ownLat - lat[j] - by * (start - timeMs[j]);
      const [dx, dy] = [ax - bx, ay - by];
      const when = Math.max(0, Math.min(end - start, -(x * dx * 0.746 + y * dy) / (dx * dx * 0.746 + dy * dy) || 0));
      const north = y + dy * when;
      if (north * north < least)
        least = Math.min(least, ((x + dx * when) * Math.cos((ownLat + ay * when) * RADIANS)) ** 2 + north * north);
    }
    if (timeMs[i + 1] <= timeMs[j + 1]) i++;
    else j++;
  }
  return Math.sqrt(least) * RADIANS * 6_371_008.8;
}

const sumOfBest = (distances) =>
  distances
    .sort((a, b) => a - b)
    .slice(0, K)
    .reduce((a, b) => a + b);

function allPairs(data, lefts, { from, to }) {
  const firsts = Array.from({ length: TAXIS }, (_, taxi) => {
    const own = data.timeMs.subarray(taxi * FIXES_PER_TAXI, (taxi + 1) * FIXES_PER_TAXI);
    return (
      taxi * FIXES_PER_TAXI +
      Math.max(
        0,
        own.findLastIndex((t) => t <= from),
      )
    );
  });
  const best = (left) =>
    sumOfBest(
      firsts.flatMap((first, right) =>
        right === left ? [] : sweepPair(data, firsts[left], first, from, to, FIXES_PER_TAXI),
      ),
    );
  best(lefts);
  return () => Array.from({ length: lefts }, (_, left) => best(left));
}

/** Lines with time as their measure, in an equirectangular plane, cut to the window beforehand. */
function closestPointOfApproach(data, { from, to }) {
  const postgis = startPostgis();
  if (!postgis) return undefined;
  const rows = Float64Array.from(data.timeMs.keys()).filter(
    (row) => data.timeMs[row + 1] >= from && data.timeMs[row - 1] <= to,
  );
  postgis.table("fixes", {
    taxi: rows.map((row) => Math.floor(row / FIXES_PER_TAXI)),
    t: rows.map((row) => data.timeMs[row] - from),
    lon: rows.map((row) => data.lon[row]),
    lat: rows.map((row) => data.lat[row]),
  });
  postgis.sql(`CREATE UNLOGGED TABLE tracks (taxi float8, track geometry); ALTER TABLE tracks ALTER track SET STORAGE plain;
    INSERT INTO tracks SELECT taxi, ST_GeometryN(ST_LocateBetween(ST_MakeLine(ST_MakePointM(lon * 111195.08 * cosd(30.27), lat * 111195.08, t) ORDER BY t), 0, ${to - from}), 1)
    FROM fixes GROUP BY taxi`);
  return postgis.timed(`SELECT sum(apart) FROM tracks lefts, LATERAL (
    SELECT ST_DistanceCPA(lefts.track, track) apart FROM tracks WHERE taxi <> lefts.taxi ORDER BY 1 LIMIT ${K}) nearest WHERE lefts.taxi < ${POSTGIS_SAMPLE}`);
}

export default async function () {
  const db = await openEngine();
  const data = taxis(TAXIS, FIXES_PER_TAXI, 7 * DAY_MS, 1);
  await db.load("taxis", batchesOf(data));
  const week = { type: "closestApproach", left: { fleet: "taxis" }, right: { fleet: "taxis" }, k: K };
  const day = { ...week, from: START_MS + 3 * DAY_MS, to: START_MS + 4 * DAY_MS };
  await db.run({ ...day, to: day.from + 600_000 });
  const sums = new Map();
  const rows = [];
  const full = await db.run(day, (row) => rows.push(row));
  for (const { leftId, distance } of rows) sums.set(leftId, (sums.get(leftId) ?? 0) + distance);
  const table = new Table("10,000 taxis, 12M fixes in a week, k = 10, one worker", "time", "ratio");
  table.row(`one day: ${count(full.rows)} rows`, ms(full.ms), "");

  const release = await openReleaseEngine();
  await release.load("taxis", batchesOf(data));
  await release.run({ ...day, to: day.from + 600_000 });
  const releaseRows = [];
  const before = await release.run(day, (row) => releaseRows.push(row));
  await release.engine.close();
  mustEqual(JSON.stringify(rows) === JSON.stringify(releaseRows), true, "the release's rows");
  table.row("the first release", ms(before.ms), atLeast(before.ms / full.ms, 3));

  const sweep = await timed(allPairs(data, SWEEP_SAMPLE, day));
  for (const [taxi, sum] of sweep.result.entries())
    mustBeClose(sums.get(objectId(taxi)), sum, 0.005, `the sweep's distances of taxi ${taxi}`);
  const sweepMs = (sweep.ms * TAXIS) / SWEEP_SAMPLE;
  table.row(
    `a sweep of all pairs, scaled up from ${SWEEP_SAMPLE} left objects`,
    ms(sweepMs),
    atLeast(sweepMs / full.ms, 50),
  );
  const postgis = closestPointOfApproach(data, day);
  if (postgis)
    mustBeClose(
      postgis.values[0],
      sweep.result.slice(0, POSTGIS_SAMPLE).reduce((a, b) => a + b),
      0.005,
      "PostGIS's distances",
    );
  const postgisMs = postgis && (postgis.ms * TAXIS) / POSTGIS_SAMPLE;
  table.row(
    `PostGIS's ST_DistanceCPA, scaled up from ${POSTGIS_SAMPLE}`,
    postgis ? ms(postgisMs) : "skipped: absent",
    postgis ? times(postgisMs / full.ms) : "",
  );

  const winners = new Set();
  const top = await db.run({ ...day, top: { h: 10, by: "sum" } }, ({ leftId }) => winners.add(leftId));
  mustEqual([...winners], [...sums.keys()].sort((a, b) => sums.get(a) - sums.get(b)).slice(0, 10), "the top 10");
  table.row("`top` with h = 10, by sum", ms(top.ms), atLeast(full.ms / top.ms, 2));
  for (const [fleet, seed] of [
    ["a", 2],
    ["b", 3],
  ])
    await db.load(fleet, batchesOf(taxis(100_000, 10, 600_000, seed)));
  const two = await db.run({ ...week, left: { fleet: "a" }, right: { fleet: "b" } });
  table.row("two fleets of 100,000 objects, 10 fixes each in 10 minutes", ms(two.ms), "");
  return [table];
}
