import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "../../dist/client/index.js";
import { freePort, hasJava, startBroker } from "../../scripts/kafka/broker.js";
import { plainKafka, plainProducer } from "../../scripts/kafka/clients.js";
import { atLeast, count, figure, ms, mustEqual, Table, timed } from "../support/measure.js";
import { scratchDirectory } from "../support/peers.js";
import { fixBatches, serve, watchSmallPolygons } from "../support/server.js";
import { instants, rounded, START_MS, STEP_MS, trackColumns } from "../support/workload.js";

const [OBJECTS, STEPS, TAIL_STEPS, PARTITIONS, FIXES_PER_RECORD] = [10_000, 2000, 20, 12, 20];
const FIXES = OBJECTS * STEPS;

async function until(isDone) {
  while (!(await isDone().catch(() => false))) await sleep(25);
}

const get = async ({ url }, path) => (await fetch(url + path)).json();
const settled = (nodes) =>
  until(async () => {
    const views = await Promise.all(nodes.map((node) => get(node, "/v1/cluster")));
    const owners = new Set(views[0].partitions.map(({ owner }) => owner));
    return owners.size === nodes.length && views.every((view) => view.ready && view.nodes.length === nodes.length);
  });

async function startNode(broker, flags, { data = scratchDirectory(), port } = {}) {
  const own = port ?? (await freePort());
  const common = `--data ${data} --port ${own} --kafka ${broker.address} --cluster --advertise http://127.0.0.1:${own}`;
  return { ...(await serve(...common.split(" "), ...flags)), data, port: own };
}

async function produce(producer, { lon, lat }, from, to) {
  for (let first = from; first < to; first += FIXES_PER_RECORD) {
    const messages = Array.from({ length: OBJECTS }, (_, object) => {
      const fixes = Array.from({ length: FIXES_PER_RECORD }, (_, i) => {
        const at = object * STEPS + first + i;
        return { id: `v${object}`, t: START_MS + (first + i) * STEP_MS, lon: rounded(lon[at]), lat: rounded(lat[at]) };
      });
      return { key: `v${object}`, value: JSON.stringify(fixes) };
    });
    for (let at = 0; at < OBJECTS; at += 2500)
      await producer.send({ topic: "vans", messages: messages.slice(at, at + 2500) });
  }
}

/** One node dies, and another with an empty disk takes all. Gives the times from when Kafka has assigned it that. */
async function failOver(broker) {
  const kafka = plainKafka(broker.address.split(","));
  const [admin, producer] = [kafka.admin(), plainProducer(kafka)];
  await Promise.all([admin.connect(), producer.connect()]);
  await admin.createTopics({ waitForLeaders: false, topics: [{ topic: "vans", numPartitions: PARTITIONS }] });
  const [plain, tracks] = [["--kafka-topic", "vans"], trackColumns(instants(OBJECTS, STEPS), OBJECTS, STEPS)];
  const archived = [...plain, "--archive", scratchDirectory()];
  const has = ({ db }, fixes) => until(async () => (await db.listFleets())[0]?.fixes === fixes);
  const trips = async ({ db }) => (await db.query({ type: "trips", fleet: "vans" })).rows;

  const first = await startNode(broker, [...archived, "--archive-every", "30s"]);
  await produce(producer, tracks, 0, STEPS - TAIL_STEPS);
  await has(first, FIXES - OBJECTS * TAIL_STEPS);
  const loadedMs = performance.now();
  await until(async () => 1000 * (await get(first, "/v1/status")).archive.ageSeconds < performance.now() - loadedMs);
  await first.stop("SIGKILL");
  // Its events are published and its fixes in no checkpoint, as of a node that died some time after a pass.
  const middle = await startNode(broker, plain, first);
  await produce(producer, tracks, STEPS - TAIL_STEPS, STEPS);
  await has(middle, FIXES);
  const wanted = await trips(middle);
  await middle.stop("SIGKILL");
  await Promise.all([admin.disconnect(), producer.disconnect()]);
  const times = [];
  for (const flags of [archived, plain]) {
    const next = await startNode(broker, flags);
    await until(async () => (await get(next, "/v1/cluster")).nodes.length === 1);
    times.push((await timed(() => until(async () => (await get(next, "/v1/cluster")).ready))).ms);
    mustEqual(await trips(next), wanted, "trips after a failover");
    await next.stop("SIGKILL");
  }
  return times;
}

/** A client writes, asks and listens all the while. */
async function disturb(broker, table) {
  const flags = ["--kafka-group", "rolling", "--archive", scratchDirectory()];
  const [single, nodes] = [
    await serve("--ephemeral"),
    await Promise.all([0, 1, 2].map(() => startNode(broker, flags))),
  ];
  await settled(nodes);
  const [db, batches, heard] = [await connect(nodes.map(({ url }) => url)), fixBatches(1000, 2000, 1000), []];
  for (const each of [db, single.db]) await watchSmallPolygons(each, "vans");
  const write = (fixes) => Promise.all([db, single.db].map((each) => each.ingest("vans", fixes)));
  for (const fixes of batches.splice(0, 100)) await write(fixes);
  const listening = (async () => {
    for await (const { cursor, ...event } of db.subscribe("vans", { after: "start" }))
      heard.push(JSON.stringify(event));
  })();
  const during = async (label, change) => {
    const seen = { isOver: false, queries: 0, failed: 0, longestMs: 0 };
    const keep = async (work) => {
      for (; !seen.isOver; await sleep(50)) await work();
    };
    const ask = async () => {
      const answer = await timed(() =>
        db.query({ type: "enters", fleet: "vans", layer: "small" }).catch(() => seen.failed++),
      );
      [seen.queries, seen.longestMs] = [seen.queries + 1, Math.max(seen.longestMs, answer.ms)];
    };
    const over = change().then(() => Object.assign(seen, { isOver: true }));
    await Promise.all([over, keep(ask), keep(() => write(batches.shift() ?? []))]);
    const { events } = await single.db.getEvents("vans", { limit: 100_000 });
    await until(async () => heard.length >= events.length);
    mustEqual(heard.toSorted(), events.map(({ cursor, ...event }) => JSON.stringify(event)).sort(), "events");
    table.row(label, `${seen.failed} of ${seen.queries}`, ms(seen.longestMs), `each of ${count(events.length)} once`);
  };
  await during("all three are restarted in turn", async () => {
    for (const [at, node] of nodes.entries()) {
      await node.stop();
      nodes[at] = await startNode(broker, flags, node);
      await settled(nodes);
    }
  });
  await during("a fourth is added", async () => nodes.push(await startNode(broker, flags)) && settled(nodes));
  await db.close().then(() => listening);
  await Promise.all([single, ...nodes].map(({ stop }) => stop("SIGKILL")));
}

export default async function () {
  if (!hasJava()) return console.log("Skipping the failover: Java 17 is absent.");
  const broker = await startBroker();
  const [archiveMs, kafkaMs] = await failOver(broker);
  const failover = new Table("a new owner takes 20M fixes", "time", "speed", "speed-up");
  const rate = (spentMs) => `${figure(FIXES / spentMs / 1000)}M fixes/s`;
  failover.row("from Kafka", ms(kafkaMs), rate(kafkaMs), "");
  failover.row(
    "from checkpoints, and the last 1 % from Kafka",
    ms(archiveMs),
    rate(archiveMs),
    atLeast(kafkaMs / archiveMs, 10),
  );
  const steady = new Table("three nodes with an archive, while", "failed queries", "the longest query", "events");
  await disturb(broker, steady);
  await broker.stop();
  return [failover, steady];
}
