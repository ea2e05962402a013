import { execFileSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import { afterAll, beforeAll, expect } from "vitest";
import { startBroker, startBrokers } from "../../scripts/kafka/broker.js";
import { plainKafka, plainProducer } from "../../scripts/kafka/clients.js";
import { client, eventually, fix, serveProcess } from "./harness.js";

/** Real Kafka for the tests of a file, with a client to drive it. `prepare` gives its options; with a `count`, for several brokers. */
export function useBroker(prepare = async () => ({})) {
  const kafka = {
    /** Makes a topic, with a fresh name unless one is given. */
    async topic({ name = `t${randomUUID().slice(0, 8)}`, partitions = 1, config = {}, replicaAssignment } = {}) {
      const configEntries = Object.entries(config).map(([key, value]) => ({ name: key, value }));
      await eventually(async () =>
        expect(
          await kafka.admin.createTopics({
            waitForLeaders: false,
            topics: [
              {
                topic: name,
                configEntries,
                ...(replicaAssignment ? { replicaAssignment } : { numPartitions: partitions }),
              },
            ],
          }),
        ).toBe(true),
      );
      await eventually(() => kafka.admin.fetchTopicOffsets(name));
      return name;
    },
    /** Fixes become JSON records keyed by id; anything with a `value` goes as it is. */
    async send(topic, items, options) {
      const messages = items.map((item) => ("value" in item ? item : { key: item.id, value: JSON.stringify(item) }));
      for (let at = 0; at < messages.length; at += 2000)
        await kafka.producer.send({ topic, messages: messages.slice(at, at + 2000), ...options });
    },
    kcat: (args, input) =>
      execFileSync("kcat", ["-q", "-b", kafka.address, ...args], { input, encoding: "utf8", maxBuffer: 2 ** 28 }),
    /** Every committed record of a topic, read by librdkafka. */
    read: (topic) =>
      kafka
        .kcat(["-C", "-e", "-J", "-t", topic])
        .split("\n")
        .filter(Boolean)
        .map((line) => JSON.parse(line)),
  };
  beforeAll(async () => {
    const options = await prepare();
    kafka.broker = await (options.count ? startBrokers(options) : startBroker(options));
    kafka.address = kafka.broker.address;
    kafka.client = plainKafka(kafka.address.split(","));
    kafka.admin = kafka.client.admin();
    kafka.producer = plainProducer(kafka.client);
    await eventually(() => Promise.all([kafka.admin.connect(), kafka.producer.connect()]));
  });
  afterAll(async () => {
    await Promise.all([kafka.admin?.disconnect(), kafka.producer?.disconnect()]);
    await kafka.broker?.stop();
  });
  return kafka;
}

export const fixCount = async (db, fleet = "vans") =>
  (await db.listFleets()).find(({ name }) => name === fleet)?.fixes ?? 0;
export const reaches = (db, count, fleet) =>
  eventually(async () => expect(await fixCount(db, fleet)).toBe(count), 90_000);

/** Ten vans that go in and out of `square` by turns. */
export const shuttle = (first, count) =>
  Array.from({ length: count }, (_, i) =>
    fix(`v${(first + i) % 10}`, first + i, Math.floor((first + i) / 10) % 2 ? 9.5 : 10.5),
  );

/** A server that reads a topic into the fleet `vans`, in a group named after the topic. */
export async function readingServer(kafka, topic, flags = ["--ephemeral"], options = {}) {
  const server = await serveProcess(
    ["--kafka", options.address ?? kafka.address, "--kafka-topic", `${topic}=vans`, "--kafka-group", topic, ...flags],
    options,
  );
  const says = (matcher) => eventually(async () => expect((await server.status()).kafka).toMatchObject(matcher));
  return Object.assign(server, { db: options.db ?? (await client(server.url)), says });
}
