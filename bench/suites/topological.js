import { connect } from "../../dist/client/index.js";
import { startServer } from "../../dist/server/server.js";
import { turfJoin } from "../peers/turf.js";
import { writeChart } from "../support/chart.js";
import { inAustin, layers } from "../support/layers.js";
import {
  atLeast,
  atMost,
  count,
  figure,
  ms,
  mustBeClose,
  mustEqual,
  repeated,
  Table,
  timed,
  times,
} from "../support/measure.js";
import { python, scratchDirectory, share, startPostgis } from "../support/peers.js";
import { driverOf, instants, openEngine, trackColumns, windowOfRun } from "../support/workload.js";

const [OBJECTS, STEPS, RUNS] = [10_000, 1000, 15];
/** PostGIS and MEOS are timed on this many of the objects, and their times scaled up. */
const [POSTGIS_OBJECTS, MEOS_OBJECTS] = [1000, 200];
const quiet = { info() {}, warn: console.warn, error: console.error };

const queryOf = (type, { fleet, layer }, run) => ({
  type,
  fleet,
  layer,
  from: windowOfRun(run, STEPS).from,
  to: windowOfRun(run, STEPS).to,
});
const rowsOver = (db, type, layer, more) =>
  repeated(RUNS, async (run) => (await db.run({ ...queryOf(type, layer, run), ...more })).rows, 5);

async function ours(all, fleets) {
  const server = await startServer({ port: 0, logger: quiet, engine: { workers: 1 } });
  const [one, two, sdk] = [driverOf(server.engine), await openEngine({ workers: 2 }), await connect(server.url)];
  const build = new Table("index", "time to build", "size");
  for (const [fleet, options] of Object.entries(fleets)) {
    const loadMs = await one.load(fleet, instants(OBJECTS, STEPS, options));
    await two.load(fleet, instants(OBJECTS, STEPS, options));
    const bytes = one.engine.state.fleet(fleet).bytes / (OBJECTS * STEPS);
    if (fleet === "texas")
      build.row(
        "10M fixes, in time order",
        ms(loadMs),
        atMost(bytes, 24, (size) => `${figure(size)} bytes a fix`),
      );
  }
  for (const layer of all) {
    const built = await timed(() => one.putLayer(layer.layer, layer.features));
    await two.putLayer(layer.layer, layer.features);
    build.row(
      `${count(layer.features.length)} ${layer.name}`,
      ms(built.ms),
      `${figure(one.engine.state.layer(layer.layer).grid.bytes / 2 ** 20)} MiB`,
    );
  }
  for (const layer of all) {
    layer.first = await timed(() => one.run(queryOf("enters", layer, 30)));
    layer.enters = await rowsOver(one, "enters", layer);
    layer.crosses = await rowsOver(one, "crosses", layer);
    layer.twoWorkers = await rowsOver(two, "enters", layer);
    layer.linear = await rowsOver(one, "enters", layer, { interpolation: "linear" });
    layer.delivered = await repeated(3, async (run) => (await sdk.query(queryOf("enters", layer, run))).rows.length);
    mustEqual(layer.twoWorkers.results, layer.enters.results, "rows with two workers");
    mustEqual(layer.delivered.results, layer.enters.results.slice(0, 3), "rows through the SDK");
    const firstIds = (objects) => one.engine.state.fleet(layer.fleet).view().roster.ids.slice(0, objects);
    layer.postgisRows = (await one.run({ ...queryOf("enters", layer, 0), ids: firstIds(POSTGIS_OBJECTS) })).rows;
    layer.meosRows = (
      await one.run({
        type: "visits",
        fleet: layer.fleet,
        layer: layer.layer,
        interpolation: "linear",
        ids: firstIds(MEOS_OBJECTS),
      })
    ).rows;
  }
  await Promise.all([sdk.close(), two.engine.close()]).then(server.close);
  return build;
}

function postgisEnters(postgis, layer, { first, end }) {
  postgis.polygons("fences", layer.features);
  const enters = (last) => `
    WITH hits AS MATERIALIZED (
      SELECT object, id, step FROM fences, LATERAL (
        SELECT * FROM fixes WHERE ST_Intersects(fences.geom, fixes.geom) AND step >= ${first - 1} AND step < ${last} OFFSET 0) inside)
    SELECT count(*) FROM (SELECT step, lag(step) OVER (PARTITION BY object, id ORDER BY step) earlier FROM hits) marked
    WHERE step >= ${first} AND earlier IS DISTINCT FROM step - 1`;
  postgis.sql(enters(first + 10));
  const { ms, values } = postgis.timed(enters(end));
  mustEqual(values[0], layer.postgisRows, "PostGIS's enters");
  return (ms * OBJECTS) / POSTGIS_OBJECTS;
}

