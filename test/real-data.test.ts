import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { parse } from "csv-parse/sync";
import { describe, expect, test } from "vitest";
import { allEvents, collection, served, wakeline } from "./support/harness.js";
import { lacks, sharedPath } from "./support/needs.js";
import { byText } from "./support/plain-scan.js";

const skip = lacks("shared");
const data = (path) => sharedPath(`data/${path}`);
const table = (text) => parse(text, { columns: true });
const expected = (name) => table(readFileSync(data(`expected/${name}.csv`)));
const lines = (path) =>
  skip
    ? []
    : readFileSync(sharedPath(path), "utf8")
        .trim()
        .split("\n")
        .map((line) => JSON.parse(line));

const buses = "austin-buses-2017-03-21.csv";

describe.skipIf(skip)("real tracks and fences", () => {
  test.each([
    ["visits-buses-neighbourhoods", buses, "austin-neighbourhoods", "--id-property name"],
    ["visits-buses-parks", buses, "austin-parks", "--id-property OBJECTID"],
    ["visits-buses-tracts", buses, "austin-tracts", "--id-property GEOID"],
    ["visits-ships-counties", "new-york-ships.csv", "new-york-counties", "--id-property name"],
    ["visits-storms-seas", "pacific-storms.csv", "seas", "--type visits"],
    [
      "linear-buses-2015-neighbourhoods",
      "austin-buses-2015-03-08.csv",
      "austin-neighbourhoods",
      "--id-property name --linear",
    ],
  ])("%s is matched row for row", async (name, tracks, fences, flags) => {
    const { code, stdout, stderr } = await wakeline([
      "visits",
      data(`tracks/${tracks}`),
      data(`fences/${fences}.geojson`),
      ...flags.split(" "),
    ]);
    expect(code, stderr).toBe(0);
    const order = (rows) =>
      rows.sort((a, b) => byText(a.id, b.id) || byText(a.feature, b.feature) || a.start - b.start);
    const found = order(
      table(stdout).map((row) => ({ ...row, start: Date.parse(row.start), end: Date.parse(row.end) })),
    );
    const near = (ms) => (flags.includes("linear") ? expect.closeTo(Number(ms), -0.5) : Number(ms));
    expect(found).toEqual(order(expected(name)).map((row) => ({ ...row, start: near(row.start), end: near(row.end) })));
  });

  test("the buses load over HTTP, with their one duplicate and three fixes at 0,0", async () => {
    const { http } = await served();
    const { body } = await http("POST", "/v1/fleets/buses/fixes", readFileSync(data(`tracks/${buses}`)), {
      "content-type": "text/csv",
    });
    expect(body).toMatchObject({
      accepted: 45_382,
      duplicates: 1,
      late: 0,
      rejected: 3,
      columns: { id: "vehicle_id", t: "timestamp" },
    });
    expect(body.errors[0]).toMatchObject({ line: 4479, code: "zero_position" });
  });

  test("the countries cover the poles and both sides of the antimeridian", async () => {
    const { http, db } = await served();
    await http("POST", "/v1/layers/world/features?idProperty=NAME", readFileSync(data("fences/countries.geojson")));
    const places = {
      pole: [33, -90],
      chukotka: [-175, 66.5],
      taveuni: [179.9, -16.4],
      sea: [-179, 0],
      maseru: [27.8, -29.4],
    };
    await db.ingest(
      "places",
      Object.entries(places).map(([id, [lon, lat]]) => ({ id, lon, lat })),
    );
    const { rows } = await db.query({ type: "visits", fleet: "places", layer: "world" });
    expect(rows.map(({ id, feature }) => `${id} ${feature}`)).toEqual([
      "chukotka Russia",
      "maseru Lesotho",
      "pole Antarctica",
      "taveuni Fiji",
    ]);
  });
});

