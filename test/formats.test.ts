// Files as people have them, and results as their tools want them. python/tests holds both against those tools.
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { tableFromIPC } from "@uwdata/flechette";
import { FitBaseType, FitEncoder } from "fit-file-parser";
import { describe, expect, test } from "vitest";
import { readableDuration } from "../src/protocol/time.js";
import { fencesIn, tracksIn } from "./support/files.js";
import { box, fix, served, square, T0, temporaryDirectory, temporaryFile, wakeline } from "./support/harness.js";
import { lacks, sharedPath } from "./support/needs.js";
import { isInside, timelinesOf } from "./support/plain-scan.js";

const iso = (minute) => new Date(T0 + minute * 60_000).toISOString();
/** 9.9 m/s east. */
const points = [0, 1, 2].map((minute) => ({
  time: iso(minute),
  lat: 48.1,
  lon: Number((11.5 + 0.008 * minute).toFixed(3)),
}));
const track = (id, more = {}) => points.map(({ time, lon, lat }) => ({ id, t: Date.parse(time), lon, lat, ...more }));
const json = (value, options) => tracksIn(JSON.stringify(value), options);
const csv = (header, rowOf, options) => tracksIn([header, ...points.map(rowOf)].join("\n"), options);

describe.skipIf(lacks("shared"))("the small inputs", () => {
  const cases = lacks("shared")
    ? []
    : readFileSync(sharedPath("data/inputs/expected.ndjson"), "utf8")
        .trim()
        .split("\n")
        .map((line) => JSON.parse(line));
  test.each(cases)("$file", async ({ file, kind, orSays, ...expected }) => {
    const bytes = readFileSync(sharedPath(`data/inputs/${file}`));
    if (kind === "fences" && orSays) return expect(fencesIn(bytes)).rejects.toThrow(orSays);
    if (kind === "fences") {
      const { features } = await fencesIn(bytes);
      const timelines = [...timelinesOf(features.map((feature, id) => ({ ...feature, id }))).values()];
      const covers = ([lon, lat]) => timelines.some((timeline) => isInside(timeline, { t: 0, lon, lat }));
      return expect([features.length, covers(expected.inside), covers(expected.outside)]).toEqual([
        expected.features,
        true,
        false,
      ]);
    }
    const { fixes, errors, warnings = [] } = await tracksIn(bytes, {}, file);
    expect([fixes.length, errors]).toEqual([expected.fixes, []]);
    if (warnings.some((warning) => warning.includes(orSays))) return;
    expect(fixes[0]).toMatchObject(expected.first);
    expect(new Set(fixes.map(({ id }) => id)).size).toBe(expected.objects);
  });
});

describe("lists in JSON", () => {
  test.each([
    [
      "a page",
      { id: "page-1", timestamp: iso(9), data: { items: points.map((point) => ({ ...point, vehicle_id: "a" })) } },
    ],
    [
      "a list for each vehicle",
      {
        vehicles: [
          { id: "a", points },
          { id: "b", points: [] },
        ],
      },
    ],
    [
      "numbered rows",
      { vehicle: { id: "a" }, tags: [{ x: "y" }], points: points.map((point, id) => ({ id, ...point })) },
    ],
    ["a map's centre beside it", { id: "a", centre: { lat: 1, lon: 1 }, points }],
    ["our own name for the list", { vehicleId: "a", fixes: points }],
  ])("%s", async (_name, document) => expect(await json(document)).toMatchObject({ fixes: track("a"), errors: [] }));

  test("records inherit props and a time, and their own come first", async () => {
    const { fixes } = await json({
      time: iso(0),
      depot: "x",
      load: 1,
      vehicles: [{ id: "a", lat: 1, lon: 2, load: 2 }],
    });
    expect(fixes).toEqual([{ id: "a", t: T0, lon: 2, lat: 1, props: { depot: "x", load: 2 } }]);
  });

  test("a record with a position of its own stays one fix", async () => {
    const { fixes } = await json({ id: "a", time: iso(0), position: { lat: 1, lon: 2 }, stops: points });
    expect(fixes).toMatchObject([{ lon: 2, props: { "stops.1.lon": 11.508 } }]);
  });

  test("several lists need --records", async () => {
    const document = { a: points, b: points };
    expect((await json(document)).errors[0].message).toMatch(/"a", "b".*--records/);
    expect((await json(document, { records: "b" })).fixes).toEqual(track("ride"));
    expect((await json(document, { records: "*" })).fixes).toEqual([...track("a"), ...track("b")]);
    expect((await json(document, { records: "c" })).errors[0].message).toContain('no "c"');
  });

  test("through the SDK too, where only a file's time is guessed", async () => {
    const { db } = await served();
    expect(await db.ingest("vans", { id: "a", points })).toMatchObject({ accepted: 3 });
    expect(await db.ingest("vans", { id: "b", lon: 1, lat: 1, due_at: iso(0) })).toMatchObject({ stamped: 1 });
    expect((await json(points.map(({ time, ...rest }) => ({ ...rest, tracked_at: time })))).fixes).toEqual(
      track("ride"),
    );
  });
});

