import { createHash } from "node:crypto";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { freePort, hasJava, startBroker } from "../../scripts/kafka/broker.js";
import { plainKafka, plainProducer } from "../../scripts/kafka/clients.js";
import { count, figure, ms, mustEqual, Table, timed } from "../support/measure.js";
import { scratchDirectory } from "../support/peers.js";
import { fixBatches, keptEvents, serve, watchSmallPolygons } from "../support/server.js";
import { START_MS, STEP_MS } from "../support/workload.js";

const [OBJECTS, STEPS, PARTITIONS] = [30_000, 100, 12];
const FIXES = OBJECTS * STEPS;
const vans = { fleet: "vans" };
const lastMinute = { from: START_MS + (STEPS - 6) * STEP_MS };
const now = { ...vans, as: "positions" };
const queries = {
  "`enters`": { type: "enters", ...vans, layer: "small" },
  "`knn` of all positions, k = 10": { type: "knn", left: now, right: now, k: 10, excludeSelf: true },
  "`closestApproach` in the last minute, k = 3": {
    type: "closestApproach",
    left: vans,
    right: vans,
    k: 3,
    ...lastMinute,
  },
  "`join` of that minute's fixes within 50 m and 10 s": {
    type: "join",
    left: { ...vans, ...lastMinute },
    right: { ...vans, ...lastMinute },
    space: { near: 50 },
    time: { near: "10s" },
    excludeSelf: true,
  },
  "`join` that counts all fixes in each polygon": {
    type: "join",
    left: { layer: "small" },
    right: vans,
    space: "contains",
    summarize: [{ fn: "count" }],
  },
};
const mebibytes = (bytes) => `${figure(bytes / 2 ** 20)} MiB`;

/** A node that the others reach through a relay, which counts their bytes. */
async function startNode(broker, traffic, { data = scratchDirectory() } = {}) {
  const port = await freePort();
  const relay = createServer((from) => {
    const to = connect(port, "127.0.0.1");
    for (const [source, sink] of [
      [from, to],
      [to, from],
    ]) {
      source
        .setNoDelay()
        .on("error", () => sink.destroy())
        .pipe(sink);
      source.on("data", ({ length }) => {
        traffic.bytes += length;
      });
    }
  });
  await once(relay.listen(0, "127.0.0.1").unref(), "listening");
  const flags = `--port ${port} --kafka ${broker.address} --kafka-topic vans --cluster --advertise http://127.0.0.1:${relay.address().port}`;
  return { ...(await serve("--data", data, ...flags.split(" "))), data };
}

async function until(isDone) {
  while (!(await isDone().catch(() => false))) await sleep(50);
}

const get = (node, path) => fetch(node.url + path);
const clusterOf = async (node) => (await get(node, "/v1/cluster")).json();
const hasAll = async ({ db }) => (await db.listFleets())[0]?.fixes === FIXES;

function settled(nodes) {
  return until(async () =>
    (await Promise.all(nodes.map(clusterOf))).every((view) => view.ready && view.nodes.length === nodes.length),
  );
}

async function memoryOf(node) {
  const { memory } = await (await get(node, "/v1/status")).json();
  const resident = Number(
    /^wakeline_process_resident_memory_bytes (\S+)/m.exec(await (await get(node, "/metrics")).text())[1],
  );
  return { ...memory, resident };
}

async function digest({ db }, query) {
  const { ms: spentMs, result } = await timed(() => db.query(query));
  return {
    ms: spentMs,
    rows: result.rows.length,
    hash: createHash("sha1").update(JSON.stringify(result.rows)).digest("hex"),
  };
}

async function fill(broker, single) {
  const kafka = plainKafka(broker.address.split(","));
  const [admin, producer] = [kafka.admin(), plainProducer(kafka)];
  await Promise.all([admin.connect(), producer.connect()]);
  for (const fixes of fixBatches(OBJECTS, STEPS, 5000)) {
    await producer.send({ topic: "vans", messages: fixes.map((fix) => ({ key: fix.id, value: JSON.stringify(fix) })) });
    await single.db.ingest("vans", fixes);
  }
  await Promise.all([admin.disconnect(), producer.disconnect()]);
}

/** From the kill until the others have the partitions, and until they answer again. */
async function failOver(victim, survivor) {
  const began = performance.now();
  await victim.stop("SIGKILL");
  await until(async () => (await clusterOf(survivor)).nodes.length === 2);
  const noticedMs = performance.now() - began;
  await until(() => hasAll(survivor));
  return { noticedMs, answeredMs: performance.now() - began };
}

