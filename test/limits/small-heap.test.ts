// Servers in processes of their own, with so little memory that a fault in counting it would kill them.
import { readFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { circlesAtOnePlace, refusalOf, smallHeap, uuidOf, vansThere } from "../support/awkward.js";
import { client, collection, feature, fix, rawSocket, serveProcess, temporaryDirectory } from "../support/harness.js";
import { seeds, World } from "../support/worlds.js";

async function smallServer(heapMiB, maxMemory) {
  const flags = ["--data", temporaryDirectory(), "--max-memory", maxMemory];
  const start = async () => {
    const process = await serveProcess(flags, smallHeap(heapMiB));
    return Object.assign(process, { db: await client(process.url) });
  };
  const sizes = ({ db }) => Promise.all([db.listFleets(), db.listLayers(), db.listWatches()]);
  const first = await start();
  /** Kills the server, and opens its directory from the log and then from a snapshot. */
  first.expectToReopen = async () => {
    const before = await sizes(first);
    await first.kill();
    for (let round = 0; round < 2; round++) {
      const again = await start();
      expect(await sizes(again)).toEqual(before);
      expect([await again.kill("SIGTERM"), again.stderr]).toEqual([0, expect.not.stringContaining('"error"')]);
    }
  };
  return first;
}

/** Writes until a write is refused, and gives the refusal. */
async function fillUp(write) {
  for (let round = 0; round < 2000; round++) {
    const refusal = await refusalOf(write(round));
    if (refusal) return refusal;
  }
  return expect.fail("nothing was refused");
}

test("a small write with millions of events is refused and leaves no trace, while its parts fit until memory is full", async () => {
  const server = await smallServer(256, "64MB");
  const { db } = server;
  await db.putFeatures("zones", circlesAtOnePlace(10_000));
  await db.putWatch("w", { fleet: "vans", layer: "zones" });
  await expect(db.ingest("vans", vansThere(0, 500))).rejects.toMatchObject({
    code: "too_large",
    message: expect.stringContaining("--max-memory"),
    details: { limit: "maxMemory" },
  });
  expect([await db.listFleets(), (await db.listWatches())[0].kept]).toEqual([[], 0]);
  expect(await fillUp((round) => db.ingest("vans", vansThere(5 * round, 5)))).toMatchObject({ code: "memory_full" });
  const [{ objects }] = await db.listFleets();
  expect([objects > 20, (await db.listWatches())[0].kept]).toEqual([true, objects * 10_000]);
  await server.expectToReopen();
});

test("prop names that never repeat are counted", async () => {
  const server = await smallServer(128, "128MB");
  const scan = (at) =>
    Object.fromEntries(Array.from({ length: 20 }, (_, i) => [`wifi.${uuidOf(at * 20 + i)}`, -40 - i]));
  const scans = (first) =>
    Array.from({ length: 500 }, (_, i) => fix("phone", first + i, 10, 50, { props: scan(first + i) }));
  expect(await fillUp((round) => server.db.ingest("phones", scans(round * 500)))).toMatchObject({
    code: "memory_full",
    message: expect.stringContaining("--max-old-space-size"),
  });
  expect((await server.db.query({ type: "fixes", fleet: "phones", limit: 1 })).rows).toEqual(scans(0).slice(0, 1));
  await server.expectToReopen();
});

test("ids are counted against the heap, however high --max-memory is", async () => {
  const server = await smallServer(256, "4GB");
  const objects = (first) => Array.from({ length: 20_000 }, (_, i) => fix(uuidOf(first + i), 0, 10));
  expect(await fillUp((round) => server.db.ingest("things", objects(round * 20_000)))).toMatchObject({
    code: "memory_full",
    details: { limit: "heap" },
  });
  const { stats } = await server.db.query({ type: "objects", fleet: "things", count: true });
  expect(stats.rows).toBeGreaterThan(500_000);
  await server.expectToReopen();
});

test("a layer that was filled a little at a time opens again", async () => {
  const server = await smallServer(128, "1GB");
  const points = (first) =>
    collection(Array.from({ length: 2000 }, (_, i) => feature(first + i, "Point", [(first + i) / 1e4, 50])));
  expect(await fillUp((round) => server.db.putFeatures("shops", points(round * 2000)))).toMatchObject({
    code: "memory_full",
  });
  await server.expectToReopen();
});

/** Each makes one request that is small on the wire, or awkward in some other way, and gives its error code if any. */
function awkwardWrites(world, { url, db }, socket) {
  let serial = 0;
  const size = (most) => Math.ceil(most ** (0.5 + world.random() / 2));
  const [fleet, layer] = [() => `fleet${world.int(3)}`, () => `layer${world.int(2)}`];
  const write = (count, make) =>
    db.ingest(
      fleet(),
      world.times(count, () => make(serial++)),
    );
  const post = async (path, text) => {
    const answer = await (await fetch(url + path, { method: "POST", body: gzipSync(text, { level: 1 }) })).json();
    if (answer.error) throw answer.error;
  };
  const [fixes, features] = [() => `/v1/fleets/${fleet()}/fixes`, () => `/v1/layers/${layer()}/features`];
  const zigzag = (count) => world.times(count, (i) => [10 + i / count, 50 + (i % 2)]);
  return [
    () => write(size(40_000), (i) => fix(uuidOf(i).repeat(1 + world.int(7)), 0, 10.5)),
    () => write(size(2000), (i) => fix(`van${i % 300}`, i, world.pick([9, 10.5, 12]))),
    () =>
      write(size(2000), (i) =>
        fix("phone", i, 10, 50, { props: Object.fromEntries(world.times(50, (j) => [`${i}/${j}`, j])) }),
      ),
    () => write(size(300), (i) => fix("logger", i, 10, 50, { props: { note: `${i}`.padEnd(60_000, "é字") } })),
    () => db.ingest(`own${serial++}`, fix("a", 0, 10)),
    () => db.putFeatures(layer(), circlesAtOnePlace(size(5000), `c${serial++}-`)),
    () => db.putFeatures(layer(), feature(serial++, "LineString", zigzag(1 + size(100_000)))),
    () => db.putFeatures(layer(), feature(serial++, "MultiPoint", zigzag(size(300_000)))),
    () =>
      db.putWatch(`w${serial++}`, { fleet: fleet(), layer: layer(), interpolation: world.pick(["step", "linear"]) }),
    () => db.putWatch(`w${serial++}`, { fleet: fleet(), layer: layer(), ids: world.times(size(200_000), uuidOf) }),
    () => post(fixes(), `{"fixes":0,"a":[${"{},".repeat(size(8e6))}0]}`),
    () => post(features(), `[${"[],".repeat(size(8e6))}0]`),
    () => post(fixes(), `id,t,lon,lat\n${"a,1,1,1\n".repeat(size(2e6))}`),
    () => post(fixes(), `id,t,lon,lat\na,1,1,1${",".repeat(size(1e7))}\n`),
    () => post(features(), `lon,lat\n${"1,1\n".repeat(size(1e6))}`),
    () => post(features(), `<kml>${"<a/>".repeat(size(2e6))}</kml>`),
    async () => {
      const id = serial++;
      socket.socket.send(`{"op":"ingest","fleet":"f","fixes":[${"[],".repeat(size(6e6))}0],"id":${id}}`);
      throw (await socket.frameWhere((frame) => frame.id === id)).error;
    },
    () => db.deleteFleet(fleet()),
    () => db.deleteLayer(layer()),
  ];
}

test.each(seeds(2))(
  "mixed awkward writes each get an answer, within the stated memory (seed %i)",
  async (seed) => {
    const [heapMiB, maxMemoryMiB] = [128, 64];
    const [world, server] = [new World(seed), await smallServer(heapMiB, `${maxMemoryMiB}MB`)];
    const writes = awkwardWrites(world, server, await rawSocket(server.url));
    const codes = new Set();
    for (let round = 0; round < 20; round++) {
      const answers = await Promise.race([
        Promise.all(world.times(4, () => refusalOf(world.pick(writes)()))),
        server.exited.then(() => expect.fail(server.stderr)),
      ]);
      for (const refusal of answers) codes.add(refusal?.code ?? "ok");
    }
    expect(["ok", "too_large", "memory_full", "busy", "bad_request", "not_found"]).toEqual(
      expect.arrayContaining([...codes]),
    );
    expect([...codes]).toEqual(expect.arrayContaining(["ok", "too_large"]));
    if (process.platform === "linux") {
      const peakMiB = Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${server.child.pid}/status`, "utf8"))[1]) / 1024;
      // The bound that docs/operations.md states, less the bodies under way, which are small here.
      expect(peakMiB).toBeLessThan(1.5 * maxMemoryMiB + 2 * heapMiB + 256);
    }
    await server.expectToReopen();
  },
  240_000,
);
