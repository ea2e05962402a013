import {
  atLeast,
  bothTimes,
  coldAndWarm,
  count,
  ms,
  mustBeClose,
  mustEqual,
  Table,
  timed,
  times,
} from "../support/measure.js";
import { python, scratchDirectory, share, startPostgis } from "../support/peers.js";
import { batchesOf, pickUps } from "../support/points.js";
import {
  instants,
  openEngine,
  openReleaseEngine,
  rounded,
  START_MS,
  smallPolygons,
  trackColumns,
} from "../support/workload.js";

const POINTS = 2_000_000;
const PYTHON_PEERS = { "GEOS (shapely)": "geos", "DuckDB spatial": "duckdb", SedonaDB: "sedona" };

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

function vans() {
  const { lon, lat } = trackColumns(instants(POINTS / 1000, 1000), POINTS / 1000, 1000);
  return { ...pickUps(POINTS, { seed: 1, days: 1 }), lon, lat };
}

async function inPolygons(postgis, points, features) {
  const [db, directory, { lon, lat, speed }] = [await openEngine(), scratchDirectory(), points];
  await db.load("points", batchesOf(points));
  const summarize = [{ fn: "count" }, { fn: "mean", field: "speed" }];
  const query = { type: "join", left: { layer: "polygons" }, right: { fleet: "points" }, space: "contains", summarize };
  const layerMs = (await timed(() => db.putLayer("polygons", features))).ms;
  const own = await coldAndWarm(
    () => {},
    async () => {
      const sums = [0, 0];
      await db.run(query, (row) => {
        sums[0] += row.count * (Number(row.leftId) + 1);
        sums[1] += row.mean_speed * (Number(row.leftId) + 1);
      });
      return sums;
    },
  );
  await db.engine.close();
  postgis?.table("given", { lon, lat, speed });
  postgis?.sql(`DROP TABLE IF EXISTS points; CREATE UNLOGGED TABLE points AS SELECT ST_Point(lon, lat, 4326) geom, speed FROM given ORDER BY 1;
    CREATE INDEX ON points USING gist (geom); VACUUM ANALYZE points; DROP TABLE given`);
  postgis?.polygons("polygons", features);
  share(directory, { lon, lat, speed, features });
  const peers = {
    PostGIS: postgis?.coldAndWarm(
      () => `SELECT sum(n * (id + 1)), sum(mean * (id + 1)) FROM polygons, LATERAL (
        SELECT count(*) n, avg(speed) mean FROM points WHERE ST_Contains(polygons.geom, points.geom)) inside`,
    ),
    ...Object.fromEntries(
      Object.entries(PYTHON_PEERS).map(([name, script]) => [name, python("summaries", script, directory)]),
    ),
  };
  // Their coordinates are doubles, so a point that is exactly on an edge for us may fall to one side for them.
  for (const [name, peer] of Object.entries(peers))
    for (const [i, sum] of peer?.result.entries() ?? []) mustBeClose(sum, own.result[i], 1e-5, `${name}'s digest`);
  return { own, peers, layerMs };
}

export const selfJoin = (conditions) => ({
  type: "join",
  left: { fleet: "points" },
  right: { fleet: "points" },
  ...conditions,
  summarize: [{ fn: "count" }],
});

/** The time with nothing kept, and the counts, each weighted by its point's time. */
async function nearJoin(open, points) {
  const db = await open();
  await db.load("points", batchesOf(points));
  const query = selfJoin({ space: { near: 20 }, time: { near: "10m" } });
  const [{ ms: spentMs }, sums] = [await db.run(query), [0, 0]];
  await db.run(query, ({ count: matches, leftStart }) => {
    sums[0] += matches;
    sums[1] += matches * (Math.abs(leftStart - START_MS) % 1009);
  });
  await db.engine.close();
  return { ms: spentMs, sums };
}

/** One index finds a box of space and time, the plane settles all but the rim, and only that takes the sphere. */
function postgisNearJoin(postgis, { lon, lat, timeMs }) {
  postgis.table("given", { lon, lat, t: timeMs.map((t) => t - START_MS) });
  postgis.sql(`CREATE EXTENSION btree_gist; DROP TABLE IF EXISTS points;
    CREATE UNLOGGED TABLE points AS SELECT ST_Point(lon, lat, 4326) geom, t FROM given ORDER BY 1;
    CREATE INDEX ON points USING gist (geom, t); VACUUM ANALYZE points`);
  return postgis.timed(`SELECT sum(n), sum(n * (abs(t)::bigint % 1009)) FROM points lefts, LATERAL (SELECT count(*) n FROM points
    WHERE t BETWEEN lefts.t - 600000 AND lefts.t + 600000 AND geom && ST_Expand(lefts.geom, 0.00021, 0.00018)
    AND (ST_DWithin(geom, lefts.geom, 0.00017) OR ST_DWithin(geom::geography, lefts.geom::geography, 20.0005, false))) near`);
}

async function withItself(postgis) {
  const table = new Table("self-join within 20 m and 10 minutes, with a count", "matches", "Wakeline", "against");
  const day = pickUps(400_000, { seed: 1, days: 1 });
  const [small, peer] = [await nearJoin(openEngine, day), postgis && postgisNearJoin(postgis, day)];
  if (peer) mustEqual(peer.values, small.sums, "PostGIS's matches");
  const against = peer ? `PostGIS, ${ms(peer.ms)}: ${times(peer.ms / small.ms)}` : "PostGIS skipped: absent";
  table.row("400,000 points of a day", count(small.sums[0]), ms(small.ms), against);
  const month = pickUps(12_000_000, { seed: 1, days: 30 });
  const [now, before] = [await nearJoin(openEngine, month), await nearJoin(openReleaseEngine, month)];
  mustEqual(now.sums, before.sums, "the release's matches");
  table.row(
    "12M of a month",
    count(now.sums[0]),
    ms(now.ms),
    `the first release, ${ms(before.ms)}: ${atLeast(before.ms / now.ms, 3)}`,
  );
  return table;
}

export default async function () {
  const postgis = startPostgis();
  const jobs = [
    await inPolygons(postgis, vans(), smallPolygons()),
    await inPolygons(postgis, pickUps(POINTS, { seed: 1, days: 5 }), tracts(45)),
  ];
  const table = new Table(
    "count and mean of 2M points, one thread, cold / warm",
    "vans, 5,651 small polygons",
    "pick-ups, 2,025 tracts",
  );
  const row = (label, cell) => table.row(label, ...jobs.map(cell));
  const fastest = (peers, clock) => Math.min(...Object.values(peers).map((peer) => peer?.[clock] ?? Infinity));
  row("**Wakeline**", ({ own }) => `**${bothTimes(own)}**`);
  row("storing the layer, before that", ({ layerMs }) => ms(layerMs));
  for (const name of Object.keys(jobs[0].peers)) row(name, ({ peers }) => bothTimes(peers[name]));
  row("the fastest peer over Wakeline, cold", ({ own, peers }) => atLeast(fastest(peers, "coldMs") / own.coldMs, 3));
  row("the same, warm", ({ own, peers }) => times(fastest(peers, "ms") / own.ms));
  return [table, await withItself(postgis)];
}
