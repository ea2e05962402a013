import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { inAustin, layers } from "../support/layers.js";
import { atLeast, atMost, figure, median, ms, mustEqual, Table, timed, times } from "../support/measure.js";
import { scratchDirectory } from "../support/peers.js";
import { importInto } from "../support/release.js";
import { instants, openEngine, openReleaseEngine, START_MS, STEP_MS, windowOfRun } from "../support/workload.js";

const [OBJECTS, STEPS] = [10_000, 1000];
const OPENERS = [openReleaseEngine, openEngine];
const REAL_TRACKS = [
  ["Austin buses", "austin-buses-2017-03-21.csv", 10],
  ["New York ships", "new-york-ships.csv", 14],
  ["oystercatchers", "oystercatchers.csv.gz", 20],
];

/** What `work` gives for the release and for this build, one after the other. */
async function onBoth(sides, work) {
  const found = [];
  for (const [i, side] of sides.entries()) found.push(await work(side, i));
  return found;
}

/** The sides take turns, so that a drift of the machine bears on both. Gives each one's median. */
async function race(sides, runs, queryOf) {
  const spent = [[], []];
  for (let run = 0; run < runs + 3; run++) {
    const both = await onBoth(sides, (db) => timed(async () => (await db.run(queryOf(run))).rows));
    mustEqual(both[1].result, both[0].result, JSON.stringify(queryOf(run)));
    if (run >= 3) for (const side of [0, 1]) spent[side].push(both[side].ms);
  }
  return spent.map(median);
}

/** The rows of a query, in one order. */
async function rowsOf(db, query) {
  const rows = [];
  await db.run(query, (row) => rows.push(JSON.stringify(row)));
  return rows.sort().join("\n");
}

function bytesPerFix(db, fleet) {
  const store = db.engine.state.fleet(fleet);
  return store.bytes / store.extent().fixes;
}

async function addRealTracks(sizes) {
  for (const [name, file, target] of REAL_TRACKS) {
    const path = fileURLToPath(new URL(`../../../shared/data/tracks/${file}`, import.meta.url));
    if (!existsSync(path)) continue;
    const [before, now] = await onBoth(OPENERS, async (open, side) => {
      const data = scratchDirectory();
      await importInto(data, path, side === 0);
      const db = await open({ data });
      await db.engine.compact();
      const bytes = bytesPerFix(db, "tracks");
      await db.engine.close();
      return bytes;
    });
    sizes.row(name, figure(before), atMost(now, target, figure));
  }
}

export default async function () {
  const directories = OPENERS.map(() => scratchDirectory());
  const sides = await onBoth(OPENERS, (open, side) => open({ data: directories[side] }));
  const table = new Table("10M fixes, one worker", "first release", "now", "speed-up");
  const row = (label, [before, now], target) =>
    table.row(label, ms(before), ms(now), target ? atLeast(before / now, target) : times(before / now));
  row("loading", await onBoth(sides, (db) => db.load("texas", instants(OBJECTS, STEPS))), 0.87);
  await onBoth(sides, (db) => db.load("austin", instants(OBJECTS, STEPS, { place: inAustin })));
  const targets = { "small polygons": 2.5, counties: 1.5, "Austin tracts": 1, "Austin parks": 2.5 };
  for (const { name, fleet, layer, features } of layers()) {
    const built = await onBoth(sides, async (db) => (await timed(() => db.putLayer(layer, features))).ms);
    const enters = (more) => (run) => {
      const { from, to } = windowOfRun(run, STEPS);
      return { type: "enters", fleet, layer, from, to, ...more };
    };
    const linear = { interpolation: "linear" };
    if (layer === "layer0") {
      const [before, now] = sides.map((db) => db.engine.state.layer(layer).grid.bytes / 2 ** 20);
      row(`indexing the ${name}, into ${figure(before)} and ${figure(now)} MiB`, built, 2);
      row("the first query", await onBoth(sides, async (db) => (await timed(() => db.run(enters()(30)))).ms));
    }
    row(`\`enters\`, ${name}`, await race(sides, 11, enters()), targets[name]);
    row("the same, linear", await race(sides, 3, enters(linear)));
    for (const more of [{}, linear]) {
      const [before, now] = await onBoth(sides, (db) => rowsOf(db, enters(more)(450)));
      mustEqual(now === before, true, `equal rows in the ${name}`);
      if (layer !== "layer0") continue;
      const ten = (run) => enters({ ...more, features: Array.from({ length: 10 }, (_, i) => 10 * run + i) })(0);
      row(`ten of them${more === linear ? ", linear" : ""}`, await race(sides, 11, ten));
    }
  }
  const fleet = "texas";
  const others = {
    "`fixes` of one object": [201, (run) => ({ type: "fixes", fleet, ids: [`van-${1000 + run}`] })],
    "`fixes` within 3 km": [
      21,
      (run) => ({ type: "fixes", fleet, area: { center: [-97.74, 30.27 + run / 1e3], radius: 3000 } }),
    ],
    "`positions` at a past time": [21, (run) => ({ type: "positions", fleet, at: START_MS + (100 + run) * STEP_MS })],
    "`trips`": [3, (run) => ({ type: "trips", fleet, from: windowOfRun(run, STEPS).from })],
    "`stays`": [3, (run) => ({ type: "stays", fleet, from: windowOfRun(run, STEPS).from })],
  };
  for (const [label, [runs, queryOf]] of Object.entries(others)) row(label, await race(sides, runs, queryOf), 0.87);
  const simulated = sides.map((db) => bytesPerFix(db, fleet));
  await onBoth(sides, (db) => db.engine.close());
  const restart = async (open, side) => {
    const { ms, result } = await timed(() => open({ data: directories[side] }));
    await result.engine.close();
    return ms;
  };
  row("a restart, with 20M", await onBoth(OPENERS, restart), 0.87);

  const sizes = new Table("bytes a fix, with all columns and indexes", "first release", "now");
  sizes.row("the simulated fleet", figure(simulated[0]), atMost(simulated[1], 8, figure));
  await addRealTracks(sizes);
  return [table, sizes];
}
