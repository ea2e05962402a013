import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { request } from "node:http";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { parquetReadObjects } from "hyparquet";
import { describe, expect, test } from "vitest";
import { connect } from "../src/client/index.js";
import { limits } from "../src/protocol/limits.js";
import { pack } from "../src/protocol/pack.js";
import {
  collection,
  eventually,
  fix,
  rawSocket,
  served,
  serveProcess,
  square,
  T0,
  temporaryDirectory,
  temporaryFile,
  wakeline,
} from "./support/harness.js";
import { lacks } from "./support/needs.js";
import { World } from "./support/worlds.js";

const FIXES = "/v1/fleets/vans/fixes";
const allFixes = { type: "fixes", fleet: "vans" };
const many = (count) =>
  Array.from({ length: count }, (_, i) =>
    fix(`v${i % 100}`, Math.floor(i / 100), Math.floor(i / 100) % 2 ? 9.5 : 10.5),
  );

/** `fetch` will not send a Host or a length of the caller's choosing. */
async function rawHttp(url, path, headers) {
  const [response] = await once(
    request(url + path, { method: path === FIXES ? "POST" : "GET", headers })
      .on("error", () => {})
      .end(),
    "response",
  );
  return response.destroy().statusCode;
}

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

describe("WebSocket", () => {
  test("the fixed frames are answered as the protocol says", async () => {
    const { url, db } = await served({ tokens: ["secret"] });
    await db.putFeatures("zones", square);
    await db.putWatch("w", { fleet: "vans", layer: "zones" });
    const { ask, frames, frameWhere } = await rawSocket(url);
    expect(await ask({ id: 0, op: "listFleets" })).toMatchObject({ error: { code: "unauthorized" } });
    await ask({ id: 1, op: "hello", token: "secret" });
    expect(await ask({ id: 2, op: "ingest", fleet: "vans", fixes: [fix("a", 0, 10.5)] })).toEqual({
      id: 2,
      result: { accepted: 1, duplicates: 0, late: 0, rejected: 0, errors: [] },
    });
    await ask({ id: 3, op: "query", query: allFixes });
    expect(frames.slice(-2)).toEqual([
      { id: 3, rows: [fix("a", 0, 10.5)] },
      { id: 3, result: { stats: { rows: 1, ms: expect.any(Number) } } },
    ]);
    expect(await ask({ id: 4, op: "subscribe", watch: "w", after: "start" })).toEqual({
      id: 4,
      result: { cursor: expect.any(String) },
    });
    expect(await frameWhere(({ events }) => events)).toEqual({
      id: 4,
      events: [{ cursor: expect.any(String), type: "enter", feature: "square", ...fix("a", 0, 10.5), initial: true }],
    });
    expect(await ask({ id: 5, op: "cancel", target: 4 })).toEqual({ id: 5, result: { cancelled: true } });
  });

  test("a reader without credit holds up nobody, and loses nothing", async () => {
    const { url, db, engine } = await served();
    await db.putFeatures("zones", square);
    await db.putWatch("w", { fleet: "vans", layer: "zones" });
    const { ask, frames, socket } = await rawSocket(url);
    await ask({ id: "slow", op: "subscribe", watch: "w", credit: 1 });
    await ask({ id: "fast", op: "subscribe", watch: "w" });
    await db.ingest("vans", many(20_000));
    socket.send(JSON.stringify({ id: "rows", op: "query", query: allFixes, credit: 2 }));
    const got = (id, kind) => frames.flatMap((frame) => (frame.id === id && frame[kind]) || []);
    await eventually(() => expect([got("fast", "events").length, got("rows", "rows").length]).toEqual([20_000, 4096]));
    expect([got("slow", "events").length, engine.feeds.mostLag]).toEqual([1000, 18_000]);
    for (const target of ["slow", "rows"]) socket.send(JSON.stringify({ op: "credit", target, credit: 100 }));
    await eventually(() =>
      expect([got("slow", "events").length, got("rows", "rows").length]).toEqual([20_000, 20_000]),
    );
    expect(got("slow", "events")).toEqual(got("fast", "events"));
  });

  test("a subscriber that stops reading its socket only falls behind", async () => {
    const { url, db, engine } = await served();
    await db.putFeatures("zones", square);
    await db.putWatch("w", { fleet: "vans", layer: "zones" });
    const { ask, socket, frames } = await rawSocket(url);
    await ask({ id: 1, op: "subscribe", watch: "w" });
    socket.pause();
    await db.ingest("vans", many(300_000));
    let heard = 0;
    for await (const _event of db.subscribe("w", { after: "start" })) if (++heard === 300_000) break;
    expect(engine.feeds.mostLag).toBeGreaterThan(150_000);
    socket.resume();
    await eventually(() => expect(frames.reduce((sum, { events = [] }) => sum + events.length, 0)).toBe(300_000));
  });

  test("too many subscriptions, and a large frame before hello, are refused by the limit's name", async () => {
    const { url, db } = await served({ tokens: ["secret"] });
    await db.putWatch("w", { fleet: "vans", layer: "zones" });
    const { socket, frameWhere } = await rawSocket(url, { headers: { authorization: "Bearer secret" } });
    for (let id = 0; id <= limits.subscriptionsPerSocket; id++)
      socket.send(JSON.stringify({ id, op: "subscribe", watch: "w" }));
    expect(await frameWhere(({ error }) => error)).toMatchObject({
      id: 1000,
      error: { code: "busy", message: expect.stringContaining("subscriptionsPerSocket") },
    });
    const stranger = await rawSocket(url);
    stranger.socket.on("error", () => {}).send(" ".repeat(limits.helloBytes * 2));
    expect(String((await once(stranger.socket, "close"))[1])).toContain("helloBytes");
  });
});

