import { setTimeout as sleep } from "node:timers/promises";
import { seededRandom } from "../../dist/simulator/simulator.js";
import { cityFleet, cityPlace, keepUpdating } from "../support/city.js";
import { count, figure, Table } from "../support/measure.js";
import { scratchDirectory } from "../support/peers.js";
import { serve } from "../support/server.js";

const [OBJECTS, MINUTES] = [500_000, 10];

async function memoryOf({ url }) {
  const text = await (await fetch(`${url}/metrics`)).text();
  const inMiB = (series) => `${figure(text.split(`\nwakeline_${series} `)[1].split("\n")[0] / 2 ** 20)} MiB`;
  return [inMiB("process_resident_memory_bytes"), inMiB('memory_bytes{kind="fixes"}')];
}

export default async function () {
  const [server, fixes, random] = [await serve("--data", scratchDirectory()), cityFleet(OBJECTS), seededRandom(3)];
  for (let at = 0; at < OBJECTS; at += 10_000) await server.db.ingest("vans", fixes.slice(at, at + 10_000));
  const stop = keepUpdating(server.db, fixes, 2000);
  const table = new Table("minute", "polls so far", "resident memory", "of which the fixes and their index");
  for (let minute = 1, polls = 0; minute <= MINUTES; minute++) {
    for (const end = performance.now() + 60_000; performance.now() < end; await sleep(2)) {
      const question = polls++ % 2 ? { ids: ["v7"] } : { near: cityPlace(random), k: 10 };
      await server.db.query({ type: "positions", fleet: "vans", ...question });
    }
    if (minute % 3 === 1) table.row(minute, count(polls), ...(await memoryOf(server)));
  }
  await stop();
  await server.stop("SIGKILL");
  return [table];
}
