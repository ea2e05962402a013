import { setTimeout as sleep } from "node:timers/promises";
import { atLeast, count, median, mustEqual, percent, Table, timed } from "../support/measure.js";
import { scratchDirectory } from "../support/peers.js";
import { fixBatches, pipelined, serve, watchSmallPolygons } from "../support/server.js";

const [OBJECTS, STEPS, BATCH, DEPTH, RUNS] = [10_000, 100, 5000, 8, 5];
const FIXES = OBJECTS * STEPS;
const rate = (milliseconds) => `${count((FIXES / milliseconds) * 1000)} fixes/s`;
const statusOf = async ({ url }) => (await fetch(`${url}/v1/status`)).json();
const durable = (...flags) => serve("--data", scratchDirectory(), ...flags);

export default async function () {
  const batches = fixBatches(OBJECTS, STEPS, BATCH);
  const servers = {
    alone: await durable(),
    copied: await durable("--sync-replicas", "1"),
    between: await durable("--archive", scratchDirectory()),
    during: await durable("--archive", scratchDirectory(), "--archive-every", "1s"),
  };
  const replica = await durable("--replica-of", servers.copied.url);
  const fleets = Array.from({ length: RUNS + 1 }, (_, run) => `fleet${run}`);
  for (const { db } of Object.values(servers)) await watchSmallPolygons(db, ...fleets);
  const spent = { alone: [], copied: [], between: [], during: [], archived: [] };
  for (const [run, fleet] of fleets.entries()) {
    for (const [name, { db }] of Object.entries(servers)) {
      const began = performance.now();
      spent[name].push((await timed(() => pipelined(batches, DEPTH, (fixes) => db.ingest(fleet, fixes)))).ms);
      if (name === "during") {
        while ((await statusOf(servers.during)).archive.fixesWritten < (run + 1) * FIXES) await sleep(20);
        spent.archived.push(performance.now() - began);
      }
      // Its idle merges must not be charged to the next.
      await sleep(2500);
    }
  }
  const contents = async ({ db }) => [await db.listFleets(), await db.listWatches()];
  for (const other of [...Object.values(servers), replica])
    mustEqual(await contents(other), await contents(servers.alone), "fixes and events");
  await Promise.all([...Object.values(servers), replica].map(({ stop }) => stop("SIGKILL")));

  const table = new Table("1M fixes in batches of 5,000, under a watch", "speed", "of that alone");
  const msOf = (name) => median(spent[name].slice(1));
  const row = (label, name, target) =>
    table.row(label, rate(msOf(name)), atLeast(msOf("alone") / msOf(name), target, percent));
  table.row("a durable server alone", rate(msOf("alone")), "");
  row("with a synchronous replica on the same cores and disk", "copied", 0.7);
  row("with an archive, between two passes", "between", 0.85);
  row("the same, while a pass runs", "during", 0.85);
  table.row(
    "the same, until all are in the archive",
    rate(msOf("archived")),
    percent(msOf("alone") / msOf("archived")),
  );
  return [table];
}
