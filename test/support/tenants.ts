// A database with two tenants. Every name, id and prop of the one that must stay unseen has "hidden" in it.
import { expect } from "vitest";
import { operationRules } from "../../src/protocol/access.js";
import { querySchemas } from "../../src/protocol/queries.js";
import { box, client, eventually, fix, rawSocket, square, take } from "./harness.js";
import { mirror } from "./mirror.js";
import { tokenFor } from "./tokens.js";

const track = (id, props, lat = 50.5) => [9.5, 10.5, 10.5, 11.5].map((lon, i) => fix(id, i * 60, lon, lat, { props }));

export async function addOwn(db) {
  await db.putFeatures("zones", square);
  await db.putWatch("w", { fleet: "vans", layer: "zones", include: ["props"] });
  await db.ingest("vans", [...track("own-1", { load: 1 }), ...track("own-2", { load: 2 }, 50.6)]);
}

export async function addHidden(db) {
  await db.putFeatures("zones-hidden", box("hidden", 10, 50, 11, 51));
  await db.putWatch("hidden", { fleet: "vans", layer: "zones" });
  await db.putWatch("w-of-hidden-layer", { fleet: "vans", layer: "zones-hidden" });
  await db.putWatch("w-of-hidden-fleet", { fleet: "vans-hidden", layer: "zones" });
  await db.ingest("vans", [...track("hidden-1", { hidden: 1 }), fix("hidden-2", -1000, 10.5, 50.5, { speed: 3 })]);
  await db.ingest("vans-hidden", track("own-1", { hidden: 1 }));
}

const [vans, zones, now] = [{ fleet: "vans" }, { layer: "zones" }, { fleet: "vans", as: "positions" }];
const queries = {
  ...Object.fromEntries(["enters", "leaves", "crosses"].map((type) => [type, [{ ...vans, ...zones }]])),
  visits: [
    { ...vans, ...zones, groupBy: ["feature"] },
    { ...vans, where: { load: 1 } },
  ],
  fixes: [vans, { ...vans, count: true }, { ...vans, ids: ["own-1", "hidden-1"] }],
  objects: [vans],
  positions: [vans, { ...vans, near: [11.5, 50.5], k: 2 }],
  trips: [vans],
  stays: [{ ...vans, minDuration: "30s" }],
  knn: [{ left: now, right: now, k: 1, excludeSelf: true, include: ["props"] }],
  closestApproach: [{ left: vans, right: vans, k: 5 }],
  join: [
    { left: zones, right: vans, space: "contains", summarize: [{ fn: "count" }] },
    { left: vans, right: zones, space: "within", include: ["props"] },
  ],
};

