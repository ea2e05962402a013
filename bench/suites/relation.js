import { atLeast, count, ms, mustBeClose, mustEqual, Table, times } from "../support/measure.js";
import { python, scratchDirectory, share, startPostgis } from "../support/peers.js";
import { batchesOf, cold, objectId, pickUps } from "../support/points.js";
import { openEngine, rounded, START_MS } from "../support/workload.js";

/** PostGIS is timed on this many of the points, or of the left side, and its time scaled up. */
const [POLYGON_SAMPLE, SELF_SAMPLE] = [1_000_000, 5000];

/** Adjoining polygons of 32 vertices over the city: a grid, bent so that no edge is straight. */
function tracts(side) {
  const corner = (u, v) => [
    rounded(-98.04 + (0.6 * (u + 0.2 * Math.sin(v * 4.1 + u))) / side),
    rounded(29.97 + (0.6 * (v + 0.2 * Math.sin(u * 3.7 - v))) / side),
  ];
  return Array.from({ length: side * side }, (_, id) => {
    const [u, v] = [id % side, Math.floor(id / side)];
    const edge = (place) => Array.from({ length: 8 }, (_, i) => corner(...place(i / 8)));
    const ring = [
      ...edge((s) => [u + s, v]),
      ...edge((s) => [u + 1, v + s]),
      ...edge((s) => [u + 1 - s, v + 1]),
      ...edge((s) => [u, v + 1 - s]),
      corner(u, v),
    ];
    return { type: "Feature", id, properties: {}, geometry: { type: "Polygon", coordinates: [ring] } };
  });
}

/** The sums, over all rows, of the count and of the mean speed. */
async function totalsOf(db, query) {
  const totals = [0, 0];
  await db.run(query, (row) => {
    totals[0] += row.count;
    totals[1] += row.mean_speed ?? 0;
  });
  return totals;
}

const firstObjects = (points) => ({
  fleet: "points",
  ids: Array.from({ length: points / 1000 }, (_, i) => objectId(i)),
});
const head = (points, rows) =>
  Object.fromEntries(["lon", "lat", "speed"].map((name) => [name, points[name].subarray(0, rows)]));

async function inPolygons(db, postgis, points) {
  const table = new Table(
    "count and mean of 10M points, one worker",
    "first run",
    "later runs",
    "PostGIS",
    "later runs against it",
    "DuckDB spatial",
    "later runs against it",
  );
  const directory = scratchDirectory();
  share(directory, head(points, 10_000_000));
  postgis?.table("given", head(points, POLYGON_SAMPLE));
  postgis?.sql(
    "CREATE UNLOGGED TABLE sample AS SELECT ST_Point(lon, lat, 4326) geom, speed FROM given ORDER BY 1; CREATE INDEX ON sample USING gist (geom); VACUUM ANALYZE sample",
  );
  for (const side of [45, 200]) {
    const features = tracts(side);
    await db.putLayer(`tracts${side}`, features);
    const query = {
      type: "join",
      left: { layer: `tracts${side}` },
      right: { fleet: "points" },
      space: "contains",
      summarize: [{ fn: "count" }, { fn: "mean", field: "speed" }],
    };
    const sampled = await totalsOf(db, { ...query, right: firstObjects(POLYGON_SAMPLE) });
    const first = await cold(db, query);
    const totals = await totalsOf(db, query);
    const later = await db.run(query);

    postgis?.polygons("tracts", features);
    const lateral =
      "SELECT sum(n), sum(mean) FROM tracts, LATERAL (SELECT count(*) n, avg(speed) mean FROM sample WHERE ST_Contains(tracts.geom, sample.geom)) inside";
    const peer = postgis?.timed(lateral);
    share(directory, { features });
    const duckdb = python("summaries", "duckdb", directory);
    for (const [found, own] of [
      [peer?.values, sampled],
      [duckdb?.result, totals],
    ].filter(([found]) => found)) {
      // Their coordinates are doubles, so a point that is exactly on an edge for us may fall to one side for them.
      mustBeClose(found[0], own[0], 1e-6, "a peer's count");
      mustBeClose(found[1], own[1], 1e-6, "a peer's means");
    }
    const against = (peerMs, target) =>
      peerMs ? [ms(peerMs), atLeast(peerMs / later.ms, target)] : ["skipped: absent", ""];
    table.row(
      `${count(features.length)} polygons`,
      ms(first.ms),
      ms(later.ms),
      ...against(peer && (peer.ms * 10_000_000) / POLYGON_SAMPLE, 20),
      ...against(duckdb?.ms, 1),
    );
  }
  return table;
}

