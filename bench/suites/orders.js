import { monitorEventLoopDelay } from "node:perf_hooks";
import { EmbeddedDatabase } from "../../dist/engine/embedded.js";
import { Engine } from "../../dist/engine/engine.js";
import { collectGarbage } from "../../dist/indexes/heap.js";
import { seededRandom } from "../../dist/simulator/simulator.js";
import { cityPlace } from "../support/city.js";
import { atMost, count, figure, ms, mustEqual, Table, timed } from "../support/measure.js";
import { scratchDirectory } from "../support/peers.js";
import { blob, collection, START_MS } from "../support/workload.js";

const [ORDERS, OPEN] = [Number(process.env.BENCH_ORDERS ?? 1_000_000), 20_000];
/** So many orders are written, each by a request of its own, before their answers are waited for. */
const IN_FLIGHT = 40;
const kilobytes = (bytes) => `${figure(bytes / 1000)} KB`;

function residentBytes() {
  collectGarbage();
  return process.memoryUsage.rss();
}

/** An order's fence is written with a start, its courier comes to it, and it is ended when `OPEN` later ones have come. */
async function runOrders(db, random) {
  for (let first = 0; first < ORDERS; first += IN_FLIGHT) {
    const [writes, fixes] = [[], []];
    for (let i = first; i < first + IN_FLIGHT; i++) {
      const [t, [lon, lat], courier] = [START_MS + i * 100, cityPlace(random), `v${i % OPEN}`];
      const [properties, geometry] = [
        { radius: 100, courier, validFrom: t },
        { type: "Point", coordinates: [lon, lat] },
      ];
      if (i >= OPEN) writes.push(db.deleteFeature("zones", `o${i - OPEN}`, { at: t }));
      writes.push(db.putFeatures("zones", { type: "Feature", id: `o${i}`, properties, geometry }));
      fixes.push({ id: courier, t: t + 1, lon, lat });
    }
    await Promise.all([...writes, db.ingest("vans", fixes)]);
  }
}

export default async function () {
  const [engine, random] = [await Engine.open({ workers: 1, data: scratchDirectory() }), seededRandom(5)];
  const db = new EmbeddedDatabase(engine);
  const standing = (_, id) => ({
    type: "Feature",
    id,
    properties: {},
    geometry: blob(cityPlace(random), 300, 50, random),
  });
  await db.putFeatures("zones", collection(Array.from({ length: 1000 }, standing)));
  await db.putWatch("w", { fleet: "vans", layer: "zones", on: [{ left: "@id", right: "courier" }], events: ["enter"] });
  const before = { counted: engine.memory.byKind().fences, resident: residentBytes() };
  const pauses = monitorEventLoopDelay({ resolution: 1 });
  pauses.enable();
  const spent = await timed(() => runOrders(db, random));
  pauses.disable();
  mustEqual((await db.listWatches())[0].kept, ORDERS, "enters");

  const table = new Table(`${count(ORDERS)} dated orders, ${count(OPEN)} open at a time`, "Wakeline");
  const [counted, resident] = [engine.memory.byKind().fences - before.counted, residentBytes() - before.resident];
  table.row("memory for each, as `--max-memory` counts it", atMost(counted / ORDERS, 2000, kilobytes));
  table.row("growth of the process for each, with its fix and its event", kilobytes(resident / ORDERS));
  table.row("pauses of the main thread, 99.99th percentile", ms(pauses.percentile(99.99) / 1e6));
  table.row("the longest", atMost(pauses.max / 1e6, 50, ms));
  table.row("orders a second", count((ORDERS / spent.ms) * 1000));
  await db.close();
  return [table];
}