describe("access", () => {
  test("each role may do only its own, and no token is ever logged", async () => {
    const tokens = temporaryFile("tokens", "# roles\nread:read-secret\ningest:ingest-secret\n");
    const server = await serveProcess(["--ephemeral", "--token-file", tokens], {
      env: { WAKELINE_TOKEN: "admin-secret" },
    });
    const statuses = async (token) => {
      const calls = [
        ["GET", "/readyz"],
        ["POST", FIXES, fix("a", 0, 1)],
        ["GET", "/metrics"],
        ["POST", "/v1/query", allFixes],
        ["POST", "/v1/layers/l/features", square],
      ];
      const answers = [];
      for (const [method, path, body] of calls)
        answers.push(
          (
            await fetch(server.url + path, {
              method,
              body: JSON.stringify(body),
              headers: { authorization: `Bearer ${token}` },
            })
          ).status,
        );
      return answers.join(" ");
    };
    expect(await statuses("wrong-secret")).toBe("200 401 401 401 401");
    expect(await statuses("ingest-secret")).toBe("200 200 403 403 403");
    expect(await statuses("read-secret")).toBe("200 403 200 200 403");
    expect(await statuses("admin-secret")).toBe("200 200 200 200 200");
    await expect(connect(server.url, { token: "wrong-secret" })).rejects.toMatchObject({ code: "unauthorized" });
    const reader = await connect(server.url, { token: "read-secret" });
    await expect(reader.deleteFleet("vans").finally(() => reader.close())).rejects.toMatchObject({ code: "forbidden" });
    expect(server.stderr).not.toContain("secret");
  });

  test("an address beyond loopback needs a token, or a flag that says so", async () => {
    expect(await wakeline(["serve", "--ephemeral", "--host", "0.0.0.0"])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("--allow-anonymous"),
    });
  });

  test("a page of another origin gets nowhere, unless it is listed", async () => {
    const { url, http } = await served({ allowOrigins: ["https://app.example.com"] });
    const host = url.slice("http://".length);
    for (const headers of [
      { origin: "https://evil.example" },
      { origin: "null" },
      { "sec-fetch-site": "cross-site" },
      { referer: "http://evil.example/page" },
      { host: "evil.example", origin: "http://evil.example" },
    ]) {
      for (const path of [FIXES, "/v1/fleets/vans/osmand?id=a&lat=1&lon=1"])
        expect(await rawHttp(url, path, headers)).toBe(403);
      await expect(rawSocket(url, { headers })).rejects.toThrow("403");
    }
    expect(await rawHttp(url, "/v1/fleets", { origin: `http://${host}` })).toBe(200);
    const listed = await http("GET", "/v1/fleets", undefined, { origin: "https://app.example.com" });
    expect([listed.body, listed.headers.get("access-control-allow-origin")]).toEqual([
      { rows: [] },
      "https://app.example.com",
    ]);
  });

  test.skipIf(lacks("openssl"))("it serves HTTPS and WSS", async () => {
    const [cert, key] = ["cert", "key"].map((name) => join(temporaryDirectory(), name));
    execFileSync(
      "openssl",
      [
        ..."req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=IP:127.0.0.1".split(" "),
        "-keyout",
        key,
        "-out",
        cert,
      ],
      { stdio: "ignore" },
    );
    const { url } = await served({ tls: { cert: readFileSync(cert), key: readFileSync(key) } });
    const env = { NODE_EXTRA_CA_CERTS: cert };
    expect(await wakeline(["simulate", "--url", url, "--steps", "1"], { env })).toMatchObject({ code: 0 });
    expect(
      await wakeline(["query", "--url", url, JSON.stringify({ ...allFixes, count: true })], { env }),
    ).toMatchObject({ stdout: "rows\n100\n" });
  });
});

