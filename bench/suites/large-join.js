import { count, ms, mustEqual, Table } from "../support/measure.js";
import { batchesOf, cold, pickUps } from "../support/points.js";
import { openEngine } from "../support/workload.js";
import { selfJoin } from "./relation.js";

/** The pick-ups of the relation suite, at the same number a day. */
export default async function () {
  const db = await openEngine({ maxMemory: "16GB" });
  const table = new Table("100M points, one worker", "time");
  for (let part = 0; part < 10; part++)
    await db.load("points", batchesOf(pickUps(10_000_000, { seed: part + 1, days: 250 }), part * 10_000));
  let matches = 0;
  const stats = await cold(db, selfJoin({ space: { near: 20 }, time: { near: "10m" } }), (row) => {
    matches += row.count;
  });
  mustEqual(stats.rows, 100_000_000, "points that match themselves");
  table.row(`self-join within 20 m and 10 minutes: ${count(matches)} matches`, ms(stats.ms));
  return [table];
}
