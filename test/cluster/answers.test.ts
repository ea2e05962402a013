// Three nodes are held against a single server that gets the same requests.
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { byObject, clusterOf, comparable, newName, settled, startNode } from "../support/cluster.js";
import {
  allEvents,
  box,
  collection,
  eventually,
  feature,
  fix,
  rawSocket,
  served,
  square,
  T0,
  take,
} from "../support/harness.js";
import { reaches, useBroker } from "../support/kafka.js";
import { lacks } from "../support/needs.js";
import { seeds, World } from "../support/worlds.js";

const token = "secret";
const headers = { authorization: `Bearer ${token}` };

function randomQueries(world, { a, b, layer }, fixes) {
  const episode = () =>
    world.pick([
      { as: "trips", maxGap: "8s" },
      { as: "tripEnds", maxGap: "8s" },
      { as: "stays", minDuration: "5s", radius: world.metresPerStep },
    ]);
  const fleet = () => ({ fleet: world.pick([a, a, b]), ...(world.chance(0.4) && world.filters(fixes)) });
  const source = () =>
    world.pick([
      { ...fleet(), ...world.window() },
      { ...fleet(), as: "positions" },
      { ...fleet(), ...episode() },
      { layer, allVersions: true },
      { geojson: collection(world.fences(3)) },
    ]);
  const maybe = (options, share = 0.4) => world.chance(share) && options;
  const pair = () => ({
    left: source(),
    right: source(),
    ...maybe({ excludeSelf: true }),
    ...maybe({ include: world.some(["props", "geometry"]) }),
  });
  const metres = () => world.random() * 3 * world.metresPerStep;
  const summarize = [
    { fn: "count" },
    { fn: "mean", field: "load" },
    { fn: "any", field: "status" },
    { fn: "max", field: "speed" },
  ];
  const makers = [
    () => ({
      type: world.pick(["enters", "leaves", "crosses", "visits"]),
      fleet: a,
      layer,
      ...world.window(),
      ...maybe({ interpolation: "linear" }),
      ...maybe({ groupBy: world.pick([["id"], ["feature"], ["id", "feature"], ["featureProps.radius", "day"]]) }, 0.6),
      ...maybe({ splitGap: "5s", include: ["distance"], timezone: "-00:01" }),
      ...maybe({ orderBy: "-duration" }),
    }),
    () => ({ type: "visits", fleet: a, layer, groupBy: ["feature"], include: ["featureProps", "geometry"] }),
    () => ({
      ...world.pick([
        { type: "trips", minStop: "4s", stopRadius: metres() },
        { type: "stays", minDuration: "4s", radius: metres(), untilNextFix: true },
      ]),
      ...fleet(),
      ...maybe({ groupBy: world.pick([["id"], ["hour"], ["id", "day"]]), timezone: "-00:01" }, 0.7),
      ...maybe({ orderBy: ["duration"] }),
    }),
    () => ({ type: world.pick(["fixes", "objects", "positions", "trips", "stays"]), ...fleet() }),
    () => ({
      type: "positions",
      ...fleet(),
      near: world.position(),
      ...world.pick([{ k: 1 + world.int(9) }, { maxDistance: metres() }]),
    }),
    () => ({
      type: "knn",
      ...pair(),
      k: 1 + world.int(5),
      ...maybe({ maxTimeApart: world.int(9000) }),
      ...maybe({ maxDistance: metres() }),
      ...maybe({ distinct: true }),
      ...maybe({ both: true }),
    }),
    () => ({
      type: "closestApproach",
      left: { fleet: a },
      right: { fleet: world.pick([a, b]) },
      k: 1 + world.int(3),
      ...world.window(),
      ...maybe({ maxGap: "6s" }),
      ...maybe({ maxDistance: metres() }),
      ...maybe({ top: { h: 1 + world.int(4), by: world.pick(["max", "min", "sum", "avg"]) } }),
    }),
    () => ({
      type: "join",
      ...pair(),
      ...maybe({ space: world.pick(["intersects", "contains", "within", { near: metres() }]) }, 0.8),
      ...maybe({ time: world.pick(["intersects", "during", { near: "3s" }, { nearBefore: "2s" }]) }, 0.6),
      ...maybe({ on: [{ left: "load", right: "load", op: world.pick(["eq", "lt"]) }] }, 0.3),
      ...maybe({ summarize: [summarize[0], ...world.some(summarize.slice(1))] }),
      ...maybe({ keepUnmatched: true }),
    }),
  ];
  return world.times(28, (i) => ({
    ...makers[i % makers.length](),
    ...maybe({ limit: world.int(30) }, 0.1),
    ...maybe({ count: true }, 0.1),
  }));
}

