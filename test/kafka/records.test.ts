import { describe, expect, test } from "vitest";
import { T0 } from "../support/harness.js";
import { decoded } from "../support/records.js";

const place = '{"lon":10,"lat":50}';
const hex = (digits) => Buffer.from(digits, "hex");

describe("keys", () => {
  test.each([
    ["Zoë", "Zoë"],
    ['"van-7"', "van-7"],
    ["1234", "1234"],
    [hex("000000c8"), "200"],
    [hex("15dff9c0"), "367000000"],
    [hex("15dff9c1"), "367000001"],
    [hex("fffffffe"), "-2"],
    [hex("112210f47de98115"), "1234567890123456789"],
  ])("a key of text or a Java integer is the id (%#)", async (key, id) => {
    expect(await decoded([{ key, value: place }])).toMatchObject({ fixes: [{ id }], reasons: [] });
  });

  const line = { type: "LineString", coordinates: [[10, 50, 0, T0]] };
  test.each([
    [place, undefined],
    ['{"at":1767225600,"lon":10,"lat":50}', "t:at"],
    ['{"type":"Feature","geometry":{"type":"Point","coordinates":[10,50]}}', undefined],
    [JSON.stringify({ type: "Feature", geometry: line }), undefined],
    ["10,50", "lon:1,lat:2"],
  ])("any other key is refused where %s needs it", async (value, columns) => {
    const keys = [Buffer.from("Zoë1", "latin1"), hex("9f".repeat(16)), hex("0105"), hex("00000000010661626364")];
    expect(
      await decoded(
        keys.map((key) => ({ key, value })),
        { columns },
      ),
    ).toEqual({ fixes: [], reasons: keys.map(() => expect.stringMatching(/key .* is not UTF-8 text/)) });
  });

  test("a key does not matter to a record that has an id", async () => {
    const key = hex("9f9f9f");
    const feature = '{"type":"Feature","properties":{"id":"a"},"geometry":{"type":"Point","coordinates":[10,50]}}';
    expect((await decoded([{ key, value: feature }])).fixes).toMatchObject([{ id: "a" }]);
    expect((await decoded([{ key, value: "a,10,50" }], { columns: "id:1,lon:2,lat:3" })).fixes).toHaveLength(1);
  });

  test("a value that is not UTF-8 is refused, since its ids could merge", async () => {
    const value = Buffer.from('{"id":"Zoë","lon":10,"lat":50}', "latin1");
    expect(await decoded([{ value }])).toEqual({ fixes: [], reasons: [expect.stringContaining("not UTF-8")] });
  });
});

test.each(["\n", "\r\n", "\r"])("a record's lines may end in %j", async (end) => {
  expect((await decoded([{ key: "k", value: place + end + place }])).fixes).toHaveLength(2);
  expect((await decoded([{ key: "k", value: `10,50${end}11,50` }], { columns: "lon:1,lat:2" })).fixes).toHaveLength(2);
});

test("an unclosed quote in a CSV line is named as the cause", async () => {
  const { reasons } = await decoded([{ key: "k", value: '10,50,"oops' }], { columns: "lon:1,lat:2" });
  expect(reasons).toEqual([expect.stringContaining("never closed")]);
});

describe("batches", () => {
  /** The outcome of records, which must be the same however they are fetched. */
  async function inAnyBatches(values, columns) {
    const records = values.map((value) => ({ key: "k", value }));
    const outcome = await decoded(records, { columns });
    for (const batchSize of [1, 2]) expect(await decoded(records, { columns, batchSize })).toEqual(outcome);
    return outcome;
  }

  test.each([
    ["id:@row", [place, place, `[${place},${place}]`, place]],
    ["id:@row,lon:1,lat:2", ["10,50", "10,50", "10,50\n10,50", "10,50,extra"]],
  ])("with %s every row is its own object", async (columns, values) => {
    const { fixes } = await inAnyBatches(values, columns);
    expect(new Set(fixes.map(({ id }) => id)).size).toBe(5);
  });

  test("rows at one offset of different partitions are different objects", async () => {
    const idIn = async (source, value) => (await decoded([{ value }], { columns: "id:@row", source })).fixes[0].id;
    const ids = [await idIn("gps 0", place), await idIn("gps 1", place), await idIn("gps 0", '{"lon":11,"lat":50}')];
    expect(new Set(ids).size).toBe(3);
  });

  test("one record's date does not settle another's", async () => {
    const dates = ["21/03/2026", "04/03/2026", "03/22/2026", "04/03/2026", "04.03.2026"];
    const { fixes, reasons } = await inAnyBatches(
      dates.map((date) => `${date} 00:00,10,50`),
      "t:1,lon:2,lat:3",
    );
    expect(fixes.map(({ t }) => t)).toEqual([21, 22, 4].map((day) => Date.UTC(2026, 2, day)));
    expect(reasons).toEqual(Array(2).fill(expect.stringContaining("day-first or month-first")));
  });

  test("nor its time of day, nor its decimal mark", async () => {
    const { fixes, reasons } = await inAnyBatches(
      ["20260101;130506;10,5;50;1,5", "20260101;0930;10.5;50;1,5", "20260101;930;10;50;", "20260101;;10;50;"],
      "t:1+2,lon:3,lat:4",
    );
    expect(fixes).toMatchObject([
      { t: Date.UTC(2026, 0, 1, 13, 5, 6), props: { column5: 1.5 } },
      { t: Date.UTC(2026, 0, 1, 9, 30), props: { column5: "1,5" } },
    ]);
    expect(reasons).toEqual([expect.stringContaining("with colons"), expect.stringContaining("no time of day")]);
  });

  test("a line without a name takes its record's key", async () => {
    const line = JSON.stringify({ type: "Feature", geometry: { type: "LineString", coordinates: [[10, 50, 0, T0]] } });
    expect((await inAnyBatches([line, line, line])).fixes.map(({ id }) => id)).toEqual(["k", "k", "k"]);
  });
});

