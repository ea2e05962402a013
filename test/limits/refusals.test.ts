import { cpSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { Agent, request } from "node:http";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { expect, onTestFinished, test, vi } from "vitest";
import { toTaskError } from "../../src/joins/task.js";
import { limits } from "../../src/protocol/limits.js";
import { encodeHeader } from "../../src/storage/files.js";
import { refusalOf } from "../support/awkward.js";
import { contentsOf } from "../support/contents.js";
import { FakeDisk } from "../support/fake-disk.js";
import { allEvents, collection, embedded, fix, served, square, T0, temporaryDirectory } from "../support/harness.js";
import { seeds, World } from "../support/worlds.js";

/** Writes that depend on each other: fences that change under fixes, beneath watches of every sort. */
function scriptOf(world) {
  const fixes = world.tracks(12, 40).sort((a, b) => a.t - b.t);
  const ids = [...new Set(fixes.map(({ id }) => id))];
  const watches = [{}, { interpolation: "linear", dwell: 2000 }, { margin: 100 }, { ids: world.some(ids) }];
  const steps = [];
  for (let at = 0; at < fixes.length; at += 12) {
    const [batch, id] = [fixes.slice(at, at + 12), `f${world.int(6)}`];
    const fence = world.fence(id, { properties: world.chance(0.4) ? { validFrom: world.time() } : {} });
    const [atMs, victim] = [world.chance(0.5) ? world.time() : undefined, world.pick(ids)];
    steps.push((db) => db.ingest("fleet", batch));
    if (world.chance(0.6)) steps.push((db) => db.putFeatures("layer", fence));
    if (world.chance(0.3)) steps.push((db) => db.deleteFeature("layer", id, { at: atMs }));
    if (world.chance(0.05)) steps.push((db) => db.deleteObject("fleet", victim));
  }
  const fences = collection(world.fences(6));
  const setUp = async (db) => {
    await db.putFeatures("layer", fences);
    for (const [i, more] of watches.entries()) await db.putWatch(`w${i}`, { fleet: "fleet", layer: "layer", ...more });
  };
  return { setUp, steps };
}

test.each(seeds(12))("writes that are refused halfway, or by the disk, leave no trace (seed %i)", async (seed) => {
  const [world, disk] = [new World(seed), new FakeDisk()];
  const { setUp, steps } = scriptOf(world);
  const internals = { tickMs: 1e9, now: () => T0 + 200_000 };
  const [troubled, calm] = [await embedded({}, { ...internals, disk }), await embedded({}, internals)];
  for (const { db } of [troubled, calm]) await setUp(db);
  const { memory, journal } = troubled.engine;
  const [allowanceFor, append] = [memory.allowanceFor.bind(memory), journal.append.bind(journal)];
  memory.allowanceFor = (...args) => ({
    ...allowanceFor(...args),
    ...(world.chance(0.3) && { eventsPerWrite: world.int(12) }),
    ...(world.chance(0.3) && { bytes: world.int(30_000) }),
  });
  journal.append = (...args) => {
    disk.freeBytes = world.chance(0.15) && !args[1] ? 0 : Infinity;
    return append(...args);
  };
  const codes = new Set();
  for (let at = 0; at < steps.length; at += 6) {
    // Sent together, so that they are staged on top of each other.
    const together = steps.slice(at, at + 6);
    const refusals = await Promise.all(together.map((step) => refusalOf(step(troubled.db))));
    for (const [i, refusal] of refusals.entries()) {
      codes.add(refusal?.code);
      if (!refusal || refusal.code === "not_found")
        expect((await refusalOf(together[i](calm.db)))?.code).toBe(refusal?.code);
    }
  }
  disk.freeBytes = Infinity;
  expect([...codes]).toEqual(expect.arrayContaining([undefined, "too_large"]));
  expect(await contentsOf(troubled)).toEqual(await contentsOf(calm));
  const visits = { type: "visits", fleet: "fleet", layer: "layer" };
  expect((await troubled.db.query(visits)).rows).toEqual((await calm.db.query(visits)).rows);
  const replayed = await embedded({}, { ...internals, disk: disk.afterPowerCut(world) });
  expect(await contentsOf(replayed)).toEqual(await contentsOf(calm));
  expect(await allEvents(replayed.db, "w1")).toEqual(await allEvents(troubled.db, "w1"));
});

function withLimit(name, value) {
  const before = limits[name];
  limits[name] = value;
  onTestFinished(() => void Object.assign(limits, { [name]: before }));
}

test("a replay does not depend on the limits of the release that reads it", async () => {
  const [data, copy] = [temporaryDirectory(), temporaryDirectory()];
  const { db } = await served({ engine: { data } });
  withLimit("fleets", 2);
  for (const fleet of ["a", "b", "c"]) await refusalOf(db.ingest(fleet, fix("van", 0, 10)));
  for (const fleets of [1, 10]) {
    limits.fleets = fleets;
    cpSync(data, join(copy, `${fleets}`), { recursive: true });
    const reopened = await served({ engine: { data: join(copy, `${fleets}`) } });
    expect((await reopened.db.listFleets()).map(({ name }) => name)).toEqual(["a", "b"]);
  }
});

test("a log of format 1 is replayed under the limits of its own release", async () => {
  const data = temporaryDirectory();
  const { db } = await embedded({ data });
  for (const fleet of ["a", "b"]) await db.ingest(fleet, fix("van", 0, 10));
  // Its commands are the same in both formats.
  const old = temporaryDirectory();
  const name = readdirSync(data).find((file) => file.startsWith("log"));
  writeFileSync(
    join(old, name),
    Buffer.concat([encodeHeader("log", 1, 0, 1), readFileSync(join(data, name)).subarray(36)]),
  );
  withLimit("fleets", 1);
  expect(await (await embedded({ data: old })).db.listFleets()).toHaveLength(2);
});

test("more events than eventsPerWrite are refused by that name", async () => {
  const { db } = await served();
  await db.putFeatures("zones", square);
  await db.putWatch("w", { fleet: "vans", layer: "zones" });
  withLimit("eventsPerWrite", 2);
  await expect(
    db.ingest(
      "vans",
      ["a", "b", "c"].map((id) => fix(id, 0, 10.5)),
    ),
  ).rejects.toMatchObject({
    code: "too_large",
    details: { limit: "eventsPerWrite" },
  });
});

test("a write does not look at the fleets that it does not touch", async () => {
  const { db, engine } = await embedded({ data: temporaryDirectory() }, { tickMs: 1e9 });
  await Promise.all(Array.from({ length: 300 }, (_, i) => db.ingest(`fleet${i}`, fix("van", 0, 10))));
  await engine.snapshot();
  await engine.compact();
  const bystander = engine.state.fleet("fleet1");
  const { slices } = bystander;
  const looks = [vi.spyOn(bystander, "bytes", "get"), vi.fn(() => slices)];
  Object.defineProperty(bystander, "slices", { get: looks[1] });
  await db.ingest("fleet0", fix("van", 1, 10));
  expect(looks.map(({ mock }) => mock.calls.length)).toEqual([0, 0]);
  expect(readdirSync(engine.settings.data).length).toBeLessThan(10);
});

test.each([
  ["a body that is too large once unpacked", "/v1/layers/zones/features", () => Buffer.alloc(2 ** 26, " "), 16, 413],
  ["a body that is refused at its start", "/v1/fleets/vans/fixes", () => Buffer.alloc(2 ** 26, 0), 64, 400],
])("after %s, the connection takes the next write", async (_name, path, part, parts, status) => {
  const { url } = await served();
  const agent = new Agent({ keepAlive: true, maxSockets: 1 });
  onTestFinished(() => agent.destroy());
  const post = (to, body) =>
    new Promise((resolve, reject) => {
      const sent = request(url + to, { method: "POST", agent }, (response) =>
        response.resume().on("end", () => resolve(response.statusCode)),
      );
      sent.on("error", reject).end(body);
    });
  expect(await post(path, Buffer.concat(new Array(parts).fill(gzipSync(part()))))).toBe(status);
  expect(await post("/v1/fleets/vans/fixes", JSON.stringify(fix("a", 0, 10)))).toBe(200);
});

test("a body that begins with megabytes of blanks is read", async () => {
  const { http } = await served();
  const answer = await http("POST", "/v1/layers/zones/features", " ".repeat(3e6) + JSON.stringify(square));
  expect(answer.body).toMatchObject({ stored: 1 });
});

test("a worker tells a lack of memory from a fault of its own", () => {
  const codeOf = (work) => {
    try {
      work();
    } catch (error) {
      return toTaskError(error).code;
    }
  };
  const faults = [() => new Uint8Array(-1), () => new Array(1.5)];
  const lacks = [() => new Float64Array(2 ** 50), () => new ArrayBuffer(2 ** 50), () => "x".repeat(2 ** 31)];
  expect([faults.map(codeOf), lacks.map(codeOf)]).toEqual([faults.map(() => "internal"), lacks.map(() => "too_large")]);
});
