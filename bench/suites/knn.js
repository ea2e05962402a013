import { seededRandom } from "../../dist/simulator/simulator.js";
import {
  atLeast,
  atMost,
  bothTimes,
  coldAndWarm,
  count,
  ms,
  mustBeClose,
  repeated,
  Table,
} from "../support/measure.js";
import { python, scratchDirectory, share } from "../support/peers.js";
import { batchesOf, cold, objectId, pickUps, placeInCity } from "../support/points.js";
import { blob, openEngine } from "../support/workload.js";

const knn = (left, right, more) => ({ type: "knn", left: { fleet: left }, right: { fleet: right }, k: 10, ...more });

/** As the peer has it: the distances, each weighted by its rank and by its left point's place. */
async function digestOf(db, query) {
  let [sum, place] = [0, -1];
  await db.run(query, ({ rank, distance }) => {
    if (rank === 1) place++;
    sum += distance * rank * ((place % 7) + 1);
  });
  return sum;
}

async function againstScipy(db) {
  const table = new Table(
    "1M × 1M points, k = 10, one thread: first run / later runs",
    "Wakeline",
    "SciPy",
    "ratio of later runs",
  );
  const [left, right] = [1, 2].map((seed) => pickUps(1_000_000, { seed, days: 1 }));
  await db.load("left", batchesOf(left));
  await db.load("right", batchesOf(right));
  const directory = scratchDirectory();
  for (const [hand, { lon, lat, timeMs }] of Object.entries({ left, right }))
    share(directory, { [`${hand}Lon`]: lon, [`${hand}Lat`]: lat, [`${hand}Ms`]: timeMs });
  for (const [label, script, more] of [
    ["in space", "in_space"],
    ["within 30 minutes, over a day", "in_time", { maxTimeApart: "30m" }],
  ]) {
    const query = knn("left", "right", more);
    const own = await coldAndWarm(
      () => {},
      () => cold(db, query),
    );
    const scipy = python("neighbours", script, directory);
    if (scipy) mustBeClose(await digestOf(db, query), scipy.result, 1e-7, "the digest of SciPy's distances");
    table.row(label, bothTimes(own), bothTimes(scipy), scipy ? atLeast(scipy.ms / own.ms, 2) : "");
  }
  return table;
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
  const scipy = await againstScipy(db);
  const table = new Table("k = 10, one worker, indexes built on the clock", "rows", "Wakeline", "ratio");
  await otherShapes(db, table);
  await atScale(db, table);
  return [scipy, table];
}
