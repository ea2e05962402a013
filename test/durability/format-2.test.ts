import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { archivedKeys, keysOf } from "../support/archives.js";
import { allEvents, embedded, fix, T0, temporaryDirectory, wakeline } from "../support/harness.js";
import { root } from "../support/needs.js";

test("a data directory and an archive of format 2 open whole, and the erasures that waited are carried out", async () => {
  const copy = temporaryDirectory();
  cpSync(join(root, "test/fixtures/format-2"), copy, { recursive: true });
  const stored = JSON.parse(readFileSync(join(copy, "contents.json")));
  const [url, clock] = [join(copy, "archive"), { now: () => T0 + 3_600_000, uptime: () => 0 }];
  const { db, engine } = await embedded({ data: join(copy, "data") }, { ...clock, archive: { url, everyMs: 600_000 } });
  for (const [at, query] of stored.queries.entries()) expect((await db.query(query)).rows).toEqual(stored.answers[at]);
  for (const [watch, events] of Object.entries(stored.events)) expect(await allEvents(db, watch)).toEqual(events);
  expect(await db.getFeatures("depots")).toEqual(stored.features);
  expect([await db.listFleets(), await db.listWatches(), await db.listSinks()]).toEqual([
    stored.fleets,
    stored.watches,
    stored.sinks,
  ]);
  expect(engine.state.lineage.continues(stored.position)).toBe(true);

  await engine.archiver.pass();
  expect(await archivedKeys(url)).toEqual(keysOf(stored.answers[0]));
  const { stdout } = await wakeline([
    "run",
    JSON.stringify(stored.queries[0]),
    "--fleet",
    `vans=${url}`,
    "--format",
    "json",
  ]);
  expect(JSON.parse(stdout).rows).toEqual(stored.answers[0]);
  await db.ingest("vans", fix("parked", 30, 13));
  const { events } = await db.getEvents("arrivals", { after: stored.events.arrivals.at(-1).cursor });
  expect(events).toMatchObject([{ type: "leave", id: "parked", since: T0 }]);
});
