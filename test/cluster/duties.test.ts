// What one node at a time does for a cluster, and what a narrow token sees of one.
import { describe, expect, test } from "vitest";
import { freePort } from "../../scripts/kafka/broker.js";
import { newName, nodeForTest, settled } from "../support/cluster.js";
import { allEvents, client, eventually, fix, served, serveProcess } from "../support/harness.js";
import { reaches, useBroker } from "../support/kafka.js";
import { mosquitto } from "../support/mosquitto.js";
import { lacks } from "../support/needs.js";
import { eventMaker, receiver, refuse } from "../support/receiver.js";
import { addHidden, addOwn, expectOnlyOwn } from "../support/tenants.js";
import { SECRET } from "../support/tokens.js";

describe.skipIf(lacks("java", "mosquitto"))("a cluster", () => {
  const kafka = useBroker();

  test("one node reads MQTT and one delivers each sink, and a failover loses nothing", async () => {
    const [group, broker] = [newName("g"), await mosquitto()];
    const start = async () => {
      const port = await freePort();
      const flags = [
        "--cluster",
        "--kafka",
        kafka.address,
        "--kafka-group",
        group,
        "--advertise",
        `http://127.0.0.1:${port}`,
      ];
      return serveProcess(["--ephemeral", ...flags, "--mqtt", broker.url, "--mqtt-topic", "gps/+=vans"], { port });
    };
    const nodes = await Promise.all([start(), start()]);
    await settled(nodes);
    const states = () => Promise.all(nodes.map(async (node) => (await node.status()).mqtt.state));
    await eventually(async () => expect((await states()).sort()).toEqual(["consuming", "standby"]));
    const [doomed, survivor] = (await states())[0] === "consuming" ? nodes : nodes.toReversed();
    const db = await client(survivor.url);
    await eventMaker(db);
    // The names fall to different nodes.
    const hooks = { a: await receiver(), d: await receiver() };
    for (const [name, { url }] of Object.entries(hooks)) await db.putSink(name, { watch: "w", url, maxEvents: 20 });
    const publish = (first, count) =>
      broker.publish(
        Array.from({ length: count }, (_, i) => [
          "gps/x",
          fix(`v${i % 10}`, first + i, Math.floor(i / 10) % 2 ? 9.5 : 10.5),
        ]),
      );
    const sinksAre = (matcher) =>
      eventually(async () => expect(await db.listSinks()).toMatchObject([matcher, matcher]));

    await publish(0, 200);
    await sinksAre({ lag: 0, cursor: (await reaches(db, 200).then(() => allEvents(db, "w"))).at(-1).cursor });
    for (const hook of Object.values(hooks)) {
      expect(hook.requests.flatMap(({ body }) => body.events)).toHaveLength(200);
      hook.answer = refuse(503);
    }
    for (const node of nodes)
      expect((await (await fetch(`${node.url}/metrics`)).text()).match(/^wakeline_sink_failing/gm)).toHaveLength(1);
    await publish(200, 200);
    await sinksAre({ state: "retrying", lastError: "the receiver answered 503" });
    const publishing = publish(400, 600);
    await doomed.kill();
    await publishing;
    for (const hook of Object.values(hooks)) hook.answer = refuse(200);
    await reaches(db, 1000);
    for (const hook of Object.values(hooks)) {
      await hook.has(1000);
      expect(hook.events()).toEqual(await allEvents(db, "w"));
      expect(hook.requests.filter(({ body }) => body.gap)).toEqual([]);
    }
    await sinksAre({ state: "idle" });
    await db.deleteSink("a");
    expect(await db.listSinks()).toMatchObject([{ name: "d" }]);
  });

  test("a narrow token sees nothing else of it", async () => {
    const [group, alone] = [newName("g"), await served()];
    const nodes = await Promise.all(
      [0, 1].map(() => nodeForTest(kafka, group, { tokens: ["admin"], jwt: { secret: SECRET } })),
    );
    await settled(nodes, "admin");
    for (const { db } of [nodes[0], alone]) await addOwn(db);
    await addHidden(nodes[0].db);
    await expectOnlyOwn(nodes[1].url, alone, ["own-*"]);
  });
});
