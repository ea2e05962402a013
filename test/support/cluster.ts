import { randomUUID } from "node:crypto";
import { expect, onTestFinished } from "vitest";
import { freePort } from "../../scripts/kafka/broker.js";
import { connect } from "../../src/client/index.js";
import { startServer } from "../../src/server/server.js";
import { eventually, recordingLogger } from "./harness.js";
import { byText } from "./plain-scan.js";

export const newName = (prefix) => prefix + randomUUID().slice(0, 8);

export async function clusterOf(url, token) {
  return (await fetch(`${url}/v1/cluster`, { headers: token && { authorization: `Bearer ${token}` } })).json();
}

/** Waits until these nodes, and no others, own everything and have caught up. */
export function settled(nodes, token) {
  const urls = nodes.map(({ url }) => url).sort();
  return eventually(async () => {
    for (const url of urls) {
      const { ready, nodes: members } = await clusterOf(url, token);
      expect([ready, members.map((member) => member.url)]).toEqual([true, urls]);
    }
  }, 90_000);
}

/** A node in this process, with a client. The caller closes it. */
export async function startNode(kafka, group, { topics = {}, kafka: more, port: wanted, ...options } = {}) {
  const [port, logger] = [wanted ?? (await freePort()), recordingLogger()];
  const server = await startServer({
    port,
    logger,
    advertise: `http://127.0.0.1:${port}`,
    kafka: {
      brokers: kafka.address.split(","),
      group,
      topics: new Map(Object.entries(topics)),
      from: "earliest",
      ...more,
    },
    ...options,
    engine: { workers: 1, ...options.engine },
  });
  const db = await connect(server.url, { token: options.tokens?.[0] });
  const close = () => db.close().then(() => server.close());
  return { url: server.url, engine: server.engine, port, logger, db, close };
}

/** Nodes add up their shares in another order, so sums may differ in their last bits. */
export function comparable(rows) {
  const rounded = (key, value) =>
    typeof value === "number" && /^(sum|mean|var|stddev)_/.test(key) ? Number(value.toPrecision(9)) : value;
  return rows.map((row) => JSON.stringify(row, rounded));
}

/** Only each object's events have an order that a cluster shares with a single server. */
export const byObject = (events) => events.map(({ cursor, ...event }) => event).sort((a, b) => byText(a.id, b.id));

/** A node that is closed when the test ends. */
export async function nodeForTest(kafka, group, options) {
  const started = await startNode(kafka, group, options);
  onTestFinished(() => started.close());
  return started;
}
