import { atMost, count, figure, ms, mustEqual, repeated, Table } from "../support/measure.js";
import { instants, openEngine, smallPolygons, windowOfRun } from "../support/workload.js";

const STEPS = 1000;

export default async function () {
  const db = await openEngine();
  const table = new Table("100M fixes, one worker", "time", "over 10M");
  await db.putLayer("small", smallPolygons());
  const measure = async (objects) => {
    await db.load("vans", instants(objects, STEPS));
    const store = db.engine.state.fleet("vans");
    const enters = (run) => ({ type: "enters", fleet: "vans", layer: "small", from: windowOfRun(run, STEPS).from });
    const all = await repeated(5, async (run) => (await db.run(enters(run))).rows, 2);
    const { ids } = store.view().roster;
    const one = await repeated(51, (run) => db.run({ type: "fixes", fleet: "vans", ids: [ids[run]] }), 20);
    mustEqual(one.results[0].rows, STEPS, "one object's fixes");
    const bytes = store.bytes / (objects * STEPS);
    await db.call("deleteFleet", { fleet: "vans" });
    return { all, one, bytes };
  };
  const [small, large] = [await measure(10_000), await measure(100_000)];
  const rows = `${count(large.all.results[0])} rows, ${figure(large.bytes)} bytes a fix`;
  table.row(`\`enters\` of the small polygons: ${rows}`, ms(large.all.ms), atMost(large.all.ms / small.all.ms, 11));
  table.row("the 1,000 fixes of one object", ms(large.one.ms), atMost(large.one.ms / small.one.ms, 3));
  return [table];
}
