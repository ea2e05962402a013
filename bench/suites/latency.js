import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { atMost, count, median, ms, mustEqual, repeated, Table } from "../support/measure.js";
import { scratchDirectory } from "../support/peers.js";
import { fixBatches, listening, openSocket, serve, watchSmallPolygons } from "../support/server.js";
import { instants, openEngine, START_MS, STEP_MS } from "../support/workload.js";

const [OBJECTS, STEPS, BATCH, FIXES_PER_MS, SUBSCRIBERS] = [10_000, 75, 1000, 50, 100];
/** The first batches warm the code, and hold the initial enters. */
const WARM_BATCHES = 150;

const batches = fixBatches(OBJECTS, STEPS, BATCH);
const firstBatchOfId = new Map(
  batches.slice(0, OBJECTS / BATCH).flatMap((fixes, at) => fixes.map(({ id }) => [id, at])),
);
const batchOf = ({ id, t }) => ((t - START_MS) / STEP_MS) * (OBJECTS / BATCH) + firstBatchOfId.get(id);

/** Sends the batches on schedule, and times each event at each subscriber from when its batch was due. */
async function play(url, subscription, send) {
  const readers = await Promise.all(Array.from({ length: SUBSCRIBERS }, () => openSocket(url)));
  const [delays, eventsByBatch] = [[], batches.map(() => [])];
  const beganMs = performance.now() + 500;
  const dueMs = (batch) => beganMs + (batch * BATCH) / FIXES_PER_MS;
  let heardMs = 0;
  for (const reader of readers) {
    if (subscription) reader.send(JSON.stringify(subscription));
    reader.on("message", (frame) => {
      heardMs = performance.now();
      for (const event of JSON.parse(frame).events ?? []) {
        if (reader === readers[0]) eventsByBatch[batchOf(event)].push(event);
        if (batchOf(event) >= WARM_BATCHES) delays.push(heardMs - dueMs(batchOf(event)));
      }
    });
  }
  for (const batch of batches.keys()) {
    if (performance.now() < dueMs(batch)) await sleep(Math.ceil(dueMs(batch) - performance.now()));
    send(batch);
  }
  do await sleep(500);
  while (performance.now() - heardMs < 400);
  for (const reader of readers) reader.close();
  const sorted = Float64Array.from(delays).sort();
  const at = (share) => sorted[Math.floor(share * sorted.length)];
  return { p50: at(0.5), p99: at(0.99), delivered: sorted.length, eventsByBatch };
}

async function relayed(eventsByBatch) {
  const relay = await listening([
    fileURLToPath(new URL("../peers/relay.js", import.meta.url)),
    join(scratchDirectory(), "log"),
  ]);
  const frames = batches.map((fixes, at) =>
    Buffer.from(`${JSON.stringify({ events: eventsByBatch[at] })}\n${JSON.stringify(fixes)}`),
  );
  const writer = await openSocket(relay.url);
  return play(relay.url, undefined, (batch) => writer.send(frames[batch])).finally(relay.stop);
}

export default async function () {
  const data = scratchDirectory();
  const loader = await openEngine({ data });
  await loader.load("history", instants(OBJECTS, 1000));
  await loader.engine.close();
  const { url, db, stop } = await serve("--data", data);
  await watchSmallPolygons(db, "idle", "busy");
  const watched = (fleet) =>
    play(url, { id: 1, op: "subscribe", watch: fleet }, (batch) => db.ingest(fleet, batches[batch]));
  const largeJoin = () =>
    db.query({ type: "enters", fleet: "history", layer: "small", interpolation: "linear", count: true });

  const alone = await repeated(5, largeJoin, 2);
  const idle = await watched("idle");
  const [playing, joinsMs] = [watched("busy"), []];
  while (!(await Promise.race([playing, sleep(0)]))) joinsMs.push((await largeJoin()).stats.ms);
  const busy = await playing;
  await stop();
  const relay = await relayed(idle.eventsByBatch);
  mustEqual([busy.delivered, relay.delivered], [idle.delivered, idle.delivered], "events delivered");

  const seconds = ((batches.length - WARM_BATCHES) * BATCH) / FIXES_PER_MS / 1000;
  const load = `${count(idle.delivered / SUBSCRIBERS / seconds)} events/s to each of ${SUBSCRIBERS} subscribers`;
  const table = new Table(
    `50,000 fixes/s in batches of ${count(BATCH)}; ${load}`,
    "median",
    "99th percentile",
    "ratio",
  );
  table.row("a bare relay that syncs each batch", ms(relay.p50), ms(relay.p99), "");
  table.row("Wakeline", ms(idle.p50), ms(idle.p99), `over the relay: ${atMost(idle.p99 / relay.p99, 10)}`);
  table.row(
    "the same during joins of 10M fixes",
    ms(busy.p50),
    ms(busy.p99),
    `over idle: ${atMost(busy.p99 / idle.p99, 2)}`,
  );
  table.row("such a join meanwhile", ms(median(joinsMs)), "", `over idle: ${atMost(median(joinsMs) / alone.ms, 2)}`);
  return [table];
}
