import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { freePort } from "../../scripts/kafka/broker.js";
import { seededRandom } from "../../src/simulator/simulator.js";
import { archivedKeys, keysOf } from "../support/archives.js";
import { allEvents, client, eventually, serveProcess, square, temporaryDirectory } from "../support/harness.js";
import { shuttle } from "../support/kafka.js";

/** Writes until it is stopped, with some fixes late. A write that fails for want of a replica is sent again. */
function keepWriting(db, random) {
  const load = { acknowledged: [], isStopped: false };
  const write = async () => {
    for (let next = 0; !load.isStopped; next += 60) {
      const fixes = [...shuttle(next, 50), ...(next > 600 ? shuttle(next - 550, 10) : [])];
      await eventually(() => db.ingest("vans", fixes));
      load.acknowledged.push(...fixes);
      await sleep(random() * 10);
    }
  };
  const writing = write();
  const goesOn = async () => {
    const before = load.acknowledged.length;
    await eventually(() => expect(load.acknowledged.length).toBeGreaterThan(before));
  };
  const stop = () => {
    load.isStopped = true;
    return writing.then(() => load.acknowledged);
  };
  return { goesOn, stop };
}

test.each([1, 2])("no acknowledged fix or sent event is lost with the primary's disk, seed %i", async (seed) => {
  const [random, archive, ports] = [seededRandom(seed), temporaryDirectory(), [await freePort(), await freePort()]];
  const urls = ports.map((port) => `http://127.0.0.1:${port}`);
  const start = async (at, data, follows) => {
    const flags = ["--data", data, "--sync-replicas", "1", "--archive", archive, "--archive-every", "1s"];
    const server = await serveProcess([...flags, ...(follows ? ["--replica-of", urls[1 - at]] : [])], {
      port: ports[at],
    });
    return Object.assign(server, { data, follows });
  };
  const servers = [await start(0, temporaryDirectory(), false), await start(1, temporaryDirectory(), true)];
  const [db, heard] = [await client(urls), []];
  await db.putFeatures("zones", square);
  await db.putWatch("w", { fleet: "vans", layer: "zones" });
  const listen = async () => {
    for await (const event of db.subscribe("w", { after: "start" })) heard.push(event);
  };
  const listening = listen();
  const load = keepWriting(db, random);
  let primary = 0;
  for (const fault of ["primary", "disk", "replica", "disk"]) {
    await load.goesOn();
    await sleep(500 + random() * 1200);
    const at = fault === "replica" ? 1 - primary : primary;
    await servers[at].kill();
    if (fault === "disk") {
      primary = 1 - at;
      await eventually(async () =>
        expect((await fetch(`${urls[primary]}/v1/promote`, { method: "POST" })).ok).toBe(true),
      );
    }
    servers[at] = await (fault === "disk"
      ? start(at, temporaryDirectory(), true)
      : start(at, servers[at].data, servers[at].follows));
  }
  await load.goesOn();
  const acknowledged = keysOf(await load.stop());
  expect(keysOf((await db.query({ type: "fixes", fleet: "vans" })).rows)).toEqual(acknowledged);
  const events = await allEvents(await client(urls[1 - primary]), "w");
  await eventually(() => expect(heard).toEqual(events));
  await db.close().then(() => listening);
  await servers[primary].kill("SIGTERM");
  expect(await archivedKeys(archive)).toEqual(acknowledged);
});