describe.skipIf(skip)("the joins on real data", () => {
  async function loaded(fleet, file) {
    const server = await served();
    await server.http("POST", `/v1/fleets/${fleet}/fixes`, readFileSync(data(`tracks/${file}`)));
    return server;
  }

  /** Near-ties may swap, so neighbours are compared by rank and distance. */
  function expectNeighbours(rows, name) {
    const wanted = expected(name).sort(
      (a, b) => byText(a.leftId, b.leftId) || a.leftStart - b.leftStart || a.rank - b.rank,
    );
    expect(rows.map(({ leftId, rank }) => `${leftId} ${rank}`)).toEqual(
      wanted.map(({ leftId, rank }) => `${leftId} ${rank}`),
    );
    expect(rows.filter(({ distance }, i) => Math.abs(distance - wanted[i].distance) > 0.1 + distance * 1e-4)).toEqual(
      [],
    );
    expect(rows.filter(({ rightId }, i) => rightId !== wanted[i].rightId).length).toBeLessThan(rows.length / 100);
  }

  test("knn-ships and closest-approach-ships hold", async () => {
    const { db } = await loaded("ships", "new-york-ships.csv");
    const sides = { left: { fleet: "ships" }, right: { fleet: "ships" }, k: 3 };
    expectNeighbours(
      (await db.query({ type: "knn", ...sides, maxTimeApart: "2m", excludeSelf: true })).rows,
      "knn-ships",
    );
    expectNeighbours((await db.query({ type: "closestApproach", ...sides })).rows, "closest-approach-ships");
  });

  test("count-tracts-buses holds", async () => {
    const { db, http } = await loaded("buses", buses);
    await http(
      "POST",
      "/v1/layers/tracts/features?idProperty=GEOID",
      readFileSync(data("fences/austin-tracts.geojson")),
    );
    const { rows, stats } = await db.query({
      type: "join",
      left: { layer: "tracts" },
      right: { fleet: "buses" },
      space: "contains",
      summarize: [{ fn: "count" }],
      explain: true,
    });
    expect(rows.map(({ leftId, count }) => ({ leftId, count: String(count) }))).toEqual(expected("count-tracts-buses"));
    expect(stats.plan).toMatchObject({ strategy: "broadcast", index: "polygon grid" });
  });

  test("every pair of relations.ndjson has just its relations", async () => {
    const { db } = await served();
    const cases = lines("data/expected/relations.ndjson");
    const side = (hand) => ({
      geojson: collection(
        cases.map((pair, id) => ({ type: "Feature", id, properties: { pair: id }, geometry: pair[hand] })),
      ),
    });
    const found = cases.map(() => []);
    for (const space of ["intersects", "equals", "contains", "within", "touches", "crosses", "overlaps"]) {
      const { rows } = await db.query({
        type: "join",
        left: side("left"),
        right: side("right"),
        space,
        on: [{ left: "pair", right: "pair" }],
      });
      for (const { leftId } of rows) found[leftId].push(space);
    }
    expect(cases).toHaveLength(352);
    expect(found.map((holds, i) => `${cases[i].name} ${holds.sort()}`)).toEqual(
      cases.map(({ name, holds }) => `${name} ${holds.sort()}`),
    );
  });
});

describe.skipIf(skip)("small cases", () => {
  const approximate = (row) =>
    row.distance === undefined ? row : { ...row, distance: expect.closeTo(row.distance, 1) };
  const expectInAnyOrder = (found, wanted) => {
    expect(found).toHaveLength(wanted.length);
    for (const row of wanted) expect(found).toContainEqual(expect.objectContaining(approximate(row)));
  };

  const live = lines("cases-2.ndjson").filter(({ topic }) => ["positions", "watches", "reports"].includes(topic));

  test.each([...lines("cases.ndjson"), ...live])("$name", async ({ steps }) => {
    const { db } = await served();
    for (const step of steps) {
      if (step.put) await db.putFeatures("layer", collection(step.put));
      else if (step.settings) await db.putFleet("fleet", step.settings);
      else if (step.setProps) await db.setProps("fleet", step.setProps.id, step.setProps.props);
      else if (step.deleteFixes)
        await db.deleteFixes("fleet", step.deleteFixes.id, { ...step.deleteFixes, id: undefined });
      else if (step.rowsInOrder)
        expect((await db.query(step.query)).rows).toMatchObject(step.rowsInOrder.map(approximate));
      else if (step.delete) await db.deleteFeature("layer", step.delete);
      else if (step.watch)
        await db.putWatch("watch", {
          fleet: "fleet",
          ...step.watch,
          layer: "layer" in step.watch ? undefined : "layer",
        });
      else if (step.patch) await db.updateWatch("watch", step.patch);
      else if (step.wait) await sleep(step.wait);
      else if (step.error)
        await expect(step.write ? db.ingest("fleet", step.write) : db.query(step.query)).rejects.toMatchObject({
          code: step.error,
        });
      else if (step.write) expect(await db.ingest("fleet", step.write)).toMatchObject(step.answer ?? {});
      else if (step.query) expectInAnyOrder((await db.query(step.query)).rows, step.rows);
      else if (step.events) expect(await allEvents(db, "watch")).toMatchObject(step.events.map(approximate));
      else expectInAnyOrder(await allEvents(db, "watch"), step.eventsInAnyOrder);
    }
  });
});