describe("speeds", () => {
  test.each([
    ["Speed (km/h)", "36", {}, { speed: 10, props: { "Speed (km/h)": 36 } }],
    ["speed_mph", "22.37", { speedUnit: "knots" }, { speed: 10 }],
    ["speed", "19.44 kn", {}, { speed: 10 }],
    ["speed", "36", { speedUnit: "km/h" }, { speed: 10 }],
    ["SOG", "19.44", {}, { speed: 10, props: { SOG: 19.44 } }],
  ])("%s of %s", async (name, cell, options, expected) => {
    const table = await csv(`time,lat,lon,${name}`, (point) => [...Object.values(point), cell], options);
    const records = await json(
      points.map((point) => ({ ...point, [name]: Number(cell) || cell })),
      options,
    );
    for (const read of [table, records])
      expect([read.fixes, read.warnings]).toMatchObject([track("ride", expected), undefined]);
  });

  test("those that disagree with the positions by a known factor get a warning", async () => {
    const { warnings } = await json(points.map((point) => ({ ...point, speed: 36 })));
    expect(warnings).toEqual([expect.stringContaining("--speed-unit km/h")]);
  });

  test("OsmAnd's are knots, unless its URL says", async () => {
    const { db, http } = await served();
    for (const more of ["id=a", "id=b&speedUnit=m/s"])
      await http("GET", `/v1/fleets/f/osmand?lat=1&lon=1&speed=10&${more}`);
    const { rows } = await db.query({ type: "positions", fleet: "f" });
    expect(rows.map(({ speed, props }) => [speed, props])).toEqual([
      [5.14, undefined],
      [10, undefined],
    ]);
  });
});

describe("columns by their content", () => {
  const local = (time) => new Date(Date.parse(time) - 5.5 * 3_600_000).toISOString().slice(0, 19);
  test.each([
    ["ais_pos_timestamp,lat,lon,phone", ({ time, lat, lon }) => [Date.parse(time) / 1000, lat, lon, 1767225601]],
    ["created_at2,seen,lat,lon", ({ time, lat, lon }, i) => [iso(9 + i), time, lat, lon]],
    ["time,place", ({ time, lat, lon }) => [time, `"${lat}, ${lon}"`]],
    ["time,lon_lat", ({ time, lat, lon }) => [time, `"${lon},${lat}"`]],
    ["time,spot", ({ time, lat, lon }) => [time, `POINT (${lon} ${lat})`]],
    ["time,lat,lon,utc_offset", ({ time, lat, lon }) => [local(time), lat, lon, -330]],
    ["time,lat,lon,tz", ({ time, lat, lon }) => [local(time), lat, lon, "-05:30"]],
    [
      "time,lat,lon,timezone",
      ({ time, lat, lon }, i) =>
        i
          ? [local(time), lat, lon, "-05:30"]
          : [new Date(Date.parse(time) + 9 * 3_600_000).toISOString().slice(0, 19), lat, lon, "Asia/Tokyo"],
    ],
    ["time_utc,lat,lon,tz", ({ time, lat, lon }) => [time.slice(0, 19), lat, lon, "-05:30"]],
    ["time,lat,lon", ({ time, lat, lon }) => [`${time}\0\0`, `${lat}\0`, `${lon}\0\0\0`]],
  ])("%s", async (header, rowOf) =>
    expect(await csv(header, rowOf)).toMatchObject({ fixes: track("ride"), errors: [] }),
  );

  test("two times that could each be it are named", () =>
    expect(csv("pickup,dropoff,lat,lon", ({ time, lat, lon }) => [time, time, lat, lon])).rejects.toThrow(
      'one of "pickup", "dropoff"',
    ));

  test("a row number as the id gets a warning, and a snapshot does not", async () => {
    const rows = (nameOf) => csv("OBJECTID,time,lat,lon,name", (point, i) => [i, ...Object.values(point), nameOf(i)]);
    expect((await rows(() => "a")).warnings).toEqual([expect.stringContaining("--columns id:name")]);
    expect((await rows((i) => `van-${i}`)).warnings).toBeUndefined();
  });
});

