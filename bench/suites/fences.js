import { gaussian, placeInTexas, seededRandom } from "../../dist/simulator/simulator.js";
import { atLeast, atMost, count, ms, mustEqual, percent, repeated, Table, timed } from "../support/measure.js";
import { blob, instants, openEngine, START_MS, STEP_MS, smallPolygons, windowOfRun } from "../support/workload.js";

const [OBJECTS, STEPS, POLYGONS, VERSIONS] = [10_000, 1000, 1000, 10];

const placements = {
  "at random": (random) => [-104 + 10 * random(), 27 + 8 * random()],
  skewed: placeInTexas,
  Gaussian: (random) => [-98.5 + 1.5 * gaussian(random), 31 + 1.2 * gaussian(random)],
};

/** Each polygon's versions: it drifts by about a kilometre and changes its size by about a tenth at each. */
function movingPolygons(place) {
  const random = seededRandom(11);
  return Array.from({ length: POLYGONS }, (_, id) => {
    let [center, radiusM] = [place(random), 1000 + 4000 * random()];
    return Array.from({ length: VERSIONS }, (_, version) => {
      center = center.map((degrees) => degrees + 0.01 * gaussian(random));
      radiusM *= Math.exp(0.1 * gaussian(random));
      const properties = { validFrom: START_MS + (version * STEPS * STEP_MS) / VERSIONS };
      return { type: "Feature", id, properties, geometry: blob(center, radiusM, 50, random) };
    });
  });
}

async function evolving(db) {
  const table = new Table("`enters`, 10M fixes, 1,000 polygons", "held still", "in 10 versions", "ratio");
  await db.load("texas", instants(OBJECTS, STEPS));
  const enters = async (features) => {
    await db.putLayer("zones", features);
    const query = (run) => ({ type: "enters", fleet: "texas", layer: "zones", from: windowOfRun(run, STEPS).from });
    const { ms, results } = await repeated(7, async (run) => (await db.run(query(run))).rows, 3);
    await db.call("deleteLayer", { layer: "zones" });
    return { ms, rows: results[0] };
  };
  for (const [name, place] of Object.entries(placements)) {
    const polygons = movingPolygons(place);
    const still = await enters(polygons.map(([first]) => ({ ...first, properties: {} })));
    const moving = await enters(polygons.flat());
    const cell = (side) => `${ms(side.ms)}, ${count(side.rows)} rows`;
    table.row(`placed ${name}`, cell(still), cell(moving), atMost(moving.ms / still.ms, 3));
  }
  await db.call("deleteFleet", { fleet: "texas" });
  return table;
}

/** The time to write 2M fixes under a watch, whose enters must be those of the history. */
async function watchedMs(db, layer) {
  const { ms } = await repeated(
    3,
    async (run) => {
      const fleet = `${layer}${run}`;
      await db.call("putWatch", { name: fleet, watch: { fleet, layer, events: ["enter"] } });
      await db.load(fleet, instants(OBJECTS, 200));
    },
    0,
  );
  const { kept } = (await db.call("listWatches", {})).rows.find(({ name }) => name === `${layer}0`);
  mustEqual(kept, (await db.run({ type: "visits", fleet: `${layer}0`, layer, count: true })).rows, "live enters");
  return ms;
}

async function many(db) {
  const table = new Table("fences of about 12 vertices", "time", "ratio");
  const fences = smallPolygons(100_000, { vertices: 12, radiusM: 100 });
  await db.putLayer("few", fences.slice(0, 1000));
  const built = await timed(() => db.putLayer("many", fences));
  const [few, all] = [await watchedMs(db, "few"), await watchedMs(db, "many")];
  table.row("2M fixes under a watch of 1,000", ms(few), "");
  table.row("the same under 100,000", ms(all), `of that rate: ${atLeast(few / all, 0.5, percent)}`);
  table.row("building the layer of 100,000", ms(built.ms), "");
  const moved = smallPolygons(300, { vertices: 12, radiusM: 100, seed: 8 });
  const change = await repeated(200, (run) => db.putLayer("many", [moved[run]]), 50);
  table.row("moving one of them", ms(change.ms), `quicker by ${atLeast(built.ms / change.ms, 1000)}`);
  return table;
}

export default async function () {
  const db = await openEngine();
  return [await evolving(db), await many(db)];
}
