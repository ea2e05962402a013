import { execFile } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { connect } from "../../dist/client/index.js";
import { tile38Events } from "../peers/tile38.js";
import { atLeast, atMost, count, median, ms, mustEqual, percent, repeated, Table, timed } from "../support/measure.js";
import { scratchDirectory } from "../support/peers.js";
import { releaseCommand } from "../support/release.js";
import {
  command,
  fixBatches,
  keptEvents,
  listening,
  openSocket,
  pipelined,
  serve,
  watchSmallPolygons,
} from "../support/server.js";
import { instants, openEngine, smallPolygons } from "../support/workload.js";

const [OBJECTS, STEPS, BATCH, DEPTH, RUNS] = [10_000, 100, 5000, 8, 3];
const FIXES = OBJECTS * STEPS;
const rate = (milliseconds) => `${count((FIXES / milliseconds) * 1000)} fixes/s`;
const run = promisify(execFile);

async function sendJson({ url }, fleet, texts) {
  const [socket, waiting] = [await openSocket(url), new Map()];
  socket.on("message", (frame) => waiting.get(JSON.parse(frame).id)());
  const frames = texts.map((text, id) => Buffer.from(`{"id":${id},"op":"ingest","fleet":"${fleet}","fixes":${text}}`));
  const send = (frame, id) =>
    new Promise((resolve) => waiting.set(id, resolve) && socket.send(frame, { binary: false }));
  return timed(() => pipelined(frames, DEPTH, send)).finally(() => socket.close());
}

const sendColumns = ({ db }, fleet, batches) =>
  timed(() => pipelined(batches, DEPTH, (fixes) => db.ingest(fleet, fixes)));

/** From the start of `write` until a subscriber has all the events of its fixes, less the time that they are meant to wait. */
async function untilDelivered({ db, url }, watch, write, reorderMs = 0) {
  const [subscriber, seen] = [await connect(url), { events: 0, lastMs: 0 }];
  const reading = (async () => {
    for await (const _event of subscriber.subscribe(watch, { after: "start" })) {
      seen.events++;
      seen.lastMs = performance.now();
    }
  })();
  const { ms: writeMs } = await write();
  const writtenMs = performance.now();
  // No event comes for a while once the last fixes have waited.
  while (reorderMs > 0 && performance.now() - Math.max(writtenMs, seen.lastMs) < reorderMs + 500) await sleep(50);
  const events = await keptEvents(db, watch);
  while (seen.events < events) await sleep(1);
  await subscriber.close().then(() => reading);
  return writeMs + Math.max(0, seen.lastMs - writtenMs - reorderMs);
}

/** The median time of a way of writing, each run into a fresh fleet after one run to warm up, and its events. */
async function writing(flags, send, input, settings) {
  const server = await serve(...flags);
  const fleets = Array.from({ length: RUNS + 1 }, (_, index) => `fleet${index}`);
  await watchSmallPolygons(server.db, ...fleets);
  const spent = [];
  for (const fleet of fleets) {
    await server.db.putFleet(fleet, settings);
    spent.push(await untilDelivered(server, fleet, () => send(server, fleet, input), settings?.reorder));
  }
  for (const { fixes } of await server.db.listFleets()) mustEqual(fixes, FIXES, "fixes stored");
  const events = await keptEvents(server.db, fleets[RUNS]);
  await server.stop();
  return { ms: median(spent.slice(1)), events };
}

async function importing(batches) {
  const file = join(scratchDirectory(), "fixes.csv");
  const line = ({ id, t, lon, lat }) => `${id},${new Date(t).toISOString()},${lon},${lat}\n`;
  writeFileSync(file, `id,t,lon,lat\n${batches.flat().map(line).join("")}`);
  const spent = [];
  for (const main of [releaseCommand(), command]) {
    const server = await listening([main, "serve", "--port", "0", "--workers", "1", "--data", scratchDirectory()]);
    const imports = await repeated(RUNS, (i) =>
      run(process.execPath, [main, "import", `vans${i}`, file, "--url", server.url]),
    );
    const db = await connect(server.url);
    for (const { fixes } of await db.listFleets()) mustEqual(fixes, FIXES, "fixes imported");
    await db.close().then(server.stop);
    spent.push(imports.ms);
  }
  return spent;
}

