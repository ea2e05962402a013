import { connect } from "../../dist/client/index.js";
import { startServer } from "../../dist/server/server.js";
import { digestOf, turfJoin } from "../peers/turf.js";
import { writeChart } from "../support/chart.js";
import { busTracks, inAustin, layers } from "../support/layers.js";
import {
  atLeast,
  bothTimes,
  coldAndWarm,
  count,
  ms,
  mustEqual,
  repeated,
  Table,
  times,
  WARM_RUNS,
} from "../support/measure.js";
import { python, scratchDirectory, share, startPostgis } from "../support/peers.js";
import { batchesOf } from "../support/points.js";
import { driverOf, roughInstants, START_MS, STEP_MS, trackColumns, windowOfRun } from "../support/workload.js";

const [OBJECTS, STEPS, BUS_STEPS] = [2000, 1000, 100];
const quiet = { info() {}, warn: console.warn, error: console.error };
const PYTHON_PEERS = { "GEOS (shapely)": "geos", "DuckDB spatial": "duckdb", SedonaDB: "sedona" };

async function ours(db, sdk, { fleet, layer, features }, { steps }) {
  const queryOf = (run, more) => {
    const { from, to } = windowOfRun(run, steps);
    return { type: "enters", fleet, layer, from, to, ...more };
  };
  const join = await coldAndWarm(
    () => db.putLayer(layer, features),
    (run) => db.run(queryOf(run)),
  );
  const result = [0, 0];
  await db.run(queryOf(0), ({ id, feature, start }) => {
    result[0]++;
    result[1] += digestOf(Number(id) * steps + (start - START_MS) / STEP_MS, Number(feature));
  });
  const linear = await repeated(WARM_RUNS, (run) => db.run(queryOf(run, { interpolation: "linear" })));
  const delivered = await repeated(WARM_RUNS, (run) => sdk.query(queryOf(run)));
  return { ...join, result, linearMs: linear.ms, deliveredMs: delivered.ms };
}

function loadPostgis(postgis, { steps, lon, lat }) {
  postgis?.table("given", { lon, lat, row: lon.map((_, row) => row) });
  postgis?.sql(`DROP TABLE IF EXISTS fixes; CREATE UNLOGGED TABLE fixes AS
    SELECT row::int, row::int % ${steps} AS step, ST_Point(lon, lat, 4326) geom FROM given ORDER BY geom;
    CREATE INDEX ON fixes USING gist (geom); VACUUM ANALYZE fixes; DROP TABLE given`);
}

function postgisEnters(postgis, { features }, { steps }) {
  postgis.polygons("fences", features);
  return postgis.coldAndWarm((run) => {
    const { first, end } = windowOfRun(run, steps);
    return `WITH hits AS MATERIALIZED (
      SELECT row, id, step FROM fences, LATERAL (
        SELECT * FROM fixes WHERE ST_Intersects(fences.geom, fixes.geom) AND step >= ${first - 1} AND step < ${end} OFFSET 0) inside)
    SELECT count(*), sum((row + 1)::bigint * (id + 1) % 1000003)
    FROM (SELECT *, lag(row) OVER (PARTITION BY id ORDER BY row) earlier FROM hits) marked
    WHERE step >= ${first} AND earlier IS DISTINCT FROM row - 1`;
  });
}

async function peersOf(job, tracks, postgis, directory) {
  let join;
  const turf = await coldAndWarm(
    () => {
      join = turfJoin(job.features);
    },
    (run) => join(tracks, windowOfRun(run, tracks.steps)),
  );
  share(directory, { features: job.features });
  const scripts = Object.entries(PYTHON_PEERS).map(([name, script]) => [
    name,
    python("topological", script, directory),
  ]);
  return {
    "flatbush + turf": turf,
    PostGIS: postgis && postgisEnters(postgis, job, tracks),
    ...Object.fromEntries(scripts),
  };
}

export default async function () {
  const server = await startServer({ port: 0, logger: quiet, engine: { workers: 1 } });
  const [db, sdk, postgis, directory] = [
    driverOf(server.engine),
    await connect(server.url),
    startPostgis(),
    scratchDirectory(),
  ];
  const simulated = (options) => trackColumns(roughInstants(OBJECTS, STEPS, options), OBJECTS, STEPS);
  const fleets = { texas: simulated(), austin: simulated({ place: inAustin }), buses: busTracks(BUS_STEPS) };
  const jobs = layers().flatMap((job) =>
    job.name === "Austin tracts" ? [job, { ...job, name: "real buses, tracts", fleet: "buses", layer: "again" }] : job,
  );
  for (const [fleet, tracks] of Object.entries(fleets)) {
    const own = jobs.filter((job) => job.fleet === fleet);
    if (own.length === 0) continue;
    const { steps, lon, lat } = tracks;
    const timeMs = lon.map((_, row) => START_MS + (row % steps) * STEP_MS);
    await db.load(fleet, batchesOf({ count: lon.length, perObject: steps, timeMs, lon, lat }));
    share(directory, { lon, lat, job: { steps } });
    loadPostgis(postgis, tracks);
    for (const job of own) {
      Object.assign(job, {
        fixes: lon.length,
        own: await ours(db, sdk, job, tracks),
        peers: await peersOf(job, tracks, postgis, directory),
      });
      for (const [name, peer] of Object.entries(job.peers))
        if (peer) mustEqual(peer.result, job.own.result, `${name}'s enters in the ${job.name}`);
    }
  }
  await sdk.close().then(server.close);

  const table = new Table("one thread, cold / warm", ...jobs.map(({ name }) => name));
  const row = (label, cell) => table.row(label, ...jobs.map(cell));
  const lead = ({ own, peers }, clock) =>
    Math.min(...Object.values(peers).map((peer) => peer?.[clock] ?? Infinity)) / own[clock];
  row("fixes", ({ fixes }) => count(fixes));
  row("rows of `enters`, the same for every peer", ({ own }) => count(own.result[0]));
  row("**Wakeline**", ({ own }) => `**${bothTimes(own)}**`);
  for (const name of Object.keys(jobs[0].peers)) row(name, ({ peers }) => bothTimes(peers[name]));
  row("the fastest peer over Wakeline, cold", (job) => times(lead(job, "coldMs")));
  row("the same, warm", (job) => atLeast(lead(job, "ms"), 10));
  row("Wakeline, with every row delivered to the SDK", ({ own }) => ms(own.deliveredMs));
  row("Wakeline, linear", ({ own }) => ms(own.linearMs));
  const warm = (peers) => Object.fromEntries(Object.entries(peers).map(([name, peer]) => [name, peer?.ms]));
  writeChart(jobs.map(({ name, own, peers }) => [name, { Wakeline: own.ms, ...warm(peers) }]));
  return [table];
}