describe("change feeds", () => {
  const row = (lon) => ({ id: 7, lon, lat: 50 });
  const wrapped = (payload, schema = { type: "struct" }) => ({ schema, payload });
  const asRecords = (key, values) =>
    values.map((value) => ({ key: JSON.stringify(key), value: JSON.stringify(value) }));

  test.each([[(value) => value], [wrapped]])(
    "Debezium's `after` is the fix, and a delete is none (%#)",
    async (wrap) => {
      const changes = [
        { before: null, after: row(10), op: "c" },
        { before: row(10), after: row(11), op: "u" },
        { before: row(11), after: { lon: 12, lat: 50 }, op: "u", source: { table: "gps" } },
        { before: row(12), after: null, op: "d" },
      ];
      expect(
        await decoded(
          asRecords(
            wrap({ id: 7 }),
            changes.map((change) => wrap(change)),
          ),
        ),
      ).toEqual({
        fixes: [10, 11, 12].map((lon) => ({ id: "7", t: T0, lon, lat: 50 })),
        reasons: [],
        tombstones: 1,
      });
    },
  );

  test("--columns may name the row's fields, or reach into the envelope", async () => {
    const records = asRecords(7, [{ before: { e: 1, n: 2 }, after: { e: 10, n: 50 }, op: "u" }]);
    for (const columns of ["lon:e,lat:n", "lon:after.e,lat:after.n"])
      expect((await decoded(records, { columns })).fixes).toMatchObject([{ id: "7", lon: 10, lat: 50 }]);
  });

  test("Connect's decimals are numbers", async () => {
    const decimal = (field) => ({ field, name: "org.apache.kafka.connect.data.Decimal", parameters: { scale: "2" } });
    const [lon, lat] = ["fbe6", "13ba"].map((digits) => hex(digits).toString("base64"));
    const value = wrapped({ lon, lat }, { fields: [decimal("lon"), decimal("lat")] });
    expect((await decoded(asRecords(wrapped("a", { type: "string" }), [value]))).fixes).toEqual([
      { id: "a", t: T0, lon: -10.5, lat: 50.5 },
    ]);
  });
});

test("Traccar's speed is in knots and its object is the device, with or without --columns", async () => {
  const position = {
    id: 991,
    deviceId: 4,
    fixTime: "2026-01-01T00:00:00Z",
    longitude: 10,
    latitude: 50,
    speed: 10,
    attributes: {},
  };
  for (const [value, columns, id] of [
    [position, undefined, "4"],
    [position, "t:fixTime", "4"],
    [{ position, device: { uniqueId: "imei", name: "van" } }, undefined, "imei"],
    [{ position, device: { uniqueId: "imei", name: "van" } }, "id:device.name,t:position.fixTime", "van"],
  ])
    expect((await decoded([{ value: JSON.stringify(value) }], { columns })).fixes).toMatchObject([
      { id, t: T0, speed: 5.14 },
    ]);
});

test.each([
  ["Traccar's", { deviceId: "a", fixTime: T0, lat: 50, lon: 10, protocol: "mqtt", attributes: {} }],
  ["Traccar's", { deviceId: "a", fixTime: T0, latitude: 50, longitude: 10, protocol: "mqtt" }],
  ["Debezium's", { id: "a", t: T0, lat: 50, lng: 10, op: "u", source: { gateway: "x" } }],
  ["a collection's", { id: "a", t: T0, gps_lat: 50, gps_lon: 10, features: [] }],
  ["a collection's", { id: "a", t: T0, lat: 50, lon: 10, features: [{ name: "abs" }] }],
])("a fix that has some of %s names is read as it stands (%#)", async (_, record) => {
  const { fixes } = await decoded([{ value: JSON.stringify({ ...record, speed: 10 }) }]);
  expect(fixes).toMatchObject([{ id: "a", t: T0, lon: 10, lat: 50, speed: 10 }]);
});
