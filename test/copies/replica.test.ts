import { cpSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import {
  allEvents,
  client,
  eventually,
  fix,
  rawSocket,
  served,
  square,
  take,
  temporaryDirectory,
  wakeline,
} from "../support/harness.js";
import { receiver } from "../support/receiver.js";

const durable = (data = temporaryDirectory()) => ({ engine: { data } });
const replicaOf = (primary, options = durable()) => served({ ...options, replicaOf: { url: primary.url } });
const statusOf = async ({ http }) => (await http("GET", "/v1/status")).body.replication;
const fixesOf = async (db) => (await db.query({ type: "fixes", fleet: "vans" })).rows;
/** In and out of the square by turns, so that each makes an event. */
const crossings = (from, count) =>
  Array.from({ length: count }, (_, i) => fix("a", from + i, (from + i) % 2 ? 9.5 : 10.5));

async function fill({ db }) {
  await db.putFeatures("zones", square);
  await db.putWatch("w", { fleet: "vans", layer: "zones" });
  await db.ingest("vans", crossings(0, 4));
}

const inStep = (primary, replica) =>
  eventually(async () => {
    const [ours, theirs] = [await statusOf(primary), await statusOf(replica)];
    expect(theirs).toMatchObject({ state: "following", sequence: ours.sequence, term: ours.term });
  });

async function pair(primaryOptions = durable(), replicaOptions = durable()) {
  const primary = await served(primaryOptions);
  const replica = await replicaOf(primary, replicaOptions);
  await inStep(primary, replica);
  await fill(primary);
  await inStep(primary, replica);
  return { primary, replica };
}

const portOf = ({ url }) => Number(new URL(url).port);
const snapshotsOf = ({ logger }) => logger.lines.filter(({ message }) => /taking a snapshot/.test(message)).length;

describe("a replica", () => {
  test.each([
    ["with", durable],
    ["without", () => ({})],
  ])("%s data directories has the same fixes, events and cursors, and takes no writes", async (_, options) => {
    const primary = await served(options());
    await fill(primary);
    await primary.db.ingest("vans", fix("b", 1, 10.2, 50.1, { props: { load: 3, name: "é" } }));
    const replica = await replicaOf(primary, options());
    const live = take(replica.db.subscribe("w", { after: "start" }), 8);
    await primary.db.ingest("vans", crossings(4, 3));
    await primary.db.deleteFixes("vans", "a", { to: fix("a", 1).t });
    await inStep(primary, replica);
    expect(await fixesOf(replica.db)).toEqual(await fixesOf(primary.db));
    expect(await live).toEqual(await allEvents(primary.db, "w"));
    await expect(replica.db.ingest("vans", fix("c", 0, 1))).rejects.toMatchObject({ code: "read_only" });
    expect((await replica.http("DELETE", "/v1/watches/w")).body.error.code).toBe("read_only");
    expect((await replica.http("GET", "/readyz")).body).toMatchObject({ status: "ready", lagRecords: 0 });
    expect((await replica.http("GET", "/metrics")).body).toContain("wakeline_replica_lag_records 0");
    expect((await statusOf(primary)).replicas).toMatchObject([{ state: "following" }]);
  });

  test("catches up from the log after either restarts, and from a snapshot when it is too far behind", async () => {
    const [own, other] = [{ ...durable(), internals: { backlogBytes: 20_000 } }, durable()];
    let { primary, replica } = await pair(own, other);
    await primary.server.close();
    primary = await served({ ...own, port: portOf(primary) });
    await primary.db.ingest("vans", crossings(4, 2));
    await inStep(primary, replica);
    expect(snapshotsOf(replica)).toBe(1);
    for (const [writes, snapshots] of [
      [2, 0],
      [200, 1],
    ]) {
      await replica.server.close();
      for (let i = 0; i < writes; i++) await primary.db.ingest("vans", crossings(1000 * writes + i, 1));
      replica = await replicaOf(primary, other);
      await inStep(primary, replica);
      expect(snapshotsOf(replica)).toBe(snapshots);
      expect(await allEvents(replica.db, "w")).toEqual(await allEvents(primary.db, "w"));
    }
  });

  test("keeps its data when the primary comes back empty, or from an older backup", async () => {
    const [own, backup] = [durable(), temporaryDirectory()];
    const { primary, replica } = await pair(own);
    cpSync(own.engine.data, backup, { recursive: true });
    await primary.db.ingest("vans", crossings(4, 2));
    await inStep(primary, replica);
    await primary.server.close();
    for (const [options, problem] of [
      [durable(), "another database"],
      [durable(backup), "records that this server lacks"],
    ]) {
      const impostor = await served({ ...options, port: portOf(primary) });
      await impostor.db.ingest("vans", crossings(50, 9));
      await eventually(async () => expect((await statusOf(replica)).problem).toContain(problem));
      expect(await fixesOf(replica.db)).toHaveLength(6);
      expect((await replica.http("GET", "/readyz")).status).toBe(200);
      if (problem === "another database")
        expect(await fixesOf(await client([impostor.url, replica.url]))).toHaveLength(6);
      await impostor.server.close();
    }
  });

  test("keeps a client from a primary that has come back empty and got a replica of its own", async () => {
    const { primary, replica } = await pair();
    const both = await client([primary.url, replica.url]);
    await primary.server.close();
    const data = temporaryDirectory();
    const other = await served(durable(data));
    await inStep(other, await replicaOf(other));
    await other.server.close();
    await served({ ...durable(data), port: portOf(primary) });
    const writing = both.ingest("vans", crossings(4, 1)).catch(() => {});
    expect(await Promise.race([writing, sleep(1500, "waits")])).toBe("waits");
    expect(await fixesOf(both)).toHaveLength(4);
    await expect((await client([replica.url, replica.url, replica.url])).promote()).rejects.toThrow(
      "the chosen one alone",
    );
  });

  test("needs an admin token, and is not ready without a copy", async () => {
    const primary = await served({ tokens: ["secret", "read:peek"] });
    const replica = await served({ replicaOf: { url: primary.url, token: "peek" } });
    await eventually(async () => expect((await statusOf(replica)).problem).toContain("role admin"));
    const bare = await served({ replicaOf: { url: primary.url } });
    await eventually(async () => expect((await statusOf(bare)).problem).toContain("--replica-token"));
    expect((await replica.http("GET", "/readyz")).status).toBe(503);
    await expect(replica.db.listFleets()).rejects.toThrow("no copy yet");
    await expect(replica.db.promote()).rejects.toMatchObject({ code: "conflict" });
  });

  test("delivers to sinks only once it is promoted, from the logged cursor", async () => {
    const hook = await receiver();
    const { primary, replica } = await pair();
    await primary.db.putSink("s", { watch: "w", url: hook.url, after: "start" });
    await eventually(() => expect(replica.server.engine.state.sinks.get("s").cursor).toMatch(/-4$/));
    await primary.server.close();
    await replica.db.promote();
    await replica.db.ingest("vans", crossings(4, 2));
    const all = await allEvents(replica.db, "w");
    await eventually(() => expect(hook.events()).toEqual(all));
  });
});

describe("promotion", () => {
  test("outlasts --replica-of, and the old primary is refused until it rejoins", async () => {
    const [own, other] = [durable(), durable()];
    let { primary, replica } = await pair(own, other);
    const both = await client([replica.url, primary.url]);
    await both.ingest("vans", crossings(4, 1));
    await inStep(primary, replica);
    await primary.server.close();
    const waiting = both.ingest("vans", crossings(5, 1));
    expect((await wakeline(["promote", "--url", replica.url])).stderr).toContain("term 2");
    expect(await waiting).toMatchObject({ accepted: 1 });

    await replica.server.close();
    primary = await served({ ...own, port: portOf(primary) });
    await primary.db.ingest("vans", fix("stray", 0, 1));
    const late = both.ingest("vans", crossings(6, 1));
    await new Promise((resolve) => setTimeout(resolve, 700));
    replica = await replicaOf(primary, { ...other, port: portOf(replica) });
    expect(await statusOf(replica)).toMatchObject({ role: "primary", term: 2 });
    await late;
    expect((await fixesOf(primary.db)).length).toBe(6);
    expect(await fixesOf(await client([primary.url, replica.url]))).toHaveLength(7);
    const term = (await replica.http("GET", "/v1/fleets")).headers.get("wakeline-term");
    expect((await primary.http("GET", "/v1/fleets", undefined, { "wakeline-term": term })).status).toBe(503);
    await expect(rawSocket(primary.url, { headers: { "wakeline-term": term } })).rejects.toThrow("503");

    await primary.server.close();
    primary = await replicaOf(replica, own);
    await inStep(replica, primary);
    expect(await fixesOf(primary.db)).toEqual(await fixesOf(replica.db));

    // And back again: the one that was promoted first follows a later term.
    await replica.server.close();
    expect(await primary.db.promote()).toEqual({ role: "primary", term: 3 });
    await inStep(primary, await replicaOf(primary, other));
  });

  test("a cursor that is ahead is waited for, and has expired once the replica is promoted", async () => {
    const [own, other] = [durable(), durable()];
    let { primary, replica } = await pair(own, other);
    const getAhead = async (from) => {
      await replica.server.close();
      await primary.db.ingest("vans", crossings(from, 2));
      const { cursor } = (await allEvents(primary.db, "w")).at(-2);
      await primary.server.close();
      replica = await replicaOf(primary, other);
      return [take(replica.db.subscribe("w", { after: cursor }), 1).catch((error) => error)];
    };
    const [reached] = await getAhead(4);
    primary = await served({ ...own, port: portOf(primary) });
    expect(await reached).toEqual((await allEvents(primary.db, "w")).slice(-1));
    const [lost] = await getAhead(6);
    await (await client(replica.url)).promote();
    await replica.db.ingest("vans", crossings(20, 6));
    expect(await lost).toMatchObject({ code: "cursor_expired" });
  });
});

describe("--sync-replicas", () => {
  const sync = (data) => ({ ...durable(data), internals: { syncReplicas: 1, replicaWaitMs: 500 } });

  test("without a durable replica the server is ready, and a write fails and leaves nothing", async () => {
    const primary = await served(sync());
    await inStep(primary, await replicaOf(primary, {}));
    expect((await primary.http("GET", "/readyz")).status).toBe(200);
    const failure = { code: "unavailable", details: { reason: "no_replica" } };
    await expect(primary.db.ingest("vans", fix("a", 0, 1))).rejects.toMatchObject(failure);
    expect(await primary.db.listFleets()).toEqual([]);
    expect((await primary.http("GET", "/metrics")).body).toContain("wakeline_replicas_missing 1");
  });

  test("a primary that is restored from a backup is refused, though the replica is only one record ahead", async () => {
    const [own, backup] = [sync(), temporaryDirectory()];
    const { primary, replica } = await pair(own);
    const { gate } = primary.engine.role;
    gate.storeReleased();
    gate.storeReleased = () => {};
    await primary.db.ingest("vans", fix("b", 0, 1));
    cpSync(own.engine.data, backup, { recursive: true });
    await primary.db.ingest("vans", fix("b", 1, 1));
    await primary.server.close();
    await served({ ...sync(backup), port: portOf(primary) });
    await eventually(async () => expect((await statusOf(replica)).state).toBe("refused"));
  });

  test("events wait for a replica, also across a restart", async () => {
    const [own, other] = [sync(), durable()];
    let { primary, replica } = await pair(own, other);
    replica.server.engine.copy = () => new Promise((_, reject) => setTimeout(reject, 1500, new Error("stuck")));
    await expect(primary.db.ingest("vans", crossings(4, 2))).rejects.toThrow("on this server alone");
    expect(await allEvents(primary.db, "w")).toHaveLength(4);
    await Promise.all([primary.server.close(), replica.server.close()]);
    primary = await served(own);
    expect(await allEvents(primary.db, "w")).toHaveLength(4);
    const all = take(primary.db.subscribe("w", { after: "start" }), 6);
    replica = await replicaOf(primary, other);
    expect(await all).toEqual(await allEvents(replica.db, "w"));
  });
});