async function restarting() {
  const data = scratchDirectory();
  const loader = await openEngine({ data });
  await loader.load("vans", instants(OBJECTS, 1000));
  await loader.engine.close();
  const readAll = `const fs = require("fs"); for (const name of fs.readdirSync(".")) require("zlib").crc32(fs.readFileSync(name))`;
  const bare = await repeated(5, () => run(process.execPath, ["-e", readAll], { cwd: data }));
  const spent = [];
  for (let start = 0; start < 5; start++) {
    const { ms, result: server } = await timed(() => listening([command, "serve", "--port", "0", "--data", data]));
    spent.push(ms);
    const db = await connect(server.url);
    mustEqual((await db.listFleets())[0].fixes, OBJECTS * 1000, "fixes after a restart");
    await db.close().then(server.stop);
  }
  return { bareMs: bare.ms, ms: median(spent) };
}

export default async function () {
  const batches = fixBatches(OBJECTS, STEPS, BATCH);
  const texts = batches.map((fixes) => JSON.stringify(fixes));
  const bare = await repeated(5, () => texts.reduce((sum, text) => sum + JSON.parse(text).length, 0));
  const table = new Table(`1M fixes in batches of ${count(BATCH)}, with their events delivered`, "speed", "ratio");
  table.row("a bare `JSON.parse` loop", rate(bare.ms), "");
  const ephemeral = await writing(["--ephemeral"], sendJson, texts);
  table.row(
    "JSON over WebSocket, `--ephemeral`",
    rate(ephemeral.ms),
    `of the loop: ${atLeast(bare.ms / ephemeral.ms, 1 / 3, percent)}`,
  );
  const durable = await writing(["--data", scratchDirectory()], sendJson, texts);
  table.row("the same, durable", rate(durable.ms), `of ephemeral: ${atLeast(ephemeral.ms / durable.ms, 0.7, percent)}`);
  const binary = await writing(["--data", scratchDirectory()], sendColumns, batches);
  table.row(
    "the SDK's binary columns, durable",
    rate(binary.ms),
    `of the loop: ${atLeast(bare.ms / binary.ms, 1, percent)}`,
  );
  mustEqual([durable.events, binary.events], [ephemeral.events, ephemeral.events], "events");
  const rules = { drop: [{ accuracy: { gt: 100 } }], maxSpeed: 70 };
  for (const [label, settings] of [
    ["JSON, durable, with `drop` and `maxSpeed`", rules],
    ["the same, and `reorder` of a second", { ...rules, reorder: 1000 }],
  ]) {
    const ruled = await writing(["--data", scratchDirectory()], sendJson, texts, settings);
    mustEqual(ruled.events, durable.events, "events under the rules");
    table.row(label, rate(ruled.ms), `of that without: ${atLeast(durable.ms / ruled.ms, 0.85, percent)}`);
  }
  const tile38 = await tile38Events(smallPolygons(), batches.flat());
  if (tile38) mustEqual(tile38.events, durable.events, "Tile38's events");
  table.row("Tile38, pipelined, which answers before it syncs", tile38 ? rate(tile38.ms) : "skipped: absent", "");
  const [before, now] = await importing(batches);
  table.row(
    "`wakeline import` of a CSV file, durable, no watch",
    rate(now),
    `over the first release: ${atLeast(before / now, 3)}`,
  );
  const restart = await restarting();
  table.row(
    "a restart with 10M fixes",
    ms(restart.ms),
    `over Node reading and checksumming the files (${ms(restart.bareMs)}): ${atMost(restart.ms / restart.bareMs, 5)}`,
  );
  return [table];
}