async function peers(all, fleets) {
  const [postgis, directory, window] = [startPostgis(), scratchDirectory(), windowOfRun(0, STEPS)];
  for (const [fleet, options] of Object.entries(fleets)) {
    const tracks = trackColumns(OBJECTS, STEPS, options);
    share(directory, { lon: tracks.lon, lat: tracks.lat, job: { steps: STEPS, ...window, sample: MEOS_OBJECTS } });
    const [lon, lat] = [tracks.lon, tracks.lat].map((column) => column.subarray(0, POSTGIS_OBJECTS * STEPS));
    postgis?.table("given", { lon, lat, row: lon.map((_, row) => row) });
    postgis?.sql(`DROP TABLE IF EXISTS fixes; CREATE UNLOGGED TABLE fixes AS
      SELECT row::int / ${STEPS} AS object, row::int % ${STEPS} AS step, ST_Point(lon, lat, 4326) geom FROM given ORDER BY geom;
      CREATE INDEX ON fixes USING gist (geom); VACUUM ANALYZE fixes; DROP TABLE given`);
    for (const layer of all.filter((candidate) => candidate.fleet === fleet)) {
      const join = turfJoin(layer.features);
      join({ ...tracks, objects: 300 }, window);
      layer.turf = await repeated(layer.target ? 3 : 1, (run) => join(tracks, windowOfRun(run, STEPS)), 0);
      for (const [run, found] of layer.turf.results.entries())
        mustEqual(found, { enters: layer.enters.results[run], crosses: layer.crosses.results[run] }, "turf's counts");
      share(directory, { features: layer.features });
      layer.peers = { PostGIS: postgis && postgisEnters(postgis, layer, window) };
      for (const [name, script] of [
        ["GEOS (shapely)", "geos"],
        ["DuckDB spatial", "duckdb"],
        ["SedonaDB", "sedona"],
      ]) {
        const peer = python("topological", script, directory);
        if (peer) mustEqual(peer.result, layer.enters.results[0], `${name}'s enters in the ${layer.name}`);
        layer.peers[name] = peer?.ms;
      }
      const meos = layer.target && python("topological", "meos", directory);
      if (meos) mustBeClose(meos.result, layer.meosRows, 0.002, "MEOS's visits");
      layer.meosMs = meos && (meos.ms * OBJECTS) / MEOS_OBJECTS;
    }
  }
}

export default async function () {
  const all = layers();
  const fleets = { texas: {}, ...(all.length > 2 && { austin: { place: inAustin } }) };
  const build = await ours(all, fleets);
  await peers(all, fleets);

  const table = new Table("10M fixes, one thread", ...all.map(({ name }) => name));
  const row = (label, cell) => table.row(label, ...all.map(cell));
  const against = (layer, type) =>
    layer.target ? atLeast(layer.turf.ms / layer[type].ms, layer.target) : times(layer.turf.ms / layer[type].ms);
  const fastest = ({ peers }) => Math.min(...Object.values(peers).filter(Boolean));
  row("rows of `enters`, equal for every peer", ({ enters }) => count(enters.results[0]));
  row("**Wakeline `enters`**", ({ enters }) => `**${ms(enters.ms)}**`);
  row("Wakeline `crosses`", ({ crosses }) => ms(crosses.ms));
  row("flatbush + turf", ({ turf }) => ms(turf.ms));
  for (const name of Object.keys(all[0].peers))
    row(name, ({ peers }) => (peers[name] ? ms(peers[name]) : "skipped: absent"));
  row("`enters` against flatbush + turf", (layer) => against(layer, "enters"));
  row("`crosses` against flatbush + turf", (layer) => against(layer, "crosses"));
  row("`enters` against the fastest other peer", (layer) =>
    fastest(layer) < Infinity ? atLeast(fastest(layer) / layer.enters.ms, 10) : "skipped: absent",
  );
  row("two workers against one", ({ enters, twoWorkers }) => atLeast(enters.ms / twoWorkers.ms, 1.6));
  row("the first query after loading", ({ first }) => ms(first.ms));
  row("with every row delivered to the SDK", ({ delivered }) => ms(delivered.ms));
  row("linear", ({ linear }) => ms(linear.ms));
  row("linear over step", ({ linear, enters }) => atMost(linear.ms / enters.ms, 4));
  row("linear in MEOS", ({ meosMs, target }) => (meosMs ? ms(meosMs) : target ? "skipped: absent" : "not run"));
  writeChart(
    all.map(({ name, enters, turf, peers }) => [name, { Wakeline: enters.ms, "flatbush + turf": turf.ms, ...peers }]),
  );
  return [table, build];
}
