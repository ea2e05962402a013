import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { connect } from "../../dist/client/index.js";
import { seededRandom } from "../../dist/simulator/simulator.js";
import { CITY, cityFleet, cityPlace, keepUpdating } from "../support/city.js";
import { count, figure, median, ms, mustEqual, Table, times } from "../support/measure.js";
import { scratchDirectory } from "../support/peers.js";
import { listening, openSocket, pipelined, serve } from "../support/server.js";

const SIZES = (process.env.BENCH_OBJECTS ?? "10000,200000,2000000").split(",").map(Number);
const [ROUNDS, ROUND_MS] = [3, 700];
const percentile = (values, share) => values.toSorted((a, b) => a - b)[Math.floor(values.length * share)];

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

async function loaded(objects) {
  const [server, fixes] = [await serve("--data", scratchDirectory()), cityFleet(objects)];
  const parts = Array.from({ length: objects / 10_000 }, (_, i) => fixes.slice(i * 10_000, (i + 1) * 10_000));
  await pipelined(parts, 2, (part) => server.db.ingest("vans", part));
  return { ...server, fixes };
}

const residentMiB = async ({ url }) =>
  /^wakeline_process_resident_memory_bytes (\S+)/m.exec(await (await fetch(`${url}/metrics`)).text())[1] / 2 ** 20;

async function compare(table, objects) {
  const own = await loaded(objects);
  const bare = await listening([
    fileURLToPath(new URL("../support/bare-positions.js", import.meta.url)),
    String(objects),
  ]);
  const sides = await Promise.all(
    [own, bare].map(({ url }) => Promise.all(Array.from({ length: 16 }, () => asker(url)))),
  );
  const questions = Object.entries(questionsFor(objects));
  for (const [name, question] of questions) {
    for (const query of Array.from({ length: 300 }, question)) {
      const [found, expected] = await Promise.all(
        sides.map(async ([ask]) => (await ask(query)).map(({ id }) => id).sort()),
      );
      mustEqual(found, expected, name);
    }
  }
  const stop = keepUpdating(own.db, own.fixes, 2000);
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
  await stop();
  for (const ask of sides.flat()) ask.close();
  await Promise.all([own.stop("SIGKILL"), bare.stop()]);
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
  const [server, table] = [await loaded(200_000), new Table("200,000 objects", "Wakeline")];
  const [ask, nearest] = [await asker(server.url), questionsFor(200_000)["ten nearest"]];
  const stop = keepUpdating(server.db, server.fixes, 2000);
  await latencies([ask], nearest, 10_000);
  const [before, idle] = [await residentMiB(server), median(await latencies([ask], nearest, 60_000))];
  table.row(
    "resident memory before and after a minute of polling and updates",
    `${figure(before)} and ${figure(await residentMiB(server))} MiB`,
  );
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

export default async function () {
  const table = new Table(
    "objects",
    "Wakeline / the bare server",
    "median, ms",
    "99th percentile, ms",
    "requests/s, 16 clients",
  );
  for (const objects of SIZES) await compare(table, objects);
  return [table, await underLoad()];
}
