import { setTimeout as sleep } from "node:timers/promises";
import { hasJava, startBroker } from "../../scripts/kafka/broker.js";
import { plainKafka, plainProducer } from "../../scripts/kafka/clients.js";
import { atLeast, count, mustEqual, percent, Table } from "../support/measure.js";
import { scratchDirectory } from "../support/peers.js";
import { fixBatches, keptEvents, serve, watchSmallPolygons } from "../support/server.js";

const [OBJECTS, STEPS] = [10_000, 150];
const FIXES = OBJECTS * STEPS;

/** Fixes a second, from when a fifth are in, so that neither side is timed while it joins the group or warms up. */
async function rateOf(progress) {
  const reach = async (goal) => {
    for (; ; await sleep(25)) {
      const fixes = await progress();
      if (fixes >= goal) return { fixes, ms: performance.now() };
    }
  };
  const [first, last] = [await reach(FIXES / 5), await reach(FIXES)];
  mustEqual(last.fixes, FIXES, "fixes read");
  return ((last.fixes - first.fixes) / (last.ms - first.ms)) * 1000;
}

async function fill(kafka, topic, requests) {
  const [admin, producer] = [kafka.admin(), plainProducer(kafka)];
  await Promise.all([admin.connect(), producer.connect()]);
  await admin.createTopics({ waitForLeaders: false, topics: [{ topic, numPartitions: 1 }] });
  for (const messages of requests) await producer.send({ topic, messages });
  await Promise.all([admin.disconnect(), producer.disconnect()]);
}

async function bareRate(kafka, topic, groupId) {
  const consumer = kafka.consumer({ groupId, retry: { retries: 10 } });
  let fixes = 0;
  await consumer.connect();
  await consumer.subscribe({ topic, fromBeginning: true });
  await consumer.run({
    async eachBatch({ batch }) {
      for (const { value } of batch.messages) if (JSON.parse(value).id) fixes++;
    },
  });
  return rateOf(() => fixes).finally(() => consumer.disconnect());
}

async function ourRate(address, topic) {
  const data = ["--data", scratchDirectory()];
  const before = await serve(...data);
  await watchSmallPolygons(before.db, topic);
  await before.stop();
  const { db, stop } = await serve(...data, "--kafka", address, "--kafka-topic", topic, "--kafka-group", topic);
  const rate = await rateOf(async () => (await db.listFleets())[0]?.fixes ?? 0);
  const events = await keptEvents(db, topic);
  await stop();
  return { rate, events };
}

export default async function () {
  if (!hasJava()) return console.log("Skipping Kafka: Java 17 is absent.");
  const broker = await startBroker();
  const kafka = plainKafka(broker.address.split(","));
  const batches = fixBatches(OBJECTS, STEPS, 5000);
  const hundreds = (fixes) => Array.from({ length: fixes.length / 100 }, (_, i) => fixes.slice(i * 100, i * 100 + 100));
  await fill(
    kafka,
    "single",
    batches.map((fixes) => fixes.map((fix) => ({ key: fix.id, value: JSON.stringify(fix) }))),
  );
  await fill(
    kafka,
    "hundred",
    batches.map((fixes) => hundreds(fixes).map((list) => ({ value: JSON.stringify(list) }))),
  );
  batches.length = 0;
  const bare = await bareRate(kafka, "single", "bare");
  const [single, hundred] = [await ourRate(broker.address, "single"), await ourRate(broker.address, "hundred")];
  mustEqual(hundred.events, single.events, "events");
  await broker.stop();
  const table = new Table("1.5M fixes, one partition", "fixes/s", "ratio");
  table.row("a bare kafkajs loop that parses one-fix records", count(bare), "");
  table.row("Wakeline, durable, under a watch", count(single.rate), atLeast(single.rate / bare, 0.7, percent));
  table.row("the same, in records of 100 fixes", count(hundred.rate), "");
  return [table];
}