const outcomeOf = (db, query) =>
  db.query(query).then(
    ({ rows, stats: { ms, ...stats } }) => ({ rows: comparable(rows), stats }),
    ({ code }) => ({ code }),
  );

describe.skipIf(lacks("java", "kcat"))("a cluster", () => {
  const kafka = useBroker();
  const nodes = [];
  let [topic, copies] = [];
  beforeAll(async () => {
    [topic, copies] = [await kafka.topic({ partitions: 6 }), newName("copies")];
    const options = { topics: { [topic]: "vans" }, tokens: [token, "read:reader"], kafka: { eventsTopic: copies } };
    const group = newName("g");
    nodes.push(...(await Promise.all([0, 1, 2].map(() => startNode(kafka, group, options)))));
    await settled(nodes, token);
  });
  afterAll(() => Promise.all(nodes.map((node) => node.close())));

  /** Does the same to a single server and to the nodes in turn, and expects the same answer. */
  async function twins() {
    const single = await served();
    let turn = 0;
    const outcome = (promise) => promise.catch(({ code }) => ({ code }));
    const both = async (method, ...args) => {
      const [found, wanted] = await Promise.all(
        [nodes[turn++ % 3].db, single.db].map((db) => outcome(db[method](...args))),
      );
      expect(found, method).toEqual(wanted);
      return found;
    };
    return { single, both };
  }

  test.each(seeds(8))("gives a single server's rows, counts and events (seed %i)", async (seed) => {
    const { single, both } = await twins();
    const world = new World(seed);
    const names = { a: `a${seed}`, b: `b${seed}`, layer: `l${seed}` };
    const fixes = world.tracks(12, 25);
    await both("putFeatures", names.layer, collection(world.fences(5, { versions: 2 })));
    const watch = { fleet: names.a, layer: names.layer, dwell: "4s", interpolation: world.pick(["step", "linear"]) };
    await both("putWatch", names.a, watch);
    for (const batch of world.batches(
      fixes
        .map((one) => [one.t + world.int(3000), one])
        .sort(([a], [b]) => a - b)
        .map(([, one]) => one),
    ))
      await both("ingest", names.a, [...batch, ...world.some(fixes).slice(0, 1), { id: "bad" }]);
    await both("ingest", names.b, world.tracks(5, 20));
    expect(byObject(await allEvents(nodes[seed % 3].db, names.a))).toEqual(
      byObject(await allEvents(single.db, names.a)),
    );
    let answered = 0;
    for (const query of randomQueries(world, names, fixes)) {
      const wanted = await outcomeOf(single.db, query);
      expect(await outcomeOf(world.pick(nodes).db, query), JSON.stringify(query)).toEqual(wanted);
      answered += wanted.rows?.length > 0;
    }
    expect(answered).toBeGreaterThan(8);
  });

  test("writes tables and maps as a single server does", async () => {
    const { single, both } = await twins();
    await both("ingest", "drawn", [
      fix("a", 0, 10.1, 50.1, { props: { tag: "x" } }),
      ...["b", "c", "d", "e"].map((id, i) => fix(id, 0, 10.2 + i, 50.5, i === 2 && { speed: 3 })),
    ]);
    await both("putFeatures", "drawn", square);
    const sides = { left: { fleet: "drawn" }, right: { fleet: "drawn" } };
    const queries = [
      { type: "fixes", fleet: "drawn" },
      { type: "knn", ...sides, k: 2, both: true, include: ["props", "geometry"] },
      { type: "closestApproach", ...sides, k: 1, top: { h: 2, by: "min" } },
      { type: "join", ...sides, space: { near: 10_000 }, excludeSelf: true, keepUnmatched: true },
      { type: "join", ...sides, left: { layer: "drawn" }, space: "contains", summarize: [{ fn: "any", field: "tag" }] },
    ];
    for (const query of queries) {
      for (const format of ["csv", "geojson"]) {
        const text = async ({ url }) => {
          const response = await fetch(`${url}/v1/query?format=${format}`, {
            method: "POST",
            headers,
            body: JSON.stringify(query),
          });
          return (await response.text()).replace(/"ms":[\d.]+/, "");
        };
        expect(await text(nodes[0])).toBe(await text(single));
      }
    }
  });

  test("sends only the items that may reach another node's", async () => {
    const { single, both } = await twins();
    // Who holds which object depends on the order of joining, so each has more fixes than a node would send unsifted.
    await both(
      "ingest",
      "many",
      Array.from({ length: 12 * 2100 }, (_, i) => fix(`m${i % 12}`, i, 10 + i / 1e4)),
    );
    await both(
      "ingest",
      "few",
      Array.from({ length: 12 }, (_, i) => fix(`f${i}`, 600 + i, 10.06)),
    );
    const sides = { left: { fleet: "many" }, right: { fleet: "few" } };
    for (const query of [
      { type: "join", ...sides, space: { near: 500 } },
      { type: "knn", ...sides, k: 2, maxTimeApart: "1m" },
    ]) {
      const {
        rows,
        stats: { plan },
      } = await nodes[0].db.query({ ...query, explain: true });
      expect(rows).toEqual((await single.db.query(query)).rows);
      expect(rows.length).toBeGreaterThan(200);
      const sent = [plan, ...plan.peers].reduce((sum, { itemsSent = 0 }) => sum + itemsSent, 0);
      expect(sent).toBeGreaterThan(0);
      // Some 140 items are within reach, and they go in runs of up to 4 to two other nodes. Unsifted, 50,400 would go.
      expect(sent).toBeLessThan(1000);
    }
  });

  test("keeps layers and watches as a single server does, whichever node is told", async () => {
    const { both } = await twins();
    const corners = Array.from({ length: 90_000 }, (_, i) => [Math.cos(i / 14_324), Math.sin(i / 14_324)]);
    const huge = feature("huge", "Polygon", [[...corners, corners[0]]]);
    await both(
      "putFeatures",
      "zones",
      collection([huge, box("b", 1, 1, 2, 2, { validFrom: T0 }), box("b", 2, 2, 3, 3, { validFrom: T0 + 9000 })]),
    );
    expect(JSON.stringify(await both("getFeatures", "zones")).length).toBeGreaterThan(3e6);
    await both("putFeatures", "zones", box("huge", 0, 0, 1, 1));
    await both("deleteFeature", "zones", "b", { at: T0 + 5000 });
    expect((await both("getFeatures", "zones")).features).toHaveLength(2);
    expect(await both("deleteFeature", "zones", "none")).toEqual({ code: "not_found" });
    await both("putWatch", "w", { fleet: "f", layer: "zones" });
    await both("putWatch", "w", { fleet: "f", layer: "zones" });
    expect(await both("putWatch", "w", { fleet: "f", layer: "other" })).toEqual({ code: "conflict" });
    const { cursor } = await nodes[0].db.getEvents("w");
    await both("putWatch", "w", { fleet: "f", layer: "other", replace: true });
    await expect(nodes[1].db.getEvents("w", { after: cursor })).rejects.toMatchObject({ code: "cursor_expired" });
    await both("deleteWatch", "w");
    await both("deleteLayer", "zones");
    expect(await both("getFeatures", "zones")).toEqual({ code: "not_found" });
    expect(await both("query", { type: "fixes", fleet: "nowhere" })).toEqual({ code: "not_found" });
  });

  test("lets one of three rival watches win, and loses none of their features", async () => {
    const rivals = await Promise.allSettled(
      nodes.map(({ db }, i) => db.putWatch("rival", { fleet: "f", layer: `l${i}` })),
    );
    expect(rivals.map(({ reason }) => reason?.code ?? "won").sort()).toEqual(["conflict", "conflict", "won"]);
    await Promise.all(
      nodes.flatMap(({ db }, i) => [0, 1, 2].map((j) => db.putFeatures("busy", box(`${i}${j}`, 0, 0, 1, 1)))),
    );
    expect((await nodes[0].db.getFeatures("busy")).features).toHaveLength(9);
  });

  test("erases objects and drops fleets, with their events", async () => {
    const { single, both } = await twins();
    const expectSame = async () => {
      for (const { db } of nodes) {
        expect(byObject(await allEvents(db, "gone"))).toEqual(byObject(await allEvents(single.db, "gone")));
        expect(await outcomeOf(db, { type: "fixes", fleet: "gone" })).toEqual(
          await outcomeOf(single.db, { type: "fixes", fleet: "gone" }),
        );
        expect((await db.listFleets()).filter(({ name }) => name === "gone")).toEqual(await single.db.listFleets());
      }
    };
    await both("putFeatures", "gone", square);
    await both("putWatch", "gone", { fleet: "gone", layer: "gone" });
    await both(
      "ingest",
      "gone",
      ["a", "b", "c"].flatMap((id) => [fix(id, 0, 9.5), fix(id, 1, 10.5)]),
    );
    await both("deleteObject", "gone", "a");
    expect(await both("deleteObject", "gone", "a")).toEqual({ code: "not_found" });
    await expectSame();
    await both("ingest", "gone", fix("a", 0, 10.5));
    await both("deleteFleet", "gone");
    await expectSame();
    await both("deleteObject", "gone", "b");
    await both("ingest", "gone", fix("c", 0, 10.5));
    await expectSame();
    expect(await allEvents(nodes[0].db, "gone")).toHaveLength(5);
  });

  test("applies the writes of one socket in order, and gives every node and the users' topic the same cursors", async () => {
    const { db } = nodes[0];
    const unawaited = [db.putFeatures("order", square), db.putWatch("order", { fleet: "order", layer: "order" })];
    for (let i = 0; i < 40; i++)
      unawaited.push(
        db.ingest(
          "order",
          ["a", "b"].map((id) => fix(id, i, 9.5 + (i % 2))),
        ),
      );
    expect((await Promise.all(unawaited)).slice(2).filter(({ late, accepted }) => late > 0 || accepted !== 2)).toEqual(
      [],
    );
    const events = await allEvents(nodes[1].db, "order");
    expect(events).toHaveLength(78);
    expect(await take(nodes[2].db.subscribe("order", { after: events[30].cursor }), 47)).toEqual(events.slice(31));
    const copied = kafka.read(copies).map(({ payload }) => JSON.parse(payload));
    for (const object of ["a", "b"]) {
      const own = events.filter(({ id }) => id === object).map((event) => ({ watch: "order", ...event }));
      expect(copied.filter(({ watch, id }) => watch === "order" && id === object)).toEqual(own);
    }
  });

  test("follows another producer's partitioner, and reports an object that is in two partitions", async () => {
    const ids = Array.from({ length: 20 }, (_, i) => `van-${i}`);
    const produce = (seconds, some) =>
      kafka.kcat(
        ["-P", "-t", topic, "-K", "|"],
        some.map((id) => `${id}|${JSON.stringify(fix(id, seconds, 10))}\n`).join(""),
      );
    produce(0, ids.slice(0, 10));
    await nodes[1].db.ingest(
      "vans",
      ids.map((id) => fix(id, 1, 10)),
    );
    produce(2, ids);
    await reaches(nodes[2].db, 50);
    const places = kafka.read(topic).map(({ key, partition }) => `${key} ${partition}`);
    expect(new Set(places).size).toBe(20);

    const splits = () =>
      nodes.flatMap(({ logger }) => logger.lines).filter(({ message }) => message.includes("two partitions"));
    for (const partition of [0, 1, 2, 3, 4, 5])
      await kafka.send(topic, [{ partition, value: JSON.stringify(fix("stray", partition, 10)) }]);
    await eventually(() => expect(splits().map(({ id }) => id)).toEqual(["stray"]));
  });

  test("shows ownership and lag, warns of short retention, and keeps the nodes' ops to admins", async () => {
    const { partitions } = await clusterOf(nodes[0].url, "reader");
    const own = partitions.filter((row) => row.topic === topic && row.owner === nodes[0].url);
    expect(own).toMatchObject([0, 1].map(() => ({ fleet: "vans", state: "ready", lag: 0 })));
    const metrics = await (await fetch(`${nodes[0].url}/metrics`, { headers })).text();
    expect(metrics).toContain("wakeline_cluster_nodes 3");
    expect(metrics).toContain(`wakeline_cluster_partition_ready{topic="${topic}",partition="${own[0].partition}"} 1`);
    expect(nodes[0].logger.lines.filter(({ message }) => message.includes("keeps less"))).toMatchObject([{ topic }]);
    const { ask } = await rawSocket(nodes[0].url, { headers: { authorization: "Bearer reader" } });
    expect(await ask({ id: 1, op: "node", call: "shards" })).toMatchObject({ error: { code: "forbidden" } });
    expect(await ask({ id: 2, op: "query", query: {}, part: {} })).toMatchObject({ error: { code: "forbidden" } });
    const props = Object.fromEntries(Array.from({ length: 9 }, (_, i) => [`p${i}`, "x".repeat(60_000)]));
    await expect(nodes[0].db.ingest("vans", fix("fat", 0, 10, 50, { props }))).rejects.toThrow("clusterFixBytes");
  });
});
