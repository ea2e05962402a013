import { readdirSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { freePort } from "../../scripts/kafka/broker.js";
import { archivedKeys, keysOf } from "../support/archives.js";
import { byObject, clusterOf, newName, nodeForTest, settled } from "../support/cluster.js";
import {
  allEvents,
  client,
  eventually,
  fix,
  served,
  serveProcess,
  square,
  temporaryDirectory,
} from "../support/harness.js";
import { shuttle, useBroker } from "../support/kafka.js";
import { lacks } from "../support/needs.js";

const all = { type: "fixes", fleet: "vans" };
const ownersOf = async ({ url }) => (await clusterOf(url)).partitions.map(({ owner }) => owner);

describe.skipIf(lacks("java"))("a cluster with an archive", () => {
  const kafka = useBroker();

  async function setUp(partitions) {
    const [group, topic, archive] = [newName("g"), await kafka.topic({ partitions }), temporaryDirectory()];
    const options = { topics: { [topic]: "vans" }, internals: { archive: { url: archive, everyMs: 600_000 } } };
    const spawn = async ({ data = temporaryDirectory(), port } = {}) => {
      const own = port ?? (await freePort());
      const flags = `--kafka ${kafka.address} --kafka-topic ${topic}=vans --kafka-group ${group} --cluster --advertise http://127.0.0.1:${own}`;
      const server = await serveProcess(["--data", data, "--archive", archive, ...flags.split(" ")], { port: own });
      return Object.assign(server, { data });
    };
    return {
      topic,
      archive,
      spawn,
      node: (more) => nodeForTest(kafka, group, { ...options, restartGraceMs: 0, ...more }),
    };
  }

  test("a new owner has what Kafka has deleted, less what was erased, also after a crash", async () => {
    const { topic, archive, node, spawn } = await setUp(2);
    const [first, single] = [await node(), await served()];
    const both = (change) => Promise.all([first, single].map(({ db }) => change(db)));
    await settled([first]);
    const withProps = (fixes) => fixes.map((one, i) => ({ ...one, speed: i % 7, props: { n: i, name: `é${i % 3}` } }));
    await both((db) => db.ingest("vans", withProps(shuttle(0, 500))));
    await both((db) => db.deleteObject("vans", "v3"));
    await first.engine.archiver.pass();
    await both((db) => db.ingest("vans", [...shuttle(500, 200), fix("v1", -5, 1), fix("new", 0, 1)]));
    await first.engine.archiver.pass();
    const ends = await kafka.admin.fetchTopicOffsets(topic);
    await kafka.admin.deleteTopicRecords({
      topic,
      partitions: ends.map(({ partition, high }) => ({ partition, offset: high })),
    });
    // What follows is only in Kafka, since the node fails to write at its stop.
    first.engine.archiver.takeShare = () => undefined;
    await both((db) => db.ingest("vans", shuttle(700, 100)));
    await both((db) => db.deleteObject("vans", "v4"));
    await both((db) => db.deleteFixes("vans", "v5", { to: fix("", 300).t }));
    await first.close();

    let next = await spawn();
    for (const isLast of [false, true]) {
      await settled([next]);
      const db = await client(next.url);
      for (const query of [all, { type: "positions", fleet: "vans", near: [10, 50], k: 20 }]) {
        const { rows, stats } = await db.query(query);
        expect([rows, stats.warnings]).toEqual([(await single.db.query(query)).rows, undefined]);
      }
      expect(next.stderr).toContain('"from":"archive"');
      await Promise.all([db, single.db].map((each) => each.ingest("vans", shuttle(isLast ? 900 : 800, 20))));
      await next.kill(isLast ? "SIGTERM" : "SIGKILL");
      if (!isLast) next = await spawn(next);
    }
    expect(await archivedKeys(archive)).toEqual(keysOf((await single.db.query(all)).rows));
    const manifests = readdirSync(archive, { recursive: true }).filter(
      (name) => name.includes(topic) && /json$/.test(name),
    );
    expect(manifests).toHaveLength(2);
  });

  test("a new owner waits for an archive that is away, and without a checkpoint repeats no old erasure in it", async () => {
    const { topic, archive, node } = await setUp(1);
    const [first, later] = [await node(), fix("a", 1, 10)];
    await first.db.ingest("vans", fix("a", 0, 10));
    await first.db.deleteObject("vans", "a");
    await first.db.ingest("vans", later);
    await first.close();
    await kafka.admin.deleteTopicRecords({ topic, partitions: [{ partition: 0, offset: "2" }] });
    renameSync(archive, `${archive}-away`);
    const next = await node();
    await eventually(() => expect(JSON.stringify(next.logger.lines)).toContain("_archive.json is gone"));
    expect((await clusterOf(next.url)).ready).toBe(false);
    rmSync(join(`${archive}-away`, "_checkpoints"), { recursive: true });
    renameSync(`${archive}-away`, archive);
    await settled([next]);
    await next.engine.archiver.pass();
    expect(await archivedKeys(archive)).toEqual(keysOf([later]));
  });

  test("no query fails and no event is lost or repeated through a rolling restart and a join", async () => {
    const { archive, spawn } = await setUp(6);
    const [nodes, single] = [await Promise.all([spawn(), spawn()]), await served()];
    const isEven = async () => {
      const { partitions } = await clusterOf(nodes[0].url);
      expect(nodes.map(({ url }) => partitions.filter(({ owner }) => owner === url).length)).toEqual(
        nodes.map(() => 18 / nodes.length),
      );
    };
    await eventually(isEven);
    await settled(nodes);
    const [db, heard] = [await client(nodes.map(({ url }) => url)), []];
    for (const each of [db, single.db]) {
      await each.putFeatures("zones", square);
      await each.putWatch("w", { fleet: "vans", layer: "zones" });
    }
    let [written, isDone] = [0, false];
    const listen = async () => {
      for await (const event of db.subscribe("w", { after: "start" })) heard.push(event);
    };
    const work = async () => {
      for (; !isDone; await sleep(50)) {
        await Promise.all([db, single.db].map((each) => each.ingest("vans", shuttle(written, 20))));
        written += 20;
      }
    };
    const ask = async () => {
      for (; !isDone; await sleep(20)) {
        const least = written;
        if (least > 0) expect((await db.query({ ...all, count: true })).stats.rows).toBeGreaterThanOrEqual(least);
      }
    };
    const disturb = async () => {
      const before = await ownersOf(nodes[0]);
      for (const at of [0, 1]) {
        expect(await nodes[at].kill("SIGTERM")).toBe(0);
        nodes[at] = await spawn(nodes[at]);
        await settled(nodes);
        expect(await ownersOf(nodes[0])).toEqual(before);
        expect(nodes[at].stderr).not.toMatch(/"from":"(kafka|archive)"/);
      }
      nodes.push(await spawn());
      await eventually(isEven);
      await settled(nodes);
      expect(nodes[2].stderr).toContain("ready to take partitions over");
      isDone = true;
    };
    const listening = listen();
    await Promise.all([work(), ask(), disturb()]).finally(() => {
      isDone = true;
    });
    const events = await allEvents(single.db, "w");
    await eventually(() => expect(byObject(heard)).toEqual(byObject(events)));
    await db.close().then(() => listening);
    for (const node of nodes) await node.kill("SIGTERM");
    expect(await archivedKeys(archive)).toEqual(keysOf(shuttle(0, written)));
  });
});
