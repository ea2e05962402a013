import { once } from "node:events";
import { request } from "node:http";
import { gzipSync } from "node:zlib";
import { parquetReadObjects } from "hyparquet";
import { describe, expect, test } from "vitest";
import { limits } from "../../src/protocol/limits.js";
import { collection, fix, served, square, T0 } from "../support/harness.js";
import { allFixes, FIXES, many, rawHttp } from "../support/requests.js";

describe("HTTP", () => {
  test("one bad fix does not sink its batch, and each is told what is wrong with it", async () => {
    const { http } = await served();
    const good = fix("a", 0, 10, 50, { speed: -1, heading: 511, props: { on: true }, Driver: { name: "x" } });
    const bad = [
      { ...good, id: "" },
      { ...good, id: "é".repeat(129) },
      { ...good, lon: 30, lat: 120 },
      { ...good, lat: undefined },
      { ...good, t: "2026-02-30" },
      { ...good, t: "2999-01-01" },
      7,
    ];
    const { body } = await http("POST", FIXES, [good, ...bad, { MMSI: 12, Latitude: "50.5", lng: 10 }]);
    expect(body).toMatchObject({ accepted: 2, rejected: 7, stamped: 1 });
    expect(body.errors.map(({ index, message }) => `${index} ${message}`)).toEqual(
      ["empty", "idBytes", "swapped", "lat is missing", "not a time", "--max-future", "no fix"].map((text, i) =>
        expect.stringMatching(`^${i + 1} .*${text}`),
      ),
    );
    expect((await http("POST", "/v1/query", allFixes)).body.rows).toEqual([
      { id: "12", t: expect.any(Number), lon: 10, lat: 50.5 },
      fix("a", 0, 10, 50, { props: { on: true, "Driver.name": "x" } }),
    ]);
  });

  test("a body is JSON, NDJSON or CSV, gzipped or not, whatever its content type says", async () => {
    const { http } = await served();
    const ndjson = `{broken\n${JSON.stringify(fix("a", 0, 10))}\n\n${JSON.stringify(fix("a", 1, 10))}\n`;
    expect((await http("POST", FIXES, gzipSync(ndjson))).body).toMatchObject({ accepted: 2, errors: [{ line: 1 }] });
    const table = "id,vehicle_id,when,lon,lat,route\n1,007,86400000,10,50,042\n";
    const { body } = await http("POST", `${FIXES}?columns=t:when&timeUnit=ms`, table, {
      "content-type": "application/x-www-form-urlencoded",
    });
    expect(body.columns).toEqual({ id: "vehicle_id", t: "when", lon: "lon", lat: "lat" });
    expect((await http("POST", "/v1/query", allFixes)).body.rows[0]).toEqual({
      id: "007",
      t: 86_400_000,
      lon: 10,
      lat: 50,
      props: { id: 1, route: "042" },
    });
    expect((await http("POST", FIXES, table)).body.error.message).toContain("no column for the time");
  });

  test.each([
    ["POST", "/v1/query", { type: "fixes", fleet: "van" }, 404, 'did you mean "vans"'],
    ["POST", "/v1/query", { type: "visits", fleet: "vans", layer: "none" }, 404, 'no layer "none"'],
    ["POST", "/v1/query", { ...allFixes, form: 0 }, 400, 'did you mean "from"'],
    ["POST", "/v1/query", { ...allFixes, where: { speed: { gteq: 1 } } }, 400, 'did you mean "gte"'],
    [
      "POST",
      "/v1/query",
      { type: "knn", k: 1, left: { fleet: "vans", as: "trips", maxgap: 1 }, right: { fleet: "vans" } },
      400,
      'did you mean "maxGap"',
    ],
    [
      "POST",
      "/v1/query",
      { type: "knn", k: limits.k + 1, left: { fleet: "vans" }, right: { fleet: "vans" } },
      413,
      "limit k",
    ],
    ["POST", "/v1/query", { ...allFixes, from: "yesterday" }, 400, 'from "yesterday"'],
    ["POST", "/v1/query", "{", 400, "not valid JSON"],
    ["PUT", "/v1/watches/w", { fleet: "vans", layer: "l", dwel: 1 }, 400, 'did you mean "dwell"'],
    ["PUT", "/v1/watches/w?replace=1", { fleet: "vans", layer: "l" }, 400, 'unknown key "replace"'],
    ["POST", "/v1/fleets/-bad/fixes", [], 400, "1 to 64 letters"],
    [
      "POST",
      FIXES,
      `{"id":"a","lon":1,"lat":1,"props":${'{"a":'.repeat(5000)}1${"}".repeat(5000)}}`,
      400,
      "limit nesting",
    ],
    ["GET", "/v1/watches/w/events?limit=100001", undefined, 413, "eventsPerRead"],
    ["DELETE", "/v1/fleets/vans/objects/nobody", undefined, 404, 'no object "nobody"'],
    ["PUT", "/v1/fleets", undefined, 405, "use GET"],
  ])("%s %s is refused with its cause (%#)", async (method, path, body, status, cause) => {
    const { http } = await served();
    await http("POST", FIXES, fix("a", 0, 10));
    expect(await http(method, path, body)).toMatchObject({
      status,
      body: { error: { message: expect.stringContaining(cause) } },
    });
  });

  test("layers, watches and fleets are made, listed, read and dropped", async () => {
    const { http } = await served();
    expect((await http("POST", "/v1/layers/zones/features", { ...square, id: "a/b ü" })).body).toEqual({
      stored: 1,
      ids: ["a/b ü"],
    });
    await http("PUT", "/v1/watches/w", { fleet: "vans", layer: "zones" });
    await http("POST", FIXES, many(1200));
    const first = (await http("GET", "/v1/watches/w/events")).body;
    expect([
      first.events.length,
      (await http("GET", `/v1/watches/w/events?after=${first.cursor}&limit=5000`)).body.events.length,
    ]).toEqual([1000, 200]);
    expect((await http("GET", "/v1/fleets")).body.rows).toMatchObject([{ name: "vans", objects: 100, fixes: 1200 }]);
    for (const path of ["fleets/vans/objects/v1", `layers/zones/features/${encodeURIComponent("a/b ü")}`])
      expect((await http("DELETE", `/v1/${path}`)).status).toBe(200);
    expect((await http("GET", "/v1/layers/zones/features")).body).toEqual(collection([]));
    for (const [kind, name] of [
      ["fleets", "vans"],
      ["layers", "zones"],
      ["watches", "w"],
    ]) {
      await http("DELETE", `/v1/${kind}/${name}`);
      expect((await http("GET", `/v1/${kind}`)).body).toEqual({ rows: [] });
    }
  });

  test("a result comes as CSV, NDJSON, GeoJSON or Parquet, and text stays text", async () => {
    const { http } = await served();
    const written = fix("=cmd()", 0, -10, 50, { props: { note: 'a "b",\nc', load: -2, t: "@x" } });
    await http("POST", FIXES, written);
    const as = (accept, query = allFixes) => http("POST", "/v1/query", query, { accept });
    expect((await as("text/csv")).body).toBe(
      `id,t,lon,lat,note,load,props.t\n'=cmd(),2026-01-01T00:00:00.000Z,-10,50,"a ""b"",\nc",-2,'@x\n`,
    );
    expect((await as("application/x-ndjson")).body).toBe(`${JSON.stringify(written)}\n`);
    expect((await as("application/geo+json")).body.features).toMatchObject([
      { geometry: { coordinates: [-10, 50] }, properties: { id: "=cmd()", load: -2 } },
    ]);
    const file = new Uint8Array((await as("application/vnd.apache.parquet")).bytes).buffer;
    expect(await parquetReadObjects({ file })).toMatchObject([{ id: "=cmd()", t: new Date(T0), lon: -10, load: -2 }]);
    const summary = {
      type: "join",
      left: { geojson: collection([square]) },
      right: { fleet: "vans" },
      space: "contains",
      summarize: [{ fn: "count" }],
      keepUnmatched: true,
    };
    expect((await as("application/geo+json", summary)).body.features).toMatchObject([
      { geometry: square.geometry, properties: { leftId: "square", count: 0 } },
    ]);
    expect((await as("text/csv", { ...summary, include: ["geometry"] })).body).toContain('square,,,0,"POLYGON ((10 50');
  });

  test("a result that fails midway breaks off the transfer", async () => {
    const { http, url, engine } = await served();
    await http("POST", FIXES, many(3000));
    const endless = { type: "join", left: { fleet: "vans" }, right: { fleet: "vans" }, space: "intersects" };
    const response = await fetch(`${url}/v1/query`, {
      method: "POST",
      body: JSON.stringify(endless),
      headers: { accept: "text/csv" },
    });
    await engine.pool.close();
    await expect(response.text()).rejects.toThrow();
  });

  test("a body over the limit is refused, before it is sent or once it is unpacked", async () => {
    const { http, url } = await served();
    expect(await rawHttp(url, FIXES, { "content-length": limits.bodyBytes + 1 })).toBe(413);
    const packed = Buffer.concat(Array(260).fill(gzipSync(Buffer.alloc(2 ** 20, " "))));
    expect(await http("POST", "/v1/query", packed)).toMatchObject({
      status: 413,
      body: { error: { message: expect.stringContaining("bodyBytes") } },
    });
  });

  test("phones write fixes, and get 200 even for one that is no use", async () => {
    const { http, db } = await served({ tokens: ["admin-secret", "ingest:phone-secret"] });
    const [osmand, seconds] = ["/v1/fleets/vans/osmand?token=phone-secret", T0 / 1000];
    const basic = { authorization: `Basic ${btoa("anyone:phone-secret")}`, "x-limit-u": "user", "x-limit-d": "phone" };
    const answers = [
      await http("GET", `${osmand}&id=a&lat=50&lon=10&timestamp=${seconds}&speed=10&bearing=90&batt=80`),
      await http("POST", osmand, `deviceid=b&lat=50&lon=10&timestamp=${T0}`, {
        "content-type": "application/x-www-form-urlencoded",
      }),
      await http("POST", osmand, {
        device_id: "c",
        location: {
          timestamp: "2026-01-01T00:00:00.000Z",
          coords: { latitude: 50, longitude: 10, speed: 10, heading: -1 },
        },
      }),
      await http("POST", `${osmand}&id=d&lat=0&lon=0`),
      await http("POST", osmand, { device_id: "d" }),
      await http(
        "POST",
        "/v1/fleets/vans/owntracks",
        { _type: "location", tst: seconds, lat: 50, lon: 10, vel: 36 },
        basic,
      ),
      await http(
        "POST",
        "/v1/fleets/vans/owntracks",
        { _type: "location", tst: seconds, lat: 50, lon: 10, topic: "owntracks/x/y" },
        basic,
      ),
      await http("POST", "/v1/fleets/vans/owntracks", { _type: "lwt" }, basic),
    ];
    expect(answers.map(({ status }) => status)).toEqual(Array(8).fill(200));
    expect(answers[5].body).toEqual([]);
    const at = (id, more) => fix(id, 0, 10, 50, more);
    expect((await db.query(allFixes)).rows).toEqual([
      at("a", { speed: 5.14, heading: 90, props: { batt: 80 } }),
      at("b"),
      at("c", { speed: 10 }),
      at("user/phone", { speed: 10 }),
      at("x/y"),
    ]);
    expect((await http("POST", `${FIXES}?token=phone-secret`, [], basic)).status).toBe(401);
  });
});

