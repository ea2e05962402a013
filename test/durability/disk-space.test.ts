import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { refusalOf } from "../support/awkward.js";
import { FakeDisk } from "../support/fake-disk.js";
import { client, eventually, fix, served, serveProcess, square, T0, temporaryDirectory } from "../support/harness.js";
import { lacks } from "../support/needs.js";
import { World } from "../support/worlds.js";

const batchOf = (round) =>
  Array.from({ length: 2000 }, (_, i) => fix(`van${i % 20}`, round * 100 + Math.floor(i / 20), 10.5));

/** Writes until the disk is full even for one fix. */
async function fillUp(db) {
  let round = 0;
  while (!(await refusalOf(db.ingest("vans", batchOf(round))))) round++;
  for (let i = 0; ; i++) {
    const refusal = await refusalOf(db.ingest("vans", fix("last", i, 10.5)));
    if (refusal) return expect(refusal).toMatchObject({ code: "disk_full" });
  }
}

test.each([
  ["dropping a fleet", ({ db }) => db.deleteFleet("vans")],
  [
    "erasing objects",
    async ({ db }) => {
      for (let van = 0; van < 20; van++) await db.deleteObject("vans", `van${van}`);
    },
  ],
  ["--retain", (_server, clock) => Object.assign(clock, { now: T0 + 31 * 86_400_000 })],
])("on a full disk, %s goes through and makes room for writes", async (_name, wayOut) => {
  const [disk, clock] = [Object.assign(new FakeDisk(), { freeBytes: 2 ** 21 }), { now: T0 + 86_400_000 }];
  const internals = { disk, now: () => (clock.now += 10), tickMs: 20 };
  const server = await served({ engine: { retain: "30d" }, internals });
  await server.db.putFeatures("zones", square);
  await server.db.putWatch("w", { fleet: "vans", layer: "zones" });
  await fillUp(server.db);
  disk.freeBytes = 0;
  await wayOut(server, clock);
  const fresh = batchOf(0).map((one) => ({ ...one, t: one.t + 86_400_000 * 1.5 - 100_000 }));
  clock.now = Math.max(clock.now, T0 + 2 * 86_400_000);
  await eventually(() => server.db.ingest("fresh", fresh));
  const after = await served({ internals: { disk: disk.afterPowerCut(new World(1)) } });
  expect(await after.db.listFleets()).toEqual(await server.db.listFleets());
});

test.skipIf(lacks("prlimit"))("under a limit on the size of a file, a fleet can be dropped too", async () => {
  const server = await serveProcess(["--data", temporaryDirectory()], { launcher: ["prlimit", "--fsize=1000000"] });
  const db = await client(server.url);
  await fillUp(db);
  await db.deleteFleet("vans");
  await eventually(() => db.ingest("fresh", batchOf(0)));
});

test("an expired object's bytes leave the disk with the next snapshot, and are in no backup", async () => {
  const [data, clock, day] = [temporaryDirectory(), { now: T0 + 29 * 86_400_000 }, 86_400];
  const { db, engine, http } = await served({
    engine: { data, retain: "30d" },
    internals: { now: () => clock.now, tickMs: 20 },
  });
  const isOnDisk = (text) => readdirSync(data).some((name) => readFileSync(join(data, name)).includes(text));
  await db.ingest("vans", [
    fix("first", 0, 10, 50, { props: { driver: "first-secret" } }),
    fix("second", day, 10, 50, { props: { driver: "second-secret" } }),
    fix("recent", 28 * day, 10),
  ]);
  await engine.snapshot();
  expect(isOnDisk("first-secret")).toBe(true);
  clock.now += 1.5 * day * 1000;
  await eventually(async () => expect(await db.listFleets()).toMatchObject([{ objects: 2 }]));
  clock.now += 61_000;
  await eventually(() => expect([isOnDisk("first-secret"), isOnDisk("second-secret")]).toEqual([false, true]));

  engine.settings.snapshotEveryMs = Infinity;
  clock.now += day * 1000;
  await eventually(async () => expect(await db.listFleets()).toMatchObject([{ objects: 1 }]));
  const { bytes } = await http("GET", "/v1/backup");
  expect([bytes.includes("recent"), bytes.includes("second-secret")]).toEqual([true, false]);
});