const selfJoins = [
  ["intersects", { space: "intersects" }, "ST_Intersects(lefts.geom, rights.geom)"],
  ["within 20 m", { space: { near: 20 } }, "NEAR"],
  [
    "within 20 m and 10 minutes",
    { space: { near: 20 }, time: { near: "10m" } },
    "rights.t BETWEEN lefts.t - 600000 AND lefts.t + 600000 AND NEAR",
  ],
];
/** The index finds a box, the plane settles all but the rim, and only that takes the sphere. */
const NEAR = `rights.geom && ST_Expand(lefts.geom, 0.00021, 0.00018) AND (
  ST_DWithin(rights.geom, lefts.geom, 0.00017) OR ST_DWithin(rights.geom::geography, lefts.geom::geography, 20.0005, false))`;
export const selfJoin = (conditions) => ({
  type: "join",
  left: { fleet: "points" },
  right: { fleet: "points" },
  ...conditions,
  summarize: [{ fn: "count" }],
});

async function withItself(db, postgis, points) {
  const table = new Table(
    "self-join of 12M points with a count, one worker, index built on the clock",
    "matches",
    "Wakeline",
    "PostGIS",
    "ratio",
    "over a quarter of the points",
  );
  postgis?.table("given", { lon: points.lon, lat: points.lat, t: points.timeMs.map((t) => t - START_MS) });
  postgis?.sql(`CREATE UNLOGGED TABLE lefts AS SELECT ST_Point(lon, lat, 4326) geom, t FROM (SELECT * FROM given LIMIT ${SELF_SAMPLE}) first ORDER BY 1;
    CREATE UNLOGGED TABLE rights AS SELECT ST_Point(lon, lat, 4326) geom, t FROM given ORDER BY 1; CREATE INDEX ON rights USING gist (geom); VACUUM ANALYZE rights`);
  for (const [name, conditions, sql] of selfJoins) {
    const run = async (more) => {
      let matches = 0;
      const stats = await cold(db, { ...selfJoin(conditions), ...more }, (row) => {
        matches += row.count;
      });
      return { ms: stats.ms, matches };
    };
    const part = await run({ left: firstObjects(3_000_000), right: firstObjects(3_000_000) });
    const whole = await run();
    const statement = `SELECT sum(n) FROM lefts, LATERAL (SELECT count(*) n FROM rights WHERE ${sql.replace("NEAR", NEAR)}) near`;
    const peer = postgis?.sql(statement) && postgis.timed(statement);
    if (peer)
      mustEqual(
        peer.values[0],
        (await totalsOf(db, { ...selfJoin(conditions), left: firstObjects(SELF_SAMPLE) }))[0],
        `PostGIS's matches ${name}`,
      );
    const peerMs = peer && (peer.ms * points.count) / SELF_SAMPLE;
    const growth = `${times(whole.ms / part.ms)} the time for ${times((points.count + whole.matches) / (3_000_000 + part.matches))} the input plus matches`;
    table.row(
      name,
      count(whole.matches),
      ms(whole.ms),
      peer ? ms(peerMs) : "skipped: absent",
      peer ? atLeast(peerMs / whole.ms, 10) : "",
      growth,
    );
  }
  return table;
}

export default async function () {
  const [db, postgis] = [await openEngine(), startPostgis()];
  const points = pickUps(12_000_000, { seed: 1, days: 30 });
  const batches = [...batchesOf(points)];
  await db.load("points", batches.slice(0, 200));
  const polygons = await inPolygons(db, postgis, points);
  await db.load("points", batches.slice(200));
  return [polygons, await withItself(db, postgis, points)];
}
