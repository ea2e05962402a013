import { setTimeout as sleep } from "node:timers/promises";
import { atMost, count, figure, ms, mustEqual, repeated, Table } from "../support/measure.js";
import { instants, openEngine, smallPolygons, windowOfRun } from "../support/workload.js";

const [OBJECTS, STEPS, BATCH] = [Number(process.env.BENCH_OBJECTS ?? 1_000_000), 1000, 50_000];
const FIXES = OBJECTS * STEPS;
const bytesPerFix = (bytes) => `${figure(bytes)} bytes a fix`;

function* inBatches(objects) {
  for (const { ids, timeMs, lon, lat } of instants(objects, STEPS)) {
    for (let start = 0; start < objects; start += BATCH) {
      const [times, lons, lats] = [timeMs, lon, lat].map((column) => column.subarray(start, start + BATCH));
      yield { ids: ids.slice(start, start + BATCH), timeMs: times, lon: lons, lat: lats };
    }
  }
}

export default async function () {
  const db = await openEngine({ maxMemory: "18GB" });
  const join = (fleet, runs, warmups) =>
    repeated(
      runs,
      async (run) => (await db.run({ type: "enters", fleet, layer: "small", from: windowOfRun(run, STEPS).from })).rows,
      warmups,
    );
  await db.putLayer("small", smallPolygons());
  await db.load("few", inBatches(10_000));
  const before = await join("few", 9, 3);

  const loadMs = await db.load("all", inBatches(OBJECTS));
  mustEqual(db.engine.state.fleet("all").extent().fixes, FIXES, "fixes stored");
  // Freed memory goes back to the system a moment after it is collected.
  await sleep(5000);
  const [settledBytes, peakBytes] = [process.memoryUsage.rss(), process.resourceUsage().maxRSS * 1024];
  const large = await join("all", 3, 0);
  const after = await join("few", 9, 3);
  mustEqual(after.results, before.results, "rows of 10M");

  const table = new Table(
    `${count(OBJECTS)} objects × 1,000, in time order, under \`--max-memory 18GB\``,
    "figure",
    "ratio",
  );
  table.row("loading", `${figure(loadMs / 1000)} s`, `${count((FIXES / loadMs) * 1000)} fixes/s`);
  table.row(
    "resident once settled",
    `${figure(settledBytes / 2 ** 30)} GiB`,
    atMost(settledBytes / FIXES, 16, bytesPerFix),
  );
  table.row("resident at the peak", `${figure(peakBytes / 2 ** 30)} GiB`, bytesPerFix(peakBytes / FIXES));
  const smallMs = (before.ms + after.ms) / 2;
  table.row(
    `\`enters\` of the small polygons, one worker: ${count(large.results[0])} rows`,
    ms(large.ms),
    `over 10M (${ms(smallMs)}): ${atMost(large.ms / smallMs, (1.1 * OBJECTS) / 10_000)}`,
  );
  return [table];
}
