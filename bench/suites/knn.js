import { seededRandom } from "../../dist/simulator/simulator.js";
import { atLeast, atMost, count, ms, mustBeClose, repeated, Table } from "../support/measure.js";
import { python, scratchDirectory, share, startPostgis } from "../support/peers.js";
import { batchesOf, cold, objectId, pickUps, placeInCity } from "../support/points.js";
import { blob, openEngine, START_MS } from "../support/workload.js";

const SAMPLE = 1000;
const knn = (left, right, more) => ({ type: "knn", left: { fleet: left }, right: { fleet: right }, k: 10, ...more });

async function sumOfDistances(db, query) {
  let sum = 0;
  await db.run(query, ({ distance }) => {
    sum += distance;
  });
  return sum;
}

/** PostGIS with no index on time: a GiST index of geography on a table in spatial order, walked in order of distance. */
function lateralJoin(left, right) {
  const postgis = startPostgis();
  if (!postgis) return undefined;
  const columns = ({ lon, lat, timeMs }, rows) => ({
    lon: lon.subarray(0, rows),
    lat: lat.subarray(0, rows),
    t: timeMs.subarray(0, rows).map((t) => t - START_MS),
  });
  postgis.table("lefts", columns(left, SAMPLE));
  postgis.table("given", columns(right, right.count));
  postgis.sql(`CREATE UNLOGGED TABLE rights AS SELECT ST_Point(lon, lat, 4326)::geography place, t FROM given ORDER BY ST_Point(lon, lat);
    CREATE INDEX ON rights USING gist (place); VACUUM ANALYZE rights`);
  const join = `SELECT sum(apart) FROM lefts, LATERAL (
    SELECT place <-> ST_Point(lon, lat, 4326)::geography apart FROM rights
    WHERE rights.t BETWEEN lefts.t - 1800000 AND lefts.t + 1800000 ORDER BY 1 LIMIT 10) nearest`;
  postgis.sql(join);
  return postgis.timed(join);
}

async function againstPeers(db, table) {
  const [left, right] = [1, 2].map((seed) => pickUps(1_000_000, { seed, days: 1 }));
  await db.load("left", batchesOf(left));
  await db.load("right", batchesOf(right));
  const plainSum = await sumOfDistances(db, knn("left", "right"));
  const plain = await cold(db, knn("left", "right"));
  const directory = scratchDirectory();
  share(directory, { leftLon: left.lon, leftLat: left.lat, rightLon: right.lon, rightLat: right.lat });
  const scipy = python("neighbours", "scipy", directory);
  if (scipy) mustBeClose(plainSum, scipy.result, 1e-6, "the sum of SciPy's distances");
  table.row(
    "1M × 1M points",
    count(plain.rows),
    ms(plain.ms),
    scipy ? `SciPy's cKDTree ${ms(scipy.ms)}: ${atLeast(scipy.ms / plain.ms, 1)}` : "SciPy skipped: absent",
  );

  const inTime = knn("left", "right", { maxTimeApart: "30m" });
  const sampleSum = await sumOfDistances(db, { ...inTime, left: { fleet: "left", ids: [objectId(0)] } });
  const timely = await cold(db, inTime);
  const postgis = lateralJoin(left, right);
  if (postgis) mustBeClose(sampleSum, postgis.values[0], 1e-5, "the sum of PostGIS's distances");
  const scaledMs = postgis && (postgis.ms * left.count) / SAMPLE;
  table.row(
    "the same within 30 minutes, over a day",
    count(timely.rows),
    ms(timely.ms),
    postgis ? `PostGIS, scaled up, ${ms(scaledMs)}` : "PostGIS skipped: absent",
  );
}

async function otherShapes(db, table) {
  const timeOf = async (label, query) => {
    const { rows, ms: spent } = await cold(db, query);
    table.row(label, count(rows), ms(spent), "");
  };
  const some = (objects) => ({ fleet: "left", ids: Array.from({ length: objects }, (_, i) => objectId(i)) });
  for (const k of [3, 100, 1000])
    await timeOf(`10,000 × 1M points, k = ${count(k)}`, knn("left", "right", { left: some(10), k }));
  const random = seededRandom(5);
  const shapes = (make) =>
    Array.from({ length: 20_000 }, (_, id) => ({
      type: "Feature",
      id,
      properties: {},
      geometry: make(blob(placeInCity(random), 40, 12, random)),
    }));
  await db.putLayer(
    "polygons",
    shapes((polygon) => polygon),
  );
  await db.putLayer(
    "lines",
    shapes(({ coordinates: [ring] }) => ({ type: "LineString", coordinates: ring.slice(0, 7) })),
  );
  await timeOf("20,000 points × 20,000 polygons", knn("", "", { left: some(20), right: { layer: "polygons" } }));
  await timeOf(
    "20,000 lines × 20,000 polygons",
    knn("", "", { left: { layer: "lines" }, right: { layer: "polygons" } }),
  );
  const here = {
    geojson: { type: "Feature", id: "here", properties: {}, geometry: { type: "Point", coordinates: [-97.74, 30.27] } },
  };
  await db.load("taxis", batchesOf(pickUps(100_000, { seed: 9, days: 1, perObject: 10 })));
  const nearest = await repeated(
    21,
    async () => (await cold(db, knn("", "", { left: here, right: { fleet: "taxis", as: "positions" } }))).ms,
    20,
  );
  table.row("one point × the positions of 10,000", 10, ms(nearest.results.sort((a, b) => a - b)[10]), "");
}

async function atScale(db, table) {
  const spent = [];
  for (const [points, days] of [
    [870_000, 3],
    [8_700_000, 30],
  ]) {
    for (const [fleet, seed] of [
      ["left", 3],
      ["right", 4],
    ]) {
      await db.call("deleteFleet", { fleet });
      await db.load(fleet, batchesOf(pickUps(points, { seed, days })));
    }
    const run = await cold(db, knn("left", "right", { maxTimeApart: "30m" }));
    spent.push(run.ms);
    table.row(
      `${count(points)} × ${count(points)} within 30 minutes, over ${days} days`,
      count(run.rows),
      ms(run.ms),
      spent.length === 2 ? `over a tenth: ${atMost(spent[1] / spent[0], 12)}` : "",
    );
  }
  await db.load("right", batchesOf(pickUps(1_300_000, { seed: 5, days: 30 }), 8700));
  await db.load("places", batchesOf(pickUps(120_000, { seed: 6, days: 1, perObject: 1 })));
  const both = await cold(db, knn("places", "right", { both: true }));
  table.row("120,000 places × 10M fixes, both ways", count(both.rows), ms(both.ms), "");
}

export default async function () {
  const db = await openEngine();
  const table = new Table("k = 10, one worker, indexes built on the clock", "rows", "Wakeline", "against");
  await againstPeers(db, table);
  await otherShapes(db, table);
  await atScale(db, table);
  return [table];
}