/** Checks that a narrow token sees of the database at `url` just what `alone` shows, which has only what is allowed. */
export async function expectOnlyOwn(url, alone, ids) {
  const token = await tokenFor({
    role: "admin",
    fleets: ["vans", "van"],
    layers: ["zones", "zone"],
    watches: ["w*"],
    ids,
  });
  const [db, headers] = [await client(url, { token }), { authorization: `Bearer ${token}` }];
  const csvOf = async (at, query, more) =>
    (await fetch(`${at}/v1/query?format=csv`, { method: "POST", body: JSON.stringify(query), ...more })).text();

  expect(Object.keys(queries).sort()).toEqual(Object.keys(querySchemas).sort());
  for (const query of Object.entries(queries).flatMap(([type, all]) =>
    all.map((one) => ({ type, ...one, explain: true })),
  )) {
    const [found, expected] = [await db.query(query), await alone.db.query(query)];
    expect(expected.stats.rows).toBeGreaterThan(0);
    expect([found.rows, found.stats.rows]).toEqual([expected.rows, expected.stats.rows]);
    expect(Object.keys(found.stats.plan).filter((key) => key !== "strategy")).toEqual([]);
    expect(await csvOf(url, query, { headers })).toBe(await csvOf(alone.url, query));
    for (const name of ["vans", "zones"].filter((one) => JSON.stringify(query).includes(`"${one}"`)))
      await expect(
        db.query(JSON.parse(JSON.stringify(query).replace(`"${name}"`, `"${name}-hidden"`))),
      ).rejects.toMatchObject({ code: "forbidden" });
  }
  for (const list of ["listFleets", "listLayers", "listWatches"])
    expect(await db[list]()).toEqual(await alone.db[list]());
  const plain = (events) => events.map(({ cursor, ...event }) => JSON.stringify(event)).sort();
  const expected = plain((await alone.db.getEvents("w")).events);
  expect(plain((await db.getEvents("w", { limit: 4 })).events)).toEqual(expected);
  expect(plain(await take(db.subscribe("w", { after: "start" }), 4))).toEqual(expected);
  const [followed, { rows }] = [mirror(db, vans), await alone.db.query({ type: "positions", ...vans })];
  await eventually(() => expect(followed.rows()).toEqual(rows));

  for (const mistake of [
    () => db.query({ type: "fixes", fleet: "van" }),
    () => db.getFeatures("zone"),
    () => db.getEvents("w-of-hide"),
    () => db.subscribe("w-of-hide").ready,
    () => db.query({ type: "join", left: vans, right: vans, on: [{ left: "hide", right: "load" }] }),
  ])
    await expect(mistake()).rejects.toMatchObject({
      message: expect.toSatisfy((text) => /no (\w+|item .*) "[\w-]+"$/.test(text)),
    });

  const { ask } = await rawSocket(url, { headers });
  const forbidden = Object.entries(outOfScope).flatMap(([op, all]) => all.map((args) => ({ op, ...args })));
  for (const [id, frame] of forbidden.entries())
    expect(await ask({ id, ...frame }), JSON.stringify(frame)).toMatchObject({ error: { code: "forbidden" } });
  expect(Object.keys(outOfScope)).toEqual(expect.arrayContaining(Object.keys(operationRules)));
}

const [otherFleet, otherLayer] = [{ fleet: "vans-hidden" }, { layer: "zones-hidden" }];
const otherWatches = ["hidden", "w-of-hidden-layer", "w-of-hidden-fleet"];
const ofObject = (more) => [
  { ...otherFleet, object: "own-1", ...more },
  { ...vans, object: "hidden-1", ...more },
  { ...vans, object: "nobody", ...more },
];

/** For each op, the requests that such a token must be refused. Lists refuse nothing, and are compared above. */
const outOfScope = {
  ingest: [
    { ...otherFleet, fixes: [] },
    { ...vans, fixes: [fix("own-1", 999, 1), fix("hidden-1", 999, 1)] },
  ],
  putFleet: [otherFleet, vans],
  setProps: ofObject({ props: {} }),
  listFleets: [],
  deleteFleet: [otherFleet, vans],
  deleteObject: ofObject(),
  deleteFixes: ofObject({ from: 0 }),
  putFeatures: [{ ...otherLayer, features: square }],
  getFeatures: [otherLayer],
  deleteFeature: [{ ...otherLayer, feature: "hidden" }],
  listLayers: [],
  deleteLayer: [otherLayer],
  putWatch: [{ name: "w2", watch: { ...vans, ...zones } }],
  updateWatch: [{ name: "w", watch: {} }],
  getEvents: otherWatches.map((watch) => ({ watch })),
  listWatches: [],
  deleteWatch: [{ name: "w" }],
  putSink: [{ name: "s", sink: { watch: "w", url: "http://hooks.invalid/" } }],
  listSinks: [{}],
  deleteSink: [{ name: "s" }],
  promote: [{}],
  getCluster: [{}],
  subscribe: otherWatches.map((watch) => ({ watch })),
  follow: [{ query: otherFleet }, { query: vans, part: {} }],
  query: [{ query: { type: "fixes", ...vans }, part: {} }],
  node: [{ call: "sizes" }],
};
