import { gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { pack } from "../../src/protocol/pack.js";
import { collection, eventually, fix, rawSocket, served, square, T0 } from "../support/harness.js";
import { FIXES } from "../support/requests.js";
import { World } from "../support/worlds.js";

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
