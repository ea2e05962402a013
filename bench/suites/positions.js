import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { connect } from "../../dist/client/index.js";
import { seededRandom } from "../../dist/simulator/simulator.js";
import { startTile38, tile38Asker } from "../peers/tile38.js";
import { CITY, cityFleet, cityPlace, keepUpdating, moveOn } from "../support/city.js";
import { count, figure, median, ms, mustEqual, percent, percentile, Table, timed, times } from "../support/measure.js";
import { scratchDirectory } from "../support/peers.js";
import { serveRelease } from "../support/release.js";
import { listening, openSocket, pipelined, serve } from "../support/server.js";

const SIZES = (process.env.BENCH_OBJECTS ?? "10000,200000,2000000").split(",").map(Number);
const [ROUNDS, ROUND_MS] = [3, 700];

function questionsFor(objects) {
  const random = seededRandom(3);
  const boxAround = ([lon, lat], side) => [lon, lat, lon + side, lat + side].map((edge) => Number(edge.toFixed(7)));
  return {
    "ten nearest": () => ({ near: cityPlace(random), k: 10 }),
    "a box of about 20": () => ({ area: boxAround(cityPlace(random), CITY.size * Math.sqrt(20 / objects)) }),
    "one id": () => ({ ids: [`v${Math.floor(random() * objects)}`] }),
    "ten nearest free": () => ({ near: cityPlace(random), k: 10, where: { status: "free" } }),
  };
}

/** A client with one request at a time. */
async function asker(url) {
  const socket = await openSocket(url);
  let [rows, answered] = [[], undefined];
  socket.on("message", (data) => {
    const frame = JSON.parse(data);
    if (frame.error) throw new Error(frame.error.message);
    rows.push(...(frame.rows ?? []));
    if (frame.result) answered(rows);
  });
  const ask = (query) =>
    new Promise((resolve) => {
      [rows, answered] = [[], resolve];
      socket.send(JSON.stringify({ id: 1, op: "query", query: { type: "positions", fleet: "vans", ...query } }));
    });
  return Object.assign(ask, { close: () => socket.close() });
}

async function latencies(askers, question, forMs = ROUND_MS) {
  const [spent, end] = [[], performance.now() + forMs];
  const run = async (ask) => {
    for (let began = performance.now(); began < end; began = performance.now()) {
      await ask(question());
      spent.push(performance.now() - began);
    }
  };
  await Promise.all(askers.map(run));
  return spent;
}

async function loaded(objects, server) {
  const fixes = cityFleet(objects);
  const parts = Array.from({ length: objects / 10_000 }, (_, i) => fixes.slice(i * 10_000, (i + 1) * 10_000));
  await pipelined(parts, 2, (part) => server.db.ingest("vans", part));
  return { ...server, fixes };
}

async function compare(table, objects) {
  const own = await loaded(objects, await serve("--data", scratchDirectory()));
  const tile38 = await startTile38().then((server) => server && loaded(objects, server));
  const bare = await listening([
    fileURLToPath(new URL("../support/bare-positions.js", import.meta.url)),
    String(objects),
  ]);
  const opens = [() => asker(own.url), () => asker(bare.url), ...(tile38 ? [() => tile38Asker(tile38)] : [])];
  const sides = await Promise.all(opens.map((open) => Promise.all(Array.from({ length: 16 }, open))));
  const questions = Object.entries(questionsFor(objects));
  for (const [name, question] of questions) {
    for (const query of Array.from({ length: 300 }, question)) {
      const [found, ...others] = await Promise.all(
        sides.map(async ([ask]) => (await ask(query)).map(({ id }) => id).sort()),
      );
      for (const expected of others) mustEqual(found, expected, name);
    }
  }
  const stops = [own, tile38].flatMap((side) => (side ? keepUpdating(side.db, side.fixes, 2000) : []));
  for (const [name, question] of questions) {
    const measured = sides.map(() => ({ alone: [], rates: [] }));
    for (const askers of sides) await latencies(askers, question);
    // The two take turns, so that a drift in the machine's speed falls on both.
    for (let round = 0; round < ROUNDS; round++) {
      for (const [i, askers] of sides.entries()) {
        measured[i].alone.push(await latencies([askers[0]], question));
        measured[i].rates.push(((await latencies(askers, question)).length / ROUND_MS) * 1000);
      }
    }
    const pair = (read, show) => measured.map((side) => show(read(side))).join(" / ");
    const [middle, high] = [0.5, 0.99].map((share) => pair(({ alone }) => percentile(alone.flat(), share), figure));
    table.row(
      count(objects),
      name,
      middle,
      high,
      pair(({ rates }) => median(rates), count),
    );
  }
  await Promise.all(stops.map((stop) => stop()));
  for (const ask of sides.flat()) ask.close();
  await Promise.all([own.stop("SIGKILL"), bare.stop(), tile38?.stop()]);
}

