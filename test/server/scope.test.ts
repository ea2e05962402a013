import { expect, test } from "vitest";
import { routes } from "../../src/server/routes.js";
import { faultyLink } from "../support/faulty-link.js";
import { allEvents, client, eventually, fix, rawSocket, served, square } from "../support/harness.js";
import { mirror } from "../support/mirror.js";
import { addHidden, addOwn, expectOnlyOwn } from "../support/tenants.js";
import { SECRET, tokenFor } from "../support/tokens.js";

async function twoTenants() {
  const server = await served({ tokens: ["admin"], jwt: { secret: SECRET } });
  await addOwn(server.db);
  await addHidden(server.db);
  return { ...server, as: async (claim) => client(server.url, { token: await tokenFor(claim) }) };
}

test.each([[["own-1", "own-2", "own-3"]], [["own-*"]]])(
  "a token for the ids %j sees a database that has nothing else",
  async (ids) => {
    const [{ url, db }, alone] = [await twoTenants(), await served()];
    await addOwn(alone.db);
    const before = await db.listFleets();
    await expectOnlyOwn(url, alone, ids);
    expect(await db.listFleets()).toEqual(before);
  },
);

test("an error in orderBy names no field of others", async () => {
  const db = await (await twoTenants()).as({ role: "read", fleets: ["vans"], ids: ["own-*"] });
  for (const orderBy of ["zzz", "hiden"])
    await expect(db.query({ type: "fixes", fleet: "vans", orderBy })).rejects.toThrow(/which these rows lack$/);
});

test("the cursor of a quiet object moves on, so that it outlasts the events of others", async () => {
  const { url, db, engine } = await twoTenants();
  const token = await tokenFor({ role: "read", fleets: ["vans"], layers: ["zones"], watches: ["w"], ids: ["quiet"] });
  const [link, raw] = [await faultyLink(url), await rawSocket(url, { headers: { authorization: `Bearer ${token}` } })];
  const events = (await client(link.url, { token })).subscribe("w");
  await events.ready;
  await raw.ask({ id: 1, op: "subscribe", watch: "w" });
  const first = events.next();
  await db.ingest("vans", fix("busy", 0, 10.5));
  const { cursor } = (await allEvents(db, "w")).at(-1);
  expect(await raw.frameWhere((frame) => frame.events)).toEqual({ id: 1, events: [], cursor });
  await db.ingest("vans", fix("busy", 1, 9.5));
  await raw.frameWhere((frame) => frame.cursor && frame.cursor !== cursor);
  engine.state.watches.expireEvents("w", engine.state.watches.get("w").log.positionOf(cursor));
  link.cut();
  await db.ingest("vans", fix("quiet", 0, 10.5));
  expect((await first).value).toMatchObject({ type: "enter", id: "quiet" });
});

test("every route refuses another's names, or shows nothing of them", async () => {
  const { http } = await twoTenants();
  const headers = {
    authorization: `Bearer ${await tokenFor({ role: "admin", fleets: ["vans"], layers: ["zones"], watches: ["w"] })}`,
  };
  const names = {
    fleet: "vans-hidden",
    layer: "zones-hidden",
    watch: "hidden",
    name: "hidden",
    object: "own-1",
    feature: "hidden",
  };
  const bodies = [
    [/fixes$/, [fix("a", 0, 1)]],
    [/owntracks$/, { _type: "location", tid: "a", tst: 1e9, lon: 1, lat: 1 }],
    [/osmand$/, "id=a&lon=1&lat=1"],
    [/objects/, { props: {} }],
    [/features$/, square],
    [/watches/, { fleet: "vans", layer: "zones" }],
    [/sinks/, { watch: "w", url: "http://hooks.invalid/" }],
    [/query/, { type: "fixes", fleet: "vans-hidden" }],
    [/./, {}],
  ];
  const open = [];
  for (const { method, path } of routes) {
    const filled =
      path.replace(/\{(\w+)\}/g, (_, key) => names[key]) +
      (path.endsWith("osmand") ? "?id=a&lon=1&lat=1" : path.endsWith("{object}/fixes") ? "?from=0" : "") +
      (method === "GET" && path === "/v1/query"
        ? `?q=${encodeURIComponent('{"type":"fixes","fleet":"vans-hidden"}')}`
        : "");
    const { status, bytes } = await http(
      method,
      filled,
      /^P/.test(method) ? bodies.find(([of]) => of.test(path))[1] : undefined,
      headers,
    );
    if (status !== 403) open.push([path, status, bytes.includes("hidden")]);
  }
  expect(open).toEqual(
    ["/v1/fleets", "/v1/layers", "/v1/watches", "/openapi.json", "/v1/console"].map((path) => [path, 200, false]),
  );
});

test("a tenant's admin makes its own watches, and takes over no other", async () => {
  const db = await (await twoTenants()).as({ role: "admin", fleets: ["vans"], layers: ["zones"], watches: ["w*"] });
  const own = { fleet: "vans", layer: "zones" };
  await db.putWatch("w2", own);
  for (const call of [
    () => db.putWatch("x", own),
    () => db.putWatch("w3", { ...own, layer: "zones-hidden" }),
    () => db.putWatch("w3", { fleet: "vans", near: { distance: 1, fleet: "vans-hidden" } }),
    () => db.putWatch("w-of-hidden-fleet", { ...own, replace: true }),
    () => db.updateWatch("w-of-hidden-layer", { margin: 1 }),
    () => db.deleteWatch("w-of-hidden-layer"),
  ])
    await expect(call()).rejects.toMatchObject({ code: "forbidden" });
  expect((await db.listWatches()).map(({ name }) => name)).toEqual(["w", "w2"]);
});

test("a list that is missing beside another allows nothing, and a token without lists all", async () => {
  const { as, http } = await twoTenants();
  const [narrow, wide] = [await as({ role: "read", ids: ["own-1"] }), await tokenFor({ role: "read" })];
  expect(await Promise.all([narrow.listFleets(), narrow.listLayers(), narrow.listWatches()])).toEqual([[], [], []]);
  expect((await http("GET", "/metrics", undefined, { authorization: `Bearer ${wide}` })).status).toBe(200);
});

test("others show neither as the other of a pair, nor in a watch's ids, nor when they come later", async () => {
  const { db, as } = await twoTenants();
  const narrow = await as({ role: "admin", fleets: ["vans"], watches: ["pairs"], ids: ["own-*"] });
  const followed = mirror(narrow, { fleet: "vans", area: [19, 49, 21, 51] });
  await db.putWatch("pairs", { fleet: "vans", near: { distance: 10 }, ids: ["own-3", "z-hidden"] });
  // So many that the events of the pair lie in a sealed chunk.
  await narrow.ingest("vans", [fix("own-3", 9000, 20), fix("own-4", 9000, 20)]);
  await db.ingest(
    "vans",
    Array.from({ length: 17_000 }, (_, i) => fix("z-hidden", 9000 + i / 100, i % 2 ? 30 : 20)),
  );
  await expect(
    narrow.ingest(
      "vans",
      Array.from({ length: 40 }, (_, i) => fix(i ? "own-3" : "z-hidden", i, 1)),
    ),
  ).rejects.toMatchObject({ code: "forbidden" });
  expect((await narrow.getEvents("pairs")).events).toMatchObject([{ id: "own-3", other: "own-4" }]);
  expect(await narrow.listWatches()).toMatchObject([{ ids: ["own-3"], kept: 1 }]);
  await eventually(() => expect(followed.rows().map(({ id }) => id)).toEqual(["own-3", "own-4"]));
});
