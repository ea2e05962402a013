// Fleet settings, setProps and follow, through a real server.
import { expect, test } from "vitest";
import { client, embedded, eventually, fix, served, serveProcess, T0, temporaryDirectory } from "../support/harness.js";
import { mirror } from "../support/mirror.js";

const vans = { fleet: "vans" };

test("settings are replaced, listed and dropped with their fleet, and setProps changes an object, over HTTP", async () => {
  const { db, http } = await served();
  expect((await http("PUT", "/v1/fleets/vans", { carry: ["status"], retain: "36500d" })).body).toEqual({
    name: "vans",
    created: true,
  });
  expect(await db.listFleets()).toEqual([
    { name: "vans", objects: 0, fixes: 0, carry: ["status"], retain: 36_500 * 86_400_000 },
  ]);
  await db.ingest("vans", fix("a", 0, 10, 50, { speed: 3, props: { status: "free", load: 1 } }));
  const patch = (id, body) => http("PATCH", `/v1/fleets/vans/objects/${id}`, body);
  expect((await patch("a", { props: { status: null, order: { id: 7 } } })).status).toBe(200);
  expect((await db.query({ type: "positions", ...vans })).rows).toEqual([
    fix("a", 0.001, 10, 50, { speed: 3, props: { load: 1, "order.id": 7 } }),
  ]);
  expect([(await patch("b", { props: {} })).status, (await patch("a", { status: "x" })).status]).toEqual([404, 400]);
  await expect(db.putFleet("vans", { cary: [] })).rejects.toThrow(/carry/);
  await db.deleteFleet("vans");
  await db.ingest("vans", fix("a", 0, 10));
  expect((await db.listFleets())[0]).not.toHaveProperty("carry");
});

test("a fleet's retain and maxFuture take the place of the server's, also after a restart", async () => {
  const data = temporaryDirectory();
  let now = T0;
  const start = () => embedded({ data, retain: "1m" }, { now: () => now, tickMs: 1e9 });
  const first = await start();
  await first.db.putFleet("long", { retain: "1h", maxFuture: 0 });
  for (const [fleet, code] of [
    ["long", "future_time"],
    ["short", "expired_time"],
  ])
    expect(
      await first.db.ingest(
        fleet,
        [-120, 0, 5].map((seconds) => fix("a", seconds, 10)),
      ),
    ).toMatchObject({ accepted: 2, errors: [{ code }] });
  await first.db.close();
  now += 600_000;
  expect(await (await start()).db.listFleets()).toMatchObject([{ fixes: 2 }, { fixes: 0 }]);
});

test("near needs a bound, and a place on the Earth", async () => {
  const { db } = await served();
  for (const [query, message] of [
    [{ near: [0, 0] }, /k, maxDistance/],
    [{ k: 1 }, /need near/],
    [{ near: [30, -97], k: 1 }, /\[lon, lat\]/],
  ])
    await expect(db.query({ type: "positions", ...vans, ...query })).rejects.toThrow(message);
  await expect(db.follow({ ...vans, area: [0, 5, 1, 4] }).next()).rejects.toThrow(/south above north/);
});

test("a slow follower gets one fresh update and no queue, and a large update comes whole", async () => {
  const { db, http } = await served();
  const updates = db.follow({ ...vans, area: [10, 50, 11, 51] }, { every: 10 });
  expect((await updates.next()).value).toEqual({ reset: true, set: [], gone: [] });
  await db.ingest(
    "vans",
    Array.from({ length: 10_000 }, (_, i) => fix(`v${i}`, 0, 10.5)),
  );
  expect((await updates.next()).value.set).toHaveLength(10_000);
  for (let second = 1; second < 20; second++)
    await db.ingest("vans", [fix("v1", second, 10.5), fix("v2", second, second)]);
  expect((await updates.next()).value).toEqual({ reset: false, set: [fix("v1", 19, 10.5)], gone: ["v2"] });
  const followers = async () => /^wakeline_followers (\d+)/m.exec((await http("GET", "/metrics")).body)[1];
  expect(await followers()).toBe("1");
  await updates.return();
  await eventually(async () => expect(await followers()).toBe("0"));
});

test("after a reconnect, follow starts afresh", async () => {
  const server = await serveProcess(["--ephemeral"]);
  const db = await client(server.url);
  await db.ingest("vans", fix("before", 0, 10));
  const { rows } = mirror(db, vans);
  await eventually(() => expect(rows()).toHaveLength(1));
  await server.kill();
  await serveProcess(["--ephemeral"], { port: server.port });
  await db.ingest("vans", fix("after", 0, 10));
  await eventually(() => expect(rows()).toEqual([fix("after", 0, 10)]));
});
