import { setTimeout as sleep } from "node:timers/promises";
import { KafkaClient } from "../../dist/connectors/kafka/client.js";
import { Producer } from "../../dist/connectors/kafka/producer.js";
import { freePort, hasJava, startBrokers } from "../../scripts/kafka/broker.js";
import { plainKafka } from "../../scripts/kafka/clients.js";
import { ms, Table } from "../support/measure.js";
import { scratchDirectory } from "../support/peers.js";
import { serve, watchSmallPolygons } from "../support/server.js";
import { START_MS } from "../support/workload.js";

const VANS = 60;

async function until(isDone) {
  while (!(await isDone().catch(() => false))) await sleep(100);
}

/** Whether a broker names a leader other than the first broker for every partition of every topic. */
async function hasFailedOver(address) {
  const client = new KafkaClient({ brokers: [address] });
  const topics = await Promise.all(
    ["vans", "__consumer_offsets", "__transaction_state"].map((topic) => client.partitionsOf(topic)),
  ).finally(() => client.close());
  return topics.flat().every(({ leader }) => leader > 1);
}

export default async function () {
  if (!hasJava()) return console.log("Skipping the brokers: Java 17 is absent.");
  const kafka = await startBrokers({ count: 3, settings: { "request.timeout.ms": 4000 } });
  const [brokers, [paused, ...others]] = [kafka.address.split(","), kafka.brokers];
  const admin = plainKafka(brokers).admin();
  await until(() =>
    admin
      .connect()
      .then(() => admin.createTopics({ topics: [{ topic: "vans", numPartitions: 6 }] }))
      .then(() => true),
  );
  await admin.disconnect();
  const start = async (...flags) =>
    serve("--data", scratchDirectory(), "--kafka", kafka.address, "--kafka-topic", "vans", ...flags);
  const startNode = (port) => start("--port", String(port), "--cluster", "--advertise", `http://127.0.0.1:${port}`);
  const [single, ...nodes] = [
    await start("--kafka-group", "single"),
    await startNode(await freePort()),
    await startNode(await freePort()),
  ];
  for (const { db } of [single, nodes[0]]) await until(() => watchSmallPolygons(db, "vans").then(() => true));

  const client = new KafkaClient({ brokers });
  const producer = new Producer(client);
  let [rounds, isFeeding] = [0, true];
  const feeding = (async () => {
    for (; isFeeding; rounds++, await sleep(100)) {
      const fixOf = (id) => ({ key: id, value: JSON.stringify({ id, t: START_MS + rounds * 1000, lon: 10, lat: 50 }) });
      await until(() =>
        producer
          .send(
            "vans",
            Array.from({ length: VANS }, (_, van) => fixOf(`v${van}`)),
          )
          .then(() => true),
      );
    }
  })();
  const has = ({ db }, wanted) => until(async () => (await db.listFleets())[0].fixes >= wanted * VANS);
  for (const server of [single, nodes[0]]) await has(server, 50);

  const pausedMs = performance.now();
  paused.pause();
  for (const { address } of others) await until(() => hasFailedOver(address));
  const [failedOverMs, wanted] = [performance.now(), rounds + 2];
  const backMs = await Promise.all(
    [single, nodes[0]].map((server) => has(server, wanted).then(() => performance.now())),
  );
  isFeeding = false;
  await feeding;
  producer.close();
  client.close();
  await Promise.all([single, ...nodes].map((server) => server.stop()));
  await kafka.stop();

  const table = new Table("until", "from the pause", "from Kafka's failover");
  table.row("Kafka has failed over", ms(failedOverMs - pausedMs), "");
  for (const [i, name] of ["a single server", "a cluster of two"].entries())
    table.row(
      `${name} answers with new fixes of every partition`,
      ms(backMs[i] - pausedMs),
      ms(backMs[i] - failedOverMs),
    );
  return [table];
}