test("a request that offers an upgrade to HTTP/2, as Java's do, is served as a plain one", async () => {
  const { url, db } = await served();
  const headers = { connection: "Upgrade, HTTP2-Settings", upgrade: "h2c", "http2-settings": "AAEAAEAA" };
  const [response] = await once(
    request(url + FIXES, { method: "POST", headers }).end(JSON.stringify(many(3000))),
    "response",
  );
  expect(response.resume().statusCode).toBe(200);
  expect(await db.listFleets()).toMatchObject([{ fixes: 3000 }]);
});

test("a count is one row of Parquet, and GeoJSON keeps a prop that is named like a field of the row", async () => {
  const { db, http } = await served();
  await db.ingest("vans", [fix("a", 0, 10, 50, { props: { distance: 7 } }), fix("b", 0, 11)]);
  for (const format of ["parquet", "geoparquet"]) {
    const { bytes } = await http("POST", `/v1/query?format=${format}`, { type: "fixes", fleet: "vans", count: true });
    const [{ rows }, ...more] = await parquetReadObjects({ file: new Uint8Array(bytes).buffer });
    expect([Number(rows), more]).toEqual([2, []]);
  }
  const { body } = await http("POST", "/v1/query?format=geojson", {
    type: "positions",
    fleet: "vans",
    near: [10, 50],
    k: 1,
  });
  expect(body.features[0].properties).toMatchObject({ distance: 0, "props.distance": 7 });
});
