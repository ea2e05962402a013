// The parts of the console that need no page.
import { expect, test } from "vitest";
import { boxOf, drawable, positionsOf } from "../../src/console/map/shapes.js";
import { changeFence } from "../../src/console/model/fence-edits.js";
import { looksLikeFences, nameOfStem, stemOf } from "../../src/console/model/file-kinds.js";
import { HeldEvents } from "../../src/console/model/held-events.js";
import { fieldsOf, patchOf } from "../../src/console/model/watch-form.js";
import { name } from "../../src/protocol/values.js";
import { box, embedded, feature, T0 } from "../support/harness.js";

test("dots, other scripts and long names keep files in layers of their own", () => {
  const nameOf = (file) => nameOfStem(stemOf(file));
  expect(["zones.north.geojson", "zones.south.zip", "my vans.csv.gz", "2026.01", "parks.shp.zip"].map(nameOf)).toEqual([
    "zones.north",
    "zones.south",
    "my-vans",
    "2026.01",
    "parks",
  ]);
  const long = "x".repeat(70);
  const names = ["склады", "клиенты", "Zürich", "Zurich", "___", "", `${long}1`, `${long}2`].map((stem) =>
    nameOf(`${stem}.kml`),
  );
  expect(new Set(names.map((one) => name.parse(one))).size).toBe(names.length);
});

test("a table with a radius is of circles, unless it names vehicles or timestamps", () => {
  const headers = [
    'name,lon,lat,"Radius (km)",created_at',
    "id,time,lon,lat,accuracy_radius",
    "vehicle_id,time,lon,lat,radius",
  ];
  expect(headers.map((header) => looksLikeFences("a.csv", `${header}\n`))).toEqual([true, false, false]);
});

test("saving a fence keeps its other versions, and what has changed since it was opened", async () => {
  const { db } = await embedded();
  const stored = async () => (await db.getFeatures("sites")).features;
  const later = box("yard", 12, 50, 13, 51, { title: "Yard", validFrom: T0 });
  await db.putFeatures("sites", [box("yard", 10, 50, 11, 51, { title: "Yard" }), later]);
  const [opened] = await stored();
  await db.deleteFeature("sites", "yard", { at: T0 + 1000 });
  const { geometry } = box("", 9, 50, 11, 51);
  await changeFence(db, "sites", opened, { ...opened, geometry }, "Depot");
  expect(await stored()).toEqual([
    { ...opened, geometry, properties: { title: "Depot" } },
    { ...later, properties: { title: "Depot", validFrom: T0, validTo: "2026-01-01T00:00:00.999Z" } },
  ]);
  await db.deleteFeature("sites", "yard");
  await expect(changeFence(db, "sites", opened, opened, "Depot")).rejects.toThrow("removed or replaced");
});

test("a new speed limit keeps the watch's other tests", () => {
  const watch = { where: { status: "free", speed: { gte: 10, lt: 50 } } };
  const whereOf = (speed) => patchOf("fences", { speed }, watch).where;
  expect(fieldsOf(watch).speed).toBe("36");
  expect([whereOf("72"), whereOf("")]).toEqual([
    { status: "free", speed: { gte: 20, lt: 50 } },
    { status: "free", speed: { lt: 50 } },
  ]);
});

test("a fence is drawn on the side of the Earth that the server takes it to cover", () => {
  const drawnBox = (fence) => boxOf(positionsOf(drawable(fence)));
  const [outer, hole] = [box("", 179, 0, -179, 3), box("", -179.8, 1, -179.5, 2)].map(
    ({ geometry }) => geometry.coordinates[0],
  );
  expect(drawnBox(feature("", "Polygon", [outer, hole]))).toEqual([179, 0, 181, 3]);
  expect(drawnBox(box("", -180, -10, 180, 10))).toEqual([-180, -10, 180, 10]);
  expect(drawnBox(feature("", "Polygon", [[0, 120, -120, 0].map((lon) => [lon, -70])]))).toEqual([0, -90, 360, -70]);
});

test("of too many events, those around the replayed time are held", () => {
  const heldAround = (aroundMs) => {
    const held = new HeldEvents(aroundMs, 4);
    for (let t = 0; t < 20; t += 2) held.add([{ t }, { t: t + 1 }]);
    return held;
  };
  expect([Infinity, 5, -1].map((ms) => heldAround(ms).list.map(({ t }) => t))).toEqual([
    [19, 18, 17, 16],
    [7, 6, 5, 4],
    [3, 2, 1, 0],
  ]);
  expect([3, 4, 7, 8].map((ms) => heldAround(5).lacks(ms))).toEqual([true, false, false, true]);
});
