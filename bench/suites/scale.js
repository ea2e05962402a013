import { atMost, count, figure, ms, mustEqual, repeated, Table } from "../support/measure.js";
import { instants, openEngine, START_MS, STEP_MS, smallPolygons, windowOfRun } from "../support/workload.js";

const [OBJECTS, STEPS] = [10_000, 1000];
const enters = { type: "enters", fleet: "vans", layer: "small" };

/** The median of a query over the runs, and all the rows of all of them. */
async function measure(db, runs, queryOf) {
  const { ms: spentMs, results } = await repeated(runs, async (run) => (await db.run(queryOf(run))).rows, runs >> 1);
  return { ms: spentMs, rows: results.reduce((sum, rows) => sum + rows) };
}

const queries = {
  all: (db) => measure(db, 5, (run) => ({ ...enters, from: windowOfRun(run, STEPS).from })),
  fence: (db) => measure(db, 101, (run) => ({ ...enters, features: [run] })),
  object(db) {
    const { ids } = db.engine.state.fleet("vans").view().roster;
    return measure(db, 101, (run) => ({ type: "fixes", fleet: "vans", ids: [ids[1000 + run]] }));
  },
  minute(db) {
    const from = (run) => START_MS + (1 + 6 * run) * STEP_MS;
    return measure(db, 41, (run) => ({ ...enters, from: from(run), to: from(run) + 60_000 }));
  },
};

export default async function () {
  const db = await openEngine();
  await db.putLayer("small", smallPolygons());
  const on = async (batches, ...names) => {
    await db.load("vans", batches);
    const store = db.engine.state.fleet("vans");
    const found = { bytesPerFix: store.bytes / store.extent().fixes };
    for (const name of names) found[name] = await queries[name](db);
    await db.call("deleteFleet", { fleet: "vans" });
    return found;
  };
  const small = await on(instants(OBJECTS, STEPS), "all", "fence", "object", "minute");
  const denser = await on(instants(10 * OBJECTS, STEPS), "all", "fence", "object");
  const longer = await on(instants(OBJECTS, 10 * STEPS), "minute");

  const table = new Table("one worker", "the other 90M fixes are", "10M", "100M", "ratio");
  const row = (label, added, name, large, target) =>
    table.row(label, added, ms(small[name].ms), ms(large[name].ms), atMost(large[name].ms / small[name].ms, target));
  const same = "in the same cities and hours";
  const size = `${count(denser.all.rows / 5)} rows, ${figure(denser.bytesPerFix)} bytes a fix`;
  row(`all \`enters\` of the small polygons: ${size}`, same, "all", denser, 11);
  row("`enters` of one fence", same, "fence", denser, 11);
  for (const [label, added, name, large] of [
    ["`fixes` of one object", same, "object", denser],
    ["`enters` of one minute", "later", "minute", longer],
  ]) {
    mustEqual(large[name].rows, small[name].rows, label);
    row(label, added, name, large, 3);
  }
  return [table];
}
