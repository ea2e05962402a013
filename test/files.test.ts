import { readFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { zipSync } from "fflate";
import { parquetWriteBuffer } from "hyparquet-writer";
import iconv from "iconv-lite";
import protobuf from "protobufjs";
import { describe, expect, onTestFinished, test } from "vitest";
import { readFeatures } from "../src/ingest/features.js";
import { limits } from "../src/protocol/limits.js";
import { fencesIn, tracksIn } from "./support/files.js";
import { collection, feature, square } from "./support/harness.js";
import { lacks, sharedPath } from "./support/needs.js";

const times = ["2026-03-04T13:05:06Z", "2026-03-21T00:30:00Z"];
const clean = [
  { id: "Zoë €", t: Date.parse(times[0]), lon: -106.3, lat: 20.25 },
  { id: "Zoë €", t: Date.parse(times[1]), lon: -106.5, lat: 20.5 },
];
const rows = (first = times[0], second = times[1]) => `Zoë €,${first},-106.3,20.25\nZoë €,${second},-106.5,20.5\n`;
const csv = `id,time,lon,lat\n${rows()}`;
const bom = "\ufeff";
const points = clean.map(({ lon, lat }) => [lon, lat]);
const trkpts = clean
  .map(({ lon, lat }, i) => `<trkpt lat="${lat}" lon="${lon}"><time>${times[i]}</time></trkpt>`)
  .join("");
const gxTrack = `<gx:Track>${times.map((time) => `<when>${time}</when>`).join("")}${points.map((point) => `<gx:coord>${point.join(" ")}</gx:coord>`).join("")}</gx:Track>`;
const parquet = new Uint8Array(
  parquetWriteBuffer({
    columnData: ["id", "t", "lon", "lat"].map((name) => ({
      name,
      data: clean.map((fix) => (name === "t" ? new Date(fix.t) : fix[name])),
    })),
  }),
);

/** The clean fixes as JSON, with other keys in place of `t`. */
const jsonWith = (...fields) => JSON.stringify(clean.map(({ t: _, ...fix }, i) => ({ ...fix, ...fields[i] })));
const parquetWithDateAndTime = new Uint8Array(
  parquetWriteBuffer({
    columnData: [
      ...["id", "lon", "lat"].map((name) => ({ name, data: clean.map((fix) => fix[name]) })),
      { name: "date", data: clean.map(({ t }) => Math.floor(t / 86_400_000)) },
      { name: "time", data: clean.map(({ t }) => BigInt(t % 86_400_000) * 1000n) },
    ],
    schema: [
      { name: "root", num_children: 5 },
      ...[
        { name: "id", type: "BYTE_ARRAY", converted_type: "UTF8" },
        { name: "lon", type: "DOUBLE" },
        { name: "lat", type: "DOUBLE" },
        { name: "date", type: "INT32", converted_type: "DATE" },
        { name: "time", type: "INT64", converted_type: "TIME_MICROS" },
      ].map((column) => ({ ...column, repetition_type: "REQUIRED" })),
    ],
  }),
);

describe("tracks", () => {
  test.each([
    ["OBJECTID,MMSI,t,lon,lat\n1,367,2026-01-01,1,2", { id: "367" }],
    ["id,t,lat,N/S,lon,E/W\na,2026-01-01,33.5,S,70.6,W", { lon: -70.6, lat: -33.5 }],
    ["id,t,timestamp,lon,lat\na,0.5,2026-01-01,1,2", { t: Date.UTC(2026, 0, 1) }],
    ["id,date,time,lon,lat\na,20260101,930,1,2", { t: Date.UTC(2026, 0, 1, 9, 30) }],
    ["id,t,lon,lat\na,202403011200,1,2\na,202403019900,1,2\na,202403029900,1,2", { t: 202403011200 }],
  ])("a column that would mislead is seen through: %j", async (content, first) => {
    expect((await tracksIn(content)).fixes[0]).toMatchObject(first);
  });

  test("an object that is given overrides a track's name", async () => {
    const gpx = `<gpx><trk><name>Morning Run</name><trkseg>${trkpts}</trkseg></trk></gpx>`;
    expect((await tracksIn(gpx, { object: "alice" })).fixes[0].id).toBe("alice");
  });

  test("a stray byte in UTF-8 is refused, and does not garble the rest", async () => {
    await expect(tracksIn(Buffer.concat([Buffer.from(csv), Buffer.of(0xeb, 10)]))).rejects.toThrow("mostly UTF-8");
  });

  test.each([
    ["a byte-order mark", bom + csv],
    ["UTF-16", iconv.encode(bom + csv.replaceAll(",", "\t"), "utf-16le")],
    ["UTF-16 without a mark", iconv.encode(csv, "utf-16be")],
    ["Windows-1252", iconv.encode(csv, "windows-1252")],
    ["another code page", iconv.encode(csv, "iso-8859-15"), { encoding: "iso-8859-15" }],
    [
      "semicolons and decimal commas",
      `sep=;\r\n${csv.replaceAll(",", ";").replaceAll(".", ",").replaceAll("\n", "\r\n")}`,
    ],
    ["old Mac line ends", csv.replaceAll("\n", "\r")],
    [
      "titles, comments and empty rows",
      `Export of "lon", lat\n# made by hand\n,,,\n\n${csv.replace("\nZ", "\n\n,,,\n# a note\nZ")}\n\n`,
    ],
    ["other spellings", `"Vehicle ID", TIMESTAMP ,Longitude (deg),LAT,\n${rows()}`],
    ["no header", rows(), { columns: "id:1,t:2,lon:3,lat:4" }],
    ["date and time apart", `id,Date,Time,lon,lat\n${rows("2026-03-04,13:05:06", "2026-03-21,0:30")}`],
    ["day first, settled later", `id,t,lon,lat\n${rows("04/03/2026 13:05:06", "21/03/2026 00:30")}`],
    ["month first, with AM and PM", `id,t,lon,lat\n${rows("3/4/26 1:05:06 PM", "3/21/26 12:30 AM")}`],
    ["month names", `id,t,lon,lat\n${rows("4 Mar 2026 13:05:06", '"Sat, March 21, 2026 00:30 GMT"')}`],
    [
      "local times across a change of clocks",
      `id,t,lon,lat\n${rows("2026-03-04 07:05:06", "2026-03-20 19:30")}`,
      { timezone: "America/Chicago" },
    ],
    ["a date and a time without colons", `id,date,time,lon,lat\n${rows("20260304,130506", "2026-03-21,3000")}`],
    ["dates as digits", `id,t,lon,lat\n${rows("20260304130506", "202603210030")}`],
    ["WKT points", `id,t,geom\n${rows().replace(/(-[\d.]+),([\d.]+)/g, "POINT ($1 $2)")}`],
    ["compass letters", csv.replace("-106.3,20.25", "106.3W,N20.25").replace("-106.5", "106°30'W")],
    [
      "gzip in a zip",
      zipSync({
        "a/ride.csv.gz": gzipSync(csv),
        "README.txt": Buffer.from("hello"),
        "__MACOSX/._ride.csv": Buffer.from("x"),
      }),
    ],
    ["a JSON array", JSON.stringify(clean, null, 2)],
    ["NDJSON", clean.map((fix) => JSON.stringify(fix)).join("\r\n")],
    ["NDJSON with old Mac line ends", clean.map((fix) => `${JSON.stringify(fix)}\r`).join("")],
    [
      "GeoJSON points",
      JSON.stringify(collection(clean.map(({ id, t }, i) => feature(i, "Point", points[i], { vehicle_id: id, t })))),
    ],
    [
      "GeoJSON with numbers in quotes",
      JSON.stringify(
        feature(
          "Zoë €",
          "LineString",
          points.map((point) => point.map(String)),
          { times },
        ),
      ),
    ],
    ["a GeoJSON line with times", JSON.stringify(feature("Zoë €", "LineString", points, { coordTimes: times }))],
    [
      "GPX",
      `<?xml version="1.0"?><gpx><wpt lat="1" lon="1"/><trk><name>Zoë €</name><trkseg>${trkpts}</trkseg></trk></gpx>`,
    ],
    ["a KML track", `<kml><Placemark><name>Zoë €</name>${gxTrack}</Placemark></kml>`],
    ["Parquet", parquet],
    ["Parquet with date and time apart", parquetWithDateAndTime],
    [
      "JSON with date and time apart",
      jsonWith({ date: "2026-03-04", time: "13:05:06" }, { GPS_Date: 20260321, GPS_Time: "003000" }),
    ],
    [
      "JSON with a local date and time apart, by name",
      jsonWith({ on: "04/03/2026", at: "7:05:06 AM" }, { on: "20/03/2026", at: "19:30" }),
      { columns: "t:on+at", dateOrder: "dmy", timezone: "America/Chicago" },
    ],
  ])("%s gives the clean file's fixes", async (_name, content, options) => {
    const { warnings: _, ...read } = await tracksIn(content, options);
    expect(read).toEqual({ fixes: clean, errors: [], writes: 1 });
  });

  test.each([
    [`id,t,lon,lat\n${rows("04/03/2026 13:05", "05/03/2026 00:30")}`, "--date-order"],
    [`id,t,lon,lat\n${rows("46085.5452", "46102.02")}`, "day numbers"],
    ["t,lon,lat\n2026-01-01,10,50\n2026-01-01,11,50\n", "--columns id:@row"],
    ["id,lon,lat\na,10,50\n", "no column for the time"],
    [rows(), "--columns lon:NAME"],
    [gzipSync(csv).subarray(0, 40), "cut short"],
    [zipSync({ "[Content_Types].xml": Buffer.from("<a/>") }), "save it as CSV"],
  ])("what cannot be read is refused with its cause (%#)", async (content, cause) => {
    await expect(tracksIn(content)).rejects.toThrow(cause);
  });

  test("a row that may be misread is rejected by its line", async () => {
    const { fixes, errors } = await tracksIn(
      `id,note,t,lon,lat\na,"two\nlines",1e9,10,50\na,,1000000000,10,5,50,5\na,,1000000001,10\na,,1000000002,10,50\n`,
    );
    expect([fixes.length, errors.map(({ line }) => line)]).toEqual([1, [2, 4, 5]]);
  });

  test.each(["features", "fixes", "rows"])("a fix with an empty list named %s is no empty collection", async (key) => {
    expect(await tracksIn(`[{"id":"a","t":1767225600,"lon":10,"lat":50,"${key}":[]}]`)).toMatchObject({
      fixes: [{ id: "a", t: 1_767_225_600_000, lon: 10, lat: 50 }],
      errors: [],
    });
    expect(await tracksIn(`{"${key}":[]}`)).toMatchObject({ fixes: [], errors: [] });
  });

  test.each([
    ["2026-03-04", ""],
    ["20260304", " "],
    ["4 Mar 2026", "NA"],
    ["21/03/2026", ""],
    ["04/03/2026", ""],
  ])("the date %s with the time %j is rejected, and not read as midnight", async (date, clock) => {
    expect(await tracksIn(`id,date,time,lon,lat\na,${date},${clock},10,50\na,2026-03-04,00:00,11,50\n`)).toMatchObject({
      fixes: [{ lon: 11 }],
      errors: [{ line: 2, code: "bad_time", message: expect.stringContaining("no time of day") }],
    });
  });

  test("a column for the time of day counts even if it begins blank, unless the dates have their own", async () => {
    const table = (date) => `id,date,local_time,lon,lat\n${`a,${date},,10,50\n`.repeat(9000)}`;
    expect((await tracksIn(`${table("2026-03-04")}a,2026-03-04,13:05:06,11,50\n`)).fixes).toMatchObject([
      { t: clean[0].t },
    ]);
    expect((await tracksIn(table(times[0]))).fixes).toHaveLength(9000);
  });

  test.each(["\n", "\r\n", "\r"])("lines that end in %j are counted alike, wherever a chunk ends", async (end) => {
    for (let indent = 0; indent < 7; indent++) {
      const json = [" ".repeat(indent) + JSON.stringify(clean[0]), "", "{bad", JSON.stringify(clean[1])];
      expect(await tracksIn(json.join(end))).toMatchObject({ fixes: clean, errors: [{ line: 3 }] });
    }
    const table = ["id,note,t,lon,lat", 'a,"two', 'lines",2026-01-01,10,50', "a,,never,10,50"];
    expect((await tracksIn(table.join(end))).errors).toMatchObject([{ line: 4 }]);
  });

  test.each([
    ["no other quote", "plain", "\n"],
    ["a quoted cell", '"one, two"', "\r\n"],
    ["an empty quoted cell", '""', "\r"],
    ["a cell of several lines", '"one ""1""\ntwo" ', "\n"],
  ])("an unclosed quote costs only its row, with %s after it", async (_name, note, end) => {
    for (const count of [2, 9000]) {
      const good = Array(count).fill(`a,2026-01-01,10,50,${note}`);
      const lines = ["id,t,lon,lat,note", 'b,2026-01-01,10,50,5" nail', 'c,2026-01-01,10,50, "oops', ...good, '"d'];
      const { fixes, errors } = await tracksIn(lines.join(end));
      expect(fixes.map(({ id }) => id).join("")).toBe(`b${"a".repeat(count)}`);
      expect(errors).toMatchObject(
        [3, 4 + count * note.split("\n").length].map((line) => ({
          line,
          message: expect.stringContaining("never closed"),
        })),
      );
    }
  });

  test.each([
    [{ date: "2026-03-04", local_time: null }, "no time of day"],
    [{ date: "2026-03-04", time: "" }, "no time of day"],
    [{ date: "2026-03-04", time: 930 }, "with colons"],
    [{ date: "04/03/2026", time: "13:05" }, "day-first or month-first"],
  ])("date and time apart in JSON are not guessed at: %j", async (fields, cause) => {
    expect(await tracksIn(jsonWith(fields, { date: "2026-03-21", time: times[1] }))).toMatchObject({
      fixes: [{ t: clean[1].t, props: { date: "2026-03-21" } }],
      errors: [{ index: 0, code: "bad_time", message: expect.stringContaining(cause) }],
    });
  });

  test("one track takes its file's name, and events load once for each of their positions", async () => {
    expect((await tracksIn("t,lon,lat\n1,10,50\n", {}, "sunday.csv.gz")).fixes[0].id).toBe("sunday");
    const trips = "from_t,from_x,from_y,to_t,to_x,to_y\n1,10,50,2,11,51\n1,12,52,3,13,53\n";
    expect((await tracksIn(trips, { columns: "id:@row,t:to_t,lon:to_x,lat:to_y" })).fixes).toMatchObject([
      { id: "1", t: 2000, lon: 11, props: { from_x: 10 } },
      { id: "2", lon: 13 },
    ]);
  });

  test("rows are numbered on through the files of an archive", async () => {
    const [table, json] = ["t,lon,lat\n1,10,50\n", '{"t":1,"lon":10,"lat":50}'].map((text) => Buffer.from(text));
    const { fixes } = await tracksIn(zipSync({ "a.csv": table, "b.json": json, "c.csv": table }), {
      columns: "id:@row",
    });
    expect(fixes.map(({ id }) => id)).toEqual(["1", "2", "3"]);
  });

  test("long CSV, JSON and GPX files come in parts, as they stream", async () => {
    const count = 40_000;
    const texts = [
      `id,t,lon,lat\n${rows().repeat(count / 2)}`,
      JSON.stringify(Array(count).fill({ ...clean[0], note: '],"{' })),
      `<gpx><trk>${trkpts.repeat(count / 2)}</trk></gpx>`,
    ];
    for (const text of texts)
      expect(await tracksIn(text).then(({ fixes, writes }) => [fixes.length, writes > 10])).toEqual([count, true]);
  });

  describe.each([
    ["gpx", (time) => `<wpt lat="1" lon="1">${time ? `<time>${time}</time>` : ""}</wpt>`, `<trk>${trkpts}</trk>`],
    [
      "kml",
      (time) =>
        `<Placemark>${time ? `<TimeStamp><when>${time}</when></TimeStamp>` : ""}<Point><coordinates>1,1</coordinates></Point></Placemark>`,
      `<Placemark>${gxTrack}</Placemark>`,
    ],
  ])("single points in %s", (root, point, track) => {
    const file = (content) => `<${root}>${content}</${root}>`;

    test("are refused past their limit, unless the file has a track", async () => {
      const { listLength } = limits;
      onTestFinished(() => void Object.assign(limits, { listLength }));
      Object.assign(limits, { listLength: 3 });
      expect((await tracksIn(file(point(times[0]).repeat(3)))).fixes).toHaveLength(3);
      await expect(tracksIn(file(point(times[0]).repeat(4)))).rejects.toThrow("over the limit listLength");
      expect(await tracksIn(file(point(times[0]).repeat(4) + track))).toMatchObject({
        fixes: { length: 2 },
        warnings: [expect.stringContaining("single points with times (4)")],
      });
    });

    test("are rejected if they lack the time that others have", async () => {
      expect(await tracksIn(file(`${point(times[0])}\n${point()}`))).toMatchObject({
        fixes: { length: 1 },
        errors: [{ line: 2, code: "bad_time" }],
      });
    });
  });

  test("a GTFS-Realtime feed gives its vehicles", async () => {
    // Written field by field, by the numbers of the specification.
    const message = (writer, field, fill) => fill(writer.uint32(field * 8 + 2).fork()).ldelim();
    const feed = message(protobuf.Writer.create(), 1, (header) =>
      header.uint32(10).string("2.0").uint32(24).uint64(1_767_225_600),
    );
    const report = (vehicle) =>
      message(
        message(
          message(vehicle, 1, (trip) => trip.uint32(42).string("801")),
          2,
          (at) => at.uint32(13).float(30.25).uint32(21).float(-97.75).uint32(45).float(4),
        ),
        8,
        (own) => own.uint32(10).string("bus-7"),
      );
    message(feed, 2, (entity) => message(entity.uint32(10).string("1"), 4, report));
    expect((await tracksIn(feed.finish())).fixes).toEqual([
      { id: "bus-7", t: 1_767_225_600_000, lon: -97.75, lat: 30.25, speed: 4, props: { route_id: "801" } },
    ]);
  });
});

describe("fences", () => {
  const ring = square.geometry.coordinates[0];
  const mercator = ring.map(([lon, lat]) => [
    (lon * Math.PI * 6_378_137) / 180,
    6_378_137 * Math.log(Math.tan(Math.PI / 4 + (lat * Math.PI) / 360)),
  ]);
  const kml = `<kml><Placemark><Polygon><outerBoundaryIs><LinearRing><coordinates>${ring.join(" ")}</coordinates></LinearRing></outerBoundaryIs></Polygon></Placemark></kml>`;
  const quoted = (json) => json.replace(/(?<=[[,])-?[\d.]+(?=[,\]])/g, '"$&"');
  const projected = (name) =>
    JSON.stringify({
      ...collection([feature("a", "Polygon", [mercator])]),
      crs: name && { type: "name", properties: { name } },
    });

  test.each([
    ["a bare geometry", JSON.stringify(square.geometry)],
    ["a sequence", `\x1e${JSON.stringify(square)}\n\x1e${JSON.stringify({ ...square, geometry: null })}\n`],
    ["a legacy crs", projected("urn:ogc:def:crs:EPSG::3857")],
    ["TopoJSON", JSON.stringify({ type: "Topology", objects: { a: { type: "Polygon", arcs: [[0]] } }, arcs: [ring] })],
    ["numbers in quotes", quoted(JSON.stringify({ type: "GeometryCollection", geometries: [square.geometry] }))],
    ["projected numbers in quotes", quoted(projected("EPSG:3857"))],
    [
      "quantized TopoJSON with numbers in quotes",
      JSON.stringify({
        type: "Topology",
        transform: { scale: ["1", "1"], translate: ["0", "0"] },
        objects: { a: { type: "Polygon", arcs: [["0"]] } },
        arcs: [ring.map((position, i) => position.map((value, axis) => String(value - (ring[i - 1]?.[axis] ?? 0))))],
      }),
    ],
    ["KML", kml],
    ["KMZ", zipSync({ "doc.kml": Buffer.from(kml), "icon.png": Buffer.from("x") })],
    ["WKT in a table", `Zones\nname;WKT\na;POLYGON ((${ring.map((position) => position.join(" "))}))\nb;\n`],
  ])("%s gives the same square", async (_name, content) => {
    const { features } = readFeatures(await fencesIn(content));
    expect(features.map(({ reading }) => [...reading.shape[0].coords])).toEqual([
      ring.flat().map((degrees) => degrees * 1e7),
    ]);
  });

  test("coordinates in quotes are stored as numbers, and the caller's are left alone", () => {
    const given = feature("a", "Point", ["10.5", "50"]);
    expect(JSON.parse(readFeatures(given).features[0].json).geometry.coordinates).toEqual([10.5, 50]);
    expect(given.geometry.coordinates).toEqual(["10.5", "50"]);
    for (const text of ["", "10,50", "0x10"])
      expect(() => readFeatures(feature("a", "Point", [text, "50"]))).toThrow("no [lon, lat] position");
  });

  test.each([
    [{ transform: { scale: [null, 1], translate: [0, 0] }, arcs: [ring] }, "transform.scale"],
    [{ transform: { scale: [1, 1], translate: [0, 0] }, arcs: [[[null, 1], ...ring]] }, "arcs[0]"],
  ])("TopoJSON with a gap among its numbers is refused (%#)", async (members, cause) => {
    const topology = { type: "Topology", objects: { a: { type: "Polygon", arcs: [[0]] } }, ...members };
    await expect(fencesIn(JSON.stringify(topology))).rejects.toThrow(cause);
  });

  test("a radius that is text makes no circle, and a warning says so", () => {
    const points = ["a", "b"].map((id) => feature(id, "Point", [10, 50], { radius: "250" }));
    expect(readFeatures(collection(points)).warnings).toEqual([expect.stringContaining('radius "250"')]);
  });

  test.each(["// zones", "```json"])("JSON under the line %s is refused as that, and not as a table", async (line) => {
    await expect(fencesIn(`${line}\n${JSON.stringify(square)}`)).rejects.toThrow("before the JSON");
  });

  test("a table of circles has lifespans", async () => {
    const { features } = await fencesIn("id,x,y,reach,begins\n007,10,50,250,21.03.2026 10:00\n", {
      columns: "radius:reach,validFrom:begins",
    });
    expect(features).toMatchObject([
      {
        id: "007",
        geometry: { coordinates: [10, 50] },
        properties: { radius: 250, validFrom: "2026-03-21T10:00:00.000Z" },
      },
    ]);
  });

  test("an unclosed quote in a table is refused by its line", async () => {
    await expect(fencesIn('x,y,name\n10,50,"a\n11,50,"b"\n')).rejects.toThrow("line 2: a quote is opened");
  });

  test("projected coordinates of an unknown system are refused, with that cause", async () => {
    await expect(fencesIn(projected("EPSG:999999"))).rejects.toThrow("is unknown");
    await expect(fencesIn(projected()).then(readFeatures)).rejects.toThrow("projected coordinates");
  });
});

describe("shapefiles", () => {
  /** Points at lon 1, 2 and so on, written by the offsets of the specification. */
  function shpOf(count) {
    const shp = Buffer.alloc(100 + 28 * count);
    shp.writeInt32BE(9994, 0);
    shp.writeInt32BE(shp.length / 2, 24);
    shp.writeInt32LE(1000, 28);
    shp.writeInt32LE(1, 32);
    for (let i = 0; i < count; i++) {
      const record = shp.subarray(100 + 28 * i);
      record.writeInt32BE(i + 1, 0);
      record.writeInt32BE(10, 4);
      record.writeInt32LE(1, 8);
      record.writeDoubleLE(i + 1, 12);
      record.writeDoubleLE(50, 20);
    }
    return shp;
  }

  /** One column of 8 bytes. Each row begins with a space, or with * if it is deleted. */
  function dbfOf(rows, { type = "C", encoding = "latin1" } = {}) {
    const header = Buffer.alloc(65);
    header.writeUInt32LE(rows.length, 4);
    header.writeUInt16LE(65, 8);
    header.writeUInt16LE(9, 10);
    header.write("note", 32);
    header.write(type, 43);
    [header[0], header[48], header[64]] = [3, 8, 13];
    return Buffer.concat([header, ...rows.map((row) => iconv.encode(row.padEnd(9), encoding))]);
  }

  const read = async (shp, dbf, cpg) =>
    (await fencesIn(zipSync({ "a.shp": shp, "a.dbf": dbf, ...(cpg && { "a.cpg": Buffer.from(cpg) }) }))).features;
  const two = dbfOf([" a", " b"]);

  test.each([
    [".shp file is cut short", shpOf(2).subarray(0, 128), two],
    [".dbf file is cut short", shpOf(2), two.subarray(0, 78)],
    ["3 shapes", shpOf(3), two],
    ["--encoding", shpOf(1), dbfOf([" Zoë"]), "Klingon"],
  ])("a damaged one is refused: %s", async (cause, shp, dbf, cpg) => {
    await expect(read(shp, dbf, cpg)).rejects.toThrow(cause);
  });

  test("a record without a shape keeps its row", async () => {
    const whole = shpOf(2);
    const shp = Buffer.concat([
      whole.subarray(0, 100),
      Buffer.from("000000010000000200000000", "hex"),
      whole.subarray(128),
    ]);
    shp.writeInt32BE(shp.length / 2, 24);
    expect(await read(shp, two)).toMatchObject([{ geometry: null }, { properties: { note: "b" } }]);
  });

  test("a deleted record is no feature", async () => {
    expect(await read(shpOf(2), dbfOf(["*a", " b"]))).toMatchObject([
      { properties: { note: "b" }, geometry: { coordinates: [2, 50] } },
    ]);
  });

  test.each([
    ["88591", "latin1", "Zoë"],
    ["866", "cp866", "Юг"],
    ["ANSI 1251", "cp1251", "Юг"],
    ["65001", "utf8", "Zoë"],
  ])("the code page %s is honoured", async (cpg, encoding, note) => {
    expect(await read(shpOf(1), dbfOf([` ${note}`], { encoding }), cpg)).toMatchObject([{ properties: { note } }]);
  });

  test("a date owes nothing to the server's zone", async () => {
    const features = await read(shpOf(3), dbfOf([" 20260304", " ", " 00000000"], { type: "D" }));
    expect(features.map(({ properties }) => properties.note)).toEqual(["2026-03-04", null, null]);
  });
});

describe.skipIf(lacks("shared"))("public samples", () => {
  const sample = (name) => readFileSync(sharedPath(`data/${name}`));

  test.each([
    ["Albania.kmz", 19, 41],
    ["D_Bahnhof_2020_alle.csv", 6, 51],
    ["city_of_austin_parks_epsg3857.geojson", -98, 30],
    ["coutwildrnp.zip", -112, 42],
    ["data-polygon-wkt.csv", 30, 10],
    ["example.parquet", -180, -16],
    ["example.topojson", 102, 1],
    ["extended_data.kml", -122, 37],
    ["geoparquet_example.csv", -180, -16],
    ["mapshaper_wkt.csv", 9, 47],
    ["milwaukee_3d.geojson", -88, 43],
    ["null_geom.geojson", -122, 38],
    ["nybb_16a.zip", -74, 41],
    ["polygon.kml", -122, 38],
    ["trio.seq", 4, 44],
    ["world_land_geometrycollection.json", 31, 70],
  ])("%s holds features near %i, %i", async (name, lon, lat) => {
    const [x, y] = readFeatures(await fencesIn(sample(`formats/${name}`))).features[0].reading.shape[0].coords;
    expect(Math.hypot(((x / 1e7 - lon + 540) % 360) - 180, y / 1e7 - lat)).toBeLessThan(2);
  });

  test.each([
    ["formats/gxtrack.kml", {}, { id: "ride", lon: -122.207881, props: { altitude: 156 } }],
    ["formats/gdal.gpx", {}, { id: "ride", t: Date.parse("2007-11-25T17:58:00+01:00") }],
    ["formats/gpx1.0_with_all_fields.gpx", {}, { lon: -20.2, lat: 10.1 }],
    ["formats/liverpool_route14_outbound.csv", {}, { id: "4716", t: Date.parse("2026-01-26T15:57:02Z") }],
    ["formats/SampleFlightsUS.csv", { columns: "id:1,t:2,lon:3,lat:4" }, { id: "KKK011", lon: -81.9731, lat: 26.995 }],
    ["tracks/oystercatchers.csv.gz", {}, { id: "5515867", lon: 6.5930217, speed: 0.19, heading: 45.16 }],
  ])("%s holds a track", async (name, options, first) => {
    expect((await tracksIn(sample(name), options)).fixes[0]).toMatchObject(first);
  });

  test.each([
    ["SampleFlightsUS.csv", "contradicts its rows"],
    ["D_Bahnhof_2020_alle.csv", "no column for the time"],
    ["empty_trk.gpx", "no track points"],
    ["route.gpx", "have no times"],
  ])("%s is no track, and the message says why", async (name, cause) => {
    await expect(tracksIn(sample(`formats/${name}`))).rejects.toThrow(cause);
  });
});

test("records names where a JSON document has its fences", async () => {
  const text = JSON.stringify({ data: { zones: [square] }, depots: { north: collection([square]), south: square } });
  const countAt = async (records) => (await fencesIn(text, { records })).features.length;
  expect([await countAt("data.zones"), await countAt("$.data.zones[*]"), await countAt("depots.*")]).toEqual([1, 1, 2]);
  await expect(countAt("data.sites")).rejects.toThrow('has no "sites", which --records names');
});