/** How old each fix is when its follower gets it. A view is a square that holds `share` of the city. */
async function followerDelays(server, followers, share) {
  const [random, delays, stop] = [seededRandom(4), [], new AbortController()];
  const clients = await Promise.all(Array.from({ length: 10 }, () => connect(server.url)));
  setMaxListeners(0, stop.signal);
  const side = CITY.size * Math.sqrt(share);
  let [begun, isMeasuring] = [0, false];
  const following = Array.from({ length: followers }, async (_, i) => {
    const [lon, lat] = cityPlace(random);
    const query = { fleet: "vans", area: [lon - side / 2, lat - side / 2, lon + side / 2, lat + side / 2] };
    for await (const { reset, set } of clients[i % clients.length].follow(query, { signal: stop.signal })) {
      if (reset) begun++;
      else if (isMeasuring && set.length > 0) delays.push(Date.now() - Math.min(...set.map(({ t }) => t)));
    }
  });
  while (begun < followers) await sleep(100);
  const stopUpdates = keepUpdating(server.db, server.fixes, server.fixes.length / 10);
  await sleep(5000);
  isMeasuring = true;
  await sleep(15_000);
  stop.abort();
  await Promise.all([stopUpdates(), ...following, ...clients.map((client) => client.close())]);
  return delays;
}

async function underLoad() {
  const server = await loaded(200_000, await serve("--data", scratchDirectory()));
  const table = new Table("200,000 objects", "Wakeline");
  const [ask, nearest] = [await asker(server.url), questionsFor(200_000)["ten nearest"]];
  const stop = keepUpdating(server.db, server.fixes, 2000);
  const idle = median(await latencies([ask], nearest, 5000));
  const [all, joining] = [{ fleet: "vans" }, new AbortController()];
  const join = server.db
    .query({ type: "knn", left: all, right: all, k: 2000, count: true }, { signal: joining.signal })
    .then(
      () => Promise.reject(new Error("the join ended before the measurement")),
      () => {},
    );
  await sleep(1000);
  table.row(
    "ten nearest during a long join, median against idle",
    times(median(await latencies([ask], nearest, 3000)) / idle),
  );
  joining.abort();
  await Promise.all([join, stop()]);
  ask.close();
  for (const inView of [500, 2000]) {
    const delays = await followerDelays(server, 1000, inView / 200_000);
    table.row(
      `1,000 followers of ${count(inView)} objects each, \`every\` 250 ms, 20,000 updates a second: age of an update's oldest fix, median and 99th percentile`,
      `${ms(median(delays))} and ${ms(percentile(delays, 0.99))}`,
    );
  }
  await server.stop("SIGKILL");
  return table;
}

/** Fixes a second, durable, while "the ten nearest" is asked after each write, so that the index takes in every move. */
async function ingestBesideRelease() {
  const servers = [await serve("--data", scratchDirectory()), await serveRelease("--data", scratchDirectory())];
  const [fixes, random, spent] = [cityFleet(200_000), seededRandom(2), [[], []]];
  const parts = Array.from({ length: 40 }, (_, i) => fixes.slice(i * 5000, (i + 1) * 5000));
  const nearest = { type: "positions", fleet: "vans", near: cityPlace(random), k: 10 };
  for (let round = 1; round <= 10; round++) {
    for (const fix of fixes) moveOn(fix, random, fix.t + 10_000);
    for (const [i, { db }] of servers.entries()) {
      const answers = [];
      const write = (part) => db.ingest("vans", part).then(() => i === 0 && answers.push(db.query(nearest)));
      spent[i].push((await timed(() => pipelined(parts, 4, write).then(() => Promise.all(answers)))).ms);
    }
  }
  for (const { db } of servers) mustEqual((await db.listFleets())[0].fixes, 10 * fixes.length, "fixes stored");
  await Promise.all(servers.map((server) => server.stop("SIGKILL")));
  const [own, released] = spent.map((all) => (fixes.length / median(all.slice(1))) * 1000);
  const table = new Table("durable ingest, 200,000 objects", "fixes/s", "the first release", "ratio");
  table.row("with the index searched after each write of 5,000", count(own), count(released), percent(own / released));
  return table;
}

export default async function () {
  const table = new Table(
    "objects",
    "Wakeline / the bare server / Tile38, if present",
    "median, ms",
    "99th percentile, ms",
    "requests/s, 16 clients",
  );
  for (const objects of SIZES) await compare(table, objects);
  return [table, await underLoad(), await ingestBesideRelease()];
}