describe("other formats", () => {
  test("NMEA past midnight, with a bad checksum and a void fix", async () => {
    const lines = [
      "5,M,,*47",
      "$GNGGA,235959.5,4806.0,N,01130.0,W,1,08,0.9,500.0,M,47.0,M,,",
      "$GNRMC,000000,A,4806.0,S,01130.0,E,,,010126,,,A",
    ];
    const bad = ["$GPRMC,000001,A,4806.0,N,01130.0,E,1,1,010126,,,A*00", "$GPRMC,000002,V,,,,,,,010126,,,N"];
    const { fixes, errors } = await tracksIn([...lines, ...bad].join("\r\n"));
    expect(fixes).toEqual([
      { id: "ride", t: T0 - 500, lon: -11.5, lat: 48.1, props: { altitude: 500, satellites: 8, hdop: 0.9 } },
      { id: "ride", t: T0, lon: 11.5, lat: -48.1 },
    ]);
    expect(errors).toMatchObject([{ line: 4 }]);
  });

  test("FIT, whole and cut short", async () => {
    const encoder = new FitEncoder();
    const semicircles = (number, degrees) => ({
      number,
      size: 4,
      baseType: FitBaseType.Sint32,
      value: Math.round((degrees / 180) * 2 ** 31),
    });
    for (const { time, lat, lon } of points) {
      const timestamp = {
        number: 253,
        size: 4,
        baseType: FitBaseType.Uint32,
        value: Date.parse(time) / 1000 - 631_065_600,
      };
      encoder.writeMessage(20, [
        timestamp,
        semicircles(0, lat),
        semicircles(1, lon),
        { number: 6, size: 2, baseType: FitBaseType.Uint16, value: 9900 },
      ]);
    }
    const bytes = encoder.close();
    expect((await tracksIn(bytes)).fixes).toMatchObject(track("ride", { speed: 9.9 }));
    await expect(tracksIn(bytes.slice(0, -9))).rejects.toThrow("FIT file cannot be read");
  });

  test("OwnTracks' t is no time", async () => {
    const message = ({ time, lat, lon }) => ({
      _type: "location",
      t: "p",
      topic: "owntracks/u/d",
      tst: Date.parse(time) / 1000,
      lat,
      lon,
      vel: 36,
    });
    expect((await json([...points.map(message), { _type: "lwt" }])).fixes).toMatchObject(
      track("u/d", { speed: 10, props: { t: "p", vel: 36 } }),
    );
  });

  test("Google's Timeline from an iPhone", async () => {
    const timelinePath = points.map(({ lat, lon }, i) => ({
      point: `geo:${lat},${lon}`,
      durationMinutesOffsetFromStartTime: `${i}`,
    }));
    const span = { startTime: iso(0), endTime: iso(5) };
    expect(
      await json([
        { ...span, visit: { topCandidate: {} } },
        { ...span, timelinePath },
      ]),
    ).toMatchObject({ fixes: track("ride"), errors: [] });
  });

  test("KML with a prefix, hex with a system of its own, and a radius in miles", async () => {
    const kml = `<k:kml xmlns:k="http://www.opengis.net/kml/2.2"><k:Placemark><k:Point><k:coordinates>1,2</k:coordinates></k:Point></k:Placemark></k:kml>`;
    expect((await fencesIn(kml)).features[0].geometry.coordinates).toEqual([1, 2]);
    const hex = `0101000020110F0000${Buffer.from(Float64Array.of(111_319.490_793, 0).buffer).toString("hex")}`;
    const [circle] = (await fencesIn(`name,spot,Radius (mi)\nx,${hex},2`)).features;
    expect(circle).toMatchObject({
      geometry: { coordinates: [expect.closeTo(1, 7), 0] },
      properties: { radius: 3218.688, "Radius (mi)": 2 },
    });
  });

  test("a datum that cannot be placed is refused", async () => {
    const wkt =
      'GEOGCS["x",DATUM["D_Of_My_Own",SPHEROID["Bessel_1841",6377397.155,299.1528128]],PRIMEM["Greenwich",0],UNIT["Degree",0.0174532925199433]]';
    await expect(
      fencesIn(JSON.stringify({ spatialReference: { wkt }, features: [{ geometry: { x: 1, y: 1 } }] })),
    ).rejects.toThrow('"D_Of_My_Own" has no known shift');
  });

  test.each([
    ["377abcaf271c0004", "7-Zip"],
    ["894844460d0a1a0a", "NetCDF"],
    [Buffer.from("!AIVDM,1,1,,A,13u?etPv2;0n,0*00\n").toString("hex"), "raw AIS"],
    [Buffer.from("<wfs:FeatureCollection/>").toString("hex"), "GML"],
  ])("one that is not read is named (%#)", (hex, name) =>
    expect(tracksIn(Buffer.from(hex, "hex"))).rejects.toThrow(name),
  );
});

