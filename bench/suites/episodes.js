import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { count, mustBeClose, mustEqual, Table } from "../support/measure.js";
import { python, scratchDirectory, share } from "../support/peers.js";
import { importInto } from "../support/release.js";
import { openEngine } from "../support/workload.js";

const [MINUTE_MS, HOUR_MS] = [60_000, 3_600_000];
const FILES = [
  ["Austin buses", "austin-buses-2017-03-21.csv", { maxGap: 10 * MINUTE_MS, radius: 100, minDuration: 10 * MINUTE_MS }],
  ["oystercatchers", "oystercatchers.csv.gz", { maxGap: 3 * HOUR_MS, radius: 100, minDuration: 2 * HOUR_MS }],
];
/** MovingPandas is slow, so only the first objects are compared, up to so many fixes. */
const MOST_FIXES = 15_000;

async function rowsOf(db, query) {
  const rows = [];
  await db.run({ fleet: "tracks", ...query }, (row) => rows.push(row));
  return rows;
}

export default async function () {
  const table = new Table(
    "Wakeline / MovingPandas",
    "fixes",
    "trips",
    "their hours",
    "their km",
    "stays",
    "their hours",
  );
  for (const [name, file, job] of FILES) {
    const [path, data, directory] = [
      fileURLToPath(new URL(`../../../shared/data/tracks/${file}`, import.meta.url)),
      scratchDirectory(),
      scratchDirectory(),
    ];
    if (!existsSync(path)) return console.log("Skipping the episodes: ../shared is absent.");
    await importInto(data, path, false);
    const db = await openEngine({ data });
    const ids = [...new Set((await rowsOf(db, { type: "fixes", limit: MOST_FIXES })).map(({ id }) => id))];
    const fixes = await rowsOf(db, { type: "fixes", ids });
    writeFileSync(
      join(directory, "fixes.csv"),
      ["id,t,lon,lat", ...fixes.map(({ id, t, lon, lat }) => [id, t, lon, lat])].join("\n"),
    );
    share(directory, { job });
    const peer = python("episodes", "movingpandas", directory);
    if (!peer) return console.log("Skipping the episodes: MovingPandas is absent.");
    // It has no trip of no length.
    const trips = (await rowsOf(db, { type: "trips", ids, maxGap: job.maxGap })).filter((trip) => trip.distance > 0);
    const stays = await rowsOf(db, { type: "stays", ids, radius: job.radius, minDuration: job.minDuration });
    await db.engine.close();
    const duration = (rows) => rows.reduce((sum, { start, end }) => sum + end - start, 0);
    const metres = trips.reduce((sum, { distance }) => sum + distance, 0);
    mustEqual([trips.length, duration(trips)], [peer.trips, Math.round(peer.tripMs)], "trips");
    mustBeClose(metres, peer.metres, 0.005, "their distance");
    const both = (own, other, unit = 1) => `${count(own / unit)} / ${count(other / unit)}`;
    table.row(
      name,
      count(fixes.length),
      both(trips.length, peer.trips),
      both(duration(trips), peer.tripMs, HOUR_MS),
      both(metres, peer.metres, 1000),
      both(stays.length, peer.stays),
      both(duration(stays), peer.stayMs, HOUR_MS),
    );
  }
  return [table];
}