/** Fixes a second that one node takes from a full topic, with their events published. */
async function rateOfOneNode(broker) {
  const port = await freePort();
  const flags = `--data ${scratchDirectory()} --port ${port} --kafka ${broker.address} --kafka-group alone --cluster --advertise http://127.0.0.1:${port}`;
  const before = await serve(...flags.split(" "));
  await watchSmallPolygons(before.db, "vans");
  await before.stop();
  const node = await serve(...flags.split(" "), "--kafka-topic", "vans");
  await until(async () => (await clusterOf(node)).nodes.length === 1);
  const { ms: spentMs } = await timed(() => until(() => hasAll(node)));
  await node.stop();
  return (FIXES / spentMs) * 1000;
}

/** Nodes are loaded to half their rate and 60 % of their memory, with one more to take over from any. */
function estimate(bytesPerFix, liveRate, rebuildRate) {
  const [fixesPerSecond, nodeBytes] = [1e6, 0.6 * 256 * 2 ** 30];
  const table = new Table(
    "an estimate: 10M objects every 10 s, kept for",
    "fixes in memory",
    "nodes of 256 GiB",
    "a failover from Kafka",
  );
  for (const hours of [1, 24]) {
    const fixes = fixesPerSecond * 3600 * hours;
    const needed = Math.ceil(Math.max((fixes * bytesPerFix) / nodeBytes, fixesPerSecond / (liveRate / 2)));
    const minutes = fixes / (needed + 1) / needed / (rebuildRate / 2) / 60;
    table.row(`${hours} h`, `${figure((fixes * bytesPerFix) / 2 ** 30)} GiB`, needed + 1, `${figure(minutes)} min`);
  }
  return table;
}

export default async function () {
  if (!hasJava()) return console.log("Skipping the cluster: Java 17 is absent.");
  const [broker, traffic] = [await startBroker(), { bytes: 0 }];
  const admin = plainKafka(broker.address.split(",")).admin();
  await admin.connect();
  await admin.createTopics({ waitForLeaders: false, topics: [{ topic: "vans", numPartitions: PARTITIONS }] });
  const single = await serve("--ephemeral");
  const nodes = await Promise.all([0, 1, 2].map(() => startNode(broker, traffic)));
  await settled(nodes);
  for (const { db } of [single, nodes[0]]) await watchSmallPolygons(db, "vans");
  await fill(broker, single);
  await until(() => hasAll(nodes[0]));
  mustEqual(await keptEvents(nodes[1].db, "vans"), await keptEvents(single.db, "vans"), "events");
  // Merges finish, and their garbage is freed, once writes have paused.
  await sleep(8000);

  const memory = new Table("3M fixes of 30,000 objects, under a watch", "fixes", "fences", "events", "resident");
  const sizes = await Promise.all([single, ...nodes].map(memoryOf));
  for (const [i, { fixes, fences, events, resident }] of sizes.entries()) {
    memory.row(i === 0 ? "a single server" : `node ${i} of 3`, ...[fixes, fences, events, resident].map(mebibytes));
  }
  const joins = new Table(
    "query, with equal rows delivered to the SDK",
    "rows",
    "a single server",
    "three nodes",
    "sent between nodes",
  );
  for (const [name, query] of Object.entries(queries)) {
    const [wanted, before] = [await digest(single, query), traffic.bytes];
    const found = await digest(nodes[0], query);
    mustEqual(found.hash, wanted.hash, name);
    joins.row(name, count(found.rows), ms(wanted.ms), ms(found.ms), mebibytes(traffic.bytes - before));
  }

  const failover = new Table("writes and failover", "time");
  const fix = (run) => ({ id: "probe", t: START_MS + run, lon: 1, lat: 1 });
  const writes = [];
  for (let run = 0; run < 101; run++) writes.push((await timed(() => nodes[0].db.ingest("writes", fix(run)))).ms);
  failover.row("a write of one fix is acknowledged (median)", ms(writes.sort((a, b) => a - b)[50]));
  const { noticedMs, answeredMs } = await failOver(nodes[2], nodes[0]);
  failover.row("after `kill -9` of a node, Kafka has given its partitions to the others", ms(noticedMs));
  failover.row("they have read its 1M fixes from Kafka, and queries are answered again", ms(answeredMs));
  nodes[2] = await startNode(broker, traffic, nodes[2]);
  failover.row("started again, it has its partitions back from its disk", ms((await timed(() => settled(nodes))).ms));
  mustEqual(
    (await digest(nodes[2], queries["`enters`"])).hash,
    (await digest(single, queries["`enters`"])).hash,
    "rows after failover",
  );
  await Promise.all([single, ...nodes].map(({ stop }) => stop()));
  const liveRate = await rateOfOneNode(broker);
  failover.row("one node alone reads the full topic under the watch", `${count(liveRate)} fixes/s`);
  await broker.stop();
  const bytesPerFix = sizes.slice(1).reduce((sum, { fixes }) => sum + fixes, 0) / FIXES;
  return [memory, joins, failover, estimate(bytesPerFix, liveRate, (FIXES / 3 / 2 / (answeredMs - noticedMs)) * 1000)];
}