test("fuzzed frames and bodies get an answer, never a crash or an internal error", async () => {
  const { url, http, db, logger } = await served();
  const world = new World(5);
  const [vans, zones] = [
    { fleet: "vans", ids: ["a"], area: square.geometry, where: { speed: { in: [1] } }, from: 0 },
    { layer: "zones", at: T0 },
  ];
  const requests = [
    {
      op: "ingest",
      fleet: "vans",
      fixes: [
        fix("a", 0, 10.5, 50.5, { speed: 1, props: { a: 1 } }),
        { type: "Feature", geometry: { type: "LineString", coordinates: [[1, 1, 1, T0]] } },
      ],
      columns: "t:t",
    },
    { op: "putFeatures", layer: "zones", features: collection([square, ...world.fences(2, { versions: 2 })]) },
    {
      op: "putWatch",
      name: "w",
      watch: { fleet: "vans", layer: "zones", dwell: "1m", margin: 5, interpolation: "linear", replace: true },
    },
    { op: "getEvents", watch: "w", after: "start", limit: 5 },
    ...[
      { type: "stays", ...vans },
      { type: "visits", fleet: "vans", layer: "zones", groupBy: ["id"], to: T0 },
      { type: "knn", left: vans, right: { geojson: collection([square]) }, k: 1, include: ["props"] },
      {
        type: "join",
        left: zones,
        right: { ...vans, as: "trips" },
        space: "crosses",
        time: { near: 1 },
        summarize: [{ fn: "count" }],
      },
      { type: "closestApproach", left: { fleet: "vans" }, right: { fleet: "vans" }, k: 1, top: { h: 1, by: "min" } },
    ].map((query) => ({ op: "query", query })),
  ];
  const oddities = [
    null,
    -1,
    0,
    1e308,
    1e-320,
    180,
    "",
    "__proto__",
    "\ud800",
    [],
    {},
    [[]],
    true,
    JSON.parse('{"__proto__":1,"toString":1}'),
  ];
  const mutated = (value) => {
    if (world.chance(0.02)) return world.pick(oddities);
    if (Array.isArray(value)) return value.map(mutated);
    return typeof value === "object" && value
      ? Object.fromEntries(
          Object.entries(value)
            .filter(() => !world.chance(0.01))
            .map(([key, member]) => [key, mutated(member)]),
        )
      : value;
  };
  const garbled = (bytes) =>
    Buffer.from(bytes)
      .map((byte) => (world.chance(0.01) ? world.int(256) : byte))
      .subarray(0, world.chance(0.3) ? world.int(bytes.length) : undefined);
  const { socket, frames } = await rawSocket(url);
  const arrays = { ids: ["a"], timeMs: Float64Array.of(T0), lon: Float64Array.of(1), lat: Float64Array.of(1) };
  for (let id = 0; id < 1500; id++) {
    socket.send(
      id % 5
        ? JSON.stringify({ ...mutated(world.pick(requests)), id })
        : garbled(pack({ id, op: "ingest", fleet: "vans", arrays })),
    );
    if (id % 100 === 99)
      await eventually(() => expect(frames.filter(({ result, error }) => result ?? error).length).toBe(id + 1));
  }
  const bodies = [
    'id;t;lon;lat\n"a";01/13/2026 10:00;10,5;50N\n',
    '<gpx><trk><name>a</name><trkseg><trkpt lat="1" lon="1"><time>2026-01-01</time></trkpt></trkseg></trk></gpx>',
    'id,wkt\n1,"POLYGON ((0 0, 1 0, 1 1, 0 0))"\n',
    JSON.stringify(square),
    gzipSync("id,t,lon,lat\na,1,1,1\n"),
    "PAR1 no more PAR1",
    "PK\x03\x04 no more",
    "\0\0\x27\x0a no more",
    "\n\x05\n\x032.0\x12\x09",
    "<kml><Placemark><Point><coordinates>1,1</coordinates></Point></Placemark></kml>",
  ];
  const answers = [];
  for (let i = 0; i < 500; i++)
    answers.push(
      (await http("POST", world.pick([FIXES, "/v1/layers/zones/features"]), garbled(world.pick(bodies)))).body,
    );
  expect([...frames, ...answers].filter(({ error }) => error?.code === "internal")).toEqual([]);
  expect([logger.lines, (await db.listFleets()).length > 0]).toEqual([[], true]);
});
