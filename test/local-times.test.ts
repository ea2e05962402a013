// A zone that is given holds for every time that names none.
import { expect, test } from "vitest";
import { box, embedded, fix, T0, temporaryFile, wakeline } from "./support/harness.js";

const timezone = "Europe/Berlin";
const dated = box("yard", 10, 50, 11, 51, { validFrom: "2026-01-01T01:00", validTo: "2026-01-01T00:30Z" });

test("the lifespans of a query's own features are in its timezone", async () => {
  const { db } = await embedded();
  await db.ingest(
    "vans",
    [-60, 60, 3660].map((seconds) => fix("a", seconds, 10.5)),
  );
  const sides = { left: { fleet: "vans" }, right: { geojson: dated } };
  const { rows } = await db.query({ type: "join", ...sides, space: "within", time: "intersects", timezone });
  expect(rows.map(({ leftStart }) => leftStart - T0)).toEqual([60_000]);
});

test("--timezone of run holds for tracks, for fences in GeoJSON, and for the query", async () => {
  const tracks = temporaryFile(
    "v.csv",
    "id,time,lon,lat\na,2026-01-01 00:50,10.5,50.5\na,2026-01-01 01:10,10.5,50.5\n",
  );
  const files = ["--fleet", `v=${tracks}`, "--layer", `z=${temporaryFile("z.geojson", JSON.stringify(dated))}`];
  const query = JSON.stringify({ type: "enters", fleet: "v", layer: "z", from: "2026-01-01T01:05" });
  const { stdout } = await wakeline(["run", query, ...files, "--timezone", timezone, "--format", "json"]);
  expect(JSON.parse(stdout).rows).toMatchObject([{ start: T0 + 600_000 }]);
});