describe("outward", () => {
  test("a prop is a column of integers just while all its values are, packed or not", async () => {
    const { db, http, engine } = await served();
    const props = (i) => ({ few: 1e12 * (i % 3), steps: i, odd: i === 700 ? 0.5 : i, thirds: (i % 3) / 3 });
    await db.ingest(
      "vans",
      Array.from({ length: 2000 }, (_, i) => fix("a", i, 1, 1, { props: props(i) })),
    );
    for (const _state of ["plain", "packed"]) {
      const { bytes } = await http(
        "GET",
        `/v1/query?format=arrow&q=${JSON.stringify({ type: "fixes", fleet: "vans" })}`,
      );
      const table = tableFromIPC(new Uint8Array(bytes));
      expect(table.schema.fields.slice(4).map(({ type }) => type.bitWidth)).toEqual([64, 64, undefined, undefined]);
      expect(table.at(700)).toMatchObject({ t: T0 + 700_000, ...props(700) });
      await engine.compact();
    }
  });

  test("events as CSV come with their cursor", async () => {
    const { db, http } = await served();
    await db.putFeatures("zones", [square]);
    await db.putWatch("w", { fleet: "vans", layer: "zones" });
    await db.ingest("vans", [fix("a", 0, 9.5), fix("a", 1, 10.5)]);
    const { body, headers } = await http("GET", "/v1/watches/w/events?format=csv&limit=5");
    const cursor = headers.get("wakeline-cursor");
    expect(body).toBe(
      `cursor,type,id,feature,t,lon,lat,since\n${cursor},enter,a,square,2026-01-01T00:00:01.000Z,10.5,50.5,\n`,
    );
  });

  test("run reads folders, and says what it lacks", async () => {
    const folder = temporaryDirectory();
    mkdirSync(join(folder, "week"));
    for (const id of ["a", "b"]) writeFileSync(join(folder, "week", `${id}.json`), JSON.stringify({ points }));
    const query = JSON.stringify({ type: "trips", fleet: "vans", groupBy: ["id"] });
    const { stdout, stderr } = await wakeline(["run", query, "--fleet", `vans=${folder}`, "--format", "table"]);
    expect(stdout).toMatch(/a +1 +2m .*\nb +1 +2m /);
    expect(stderr).toContain("columns: t:time, lon:lon, lat:lat");
    expect((await wakeline(["run", query])).stderr).toContain("--fleet vans=FILE");
    expect([0, 999, 61_000, 4_330_000, 90_000_000].map(readableDuration)).toEqual([
      "0s",
      "999ms",
      "1m 1s",
      "1h 12m",
      "1d 1h",
    ]);
  });

  test("layer --replace, the lists, and delete", async () => {
    const { db, url } = await served();
    const command = (...args) => wakeline([...args, "--url", url]);
    const file = (east) =>
      temporaryFile("zones.json", JSON.stringify([box(undefined, 1, 1, east, 2, { name: "yard" })]));
    expect((await command("layer", "zones", file(2))).stderr).toContain("--id-property name");
    await command("layer", "zones", file(3), "--replace");
    await db.putWatch("w", { fleet: "vans", layer: "zones" });
    await db.ingest("vans", [fix("a", 0, 1), fix("b", 0, 1)]);
    await command("delete", "object", "vans", "b");
    expect((await command("layers")).stdout).toBe("name,features,versions\nzones,1,1\n");
    expect((await command("fleets")).stdout).toContain(`vans,1,1,${iso(0)}`);
    expect((await command("watches", "--format", "json")).stdout).toContain('"name":"w"');
    expect((await command("sinks")).stdout).toBe("name,watch,url,state,lag\n");
    expect((await command("status")).stdout).toContain("memory.limit,");
    expect(await command("delete", "fleet", "vans", "a")).toMatchObject({ code: 1 });
  });
});
