import { expect, test } from "vitest";
import { EmbeddedDatabase } from "../../src/engine/embedded.js";
import { Engine } from "../../src/engine/engine.js";
import { contentsOf } from "../support/contents.js";
import { FakeDisk } from "../support/fake-disk.js";
import { collection, embedded, eventually, fix, recordingLogger, square, T0 } from "../support/harness.js";
import { seeds, World } from "../support/worlds.js";

const quiet = () => ({ logger: recordingLogger(), onFatal() {}, tickMs: 1e9, now: () => T0 + 100_000 });

async function openOn(disk) {
  const engine = await Engine.open({}, { ...quiet(), disk });
  return { engine, db: new EmbeddedDatabase(engine) };
}

/** Each step is one write, or a snapshot that runs beside the writes after it. */
function scriptOf(seed) {
  const world = new World(seed);
  const batches = world.batches(world.tracks(5, 12).sort((a, b) => a.t - b.t)).slice(0, 5);
  const [features, moved] = [
    collection(world.fences(3)),
    world.fence("f0", { properties: { validFrom: T0 + 30_000 } }),
  ];
  const ingests = batches.map(
    (batch) =>
      ({ db }) =>
        db.ingest("fleet", batch),
  );
  const snapshot = ({ engine }) => void engine.snapshot();
  return [
    ({ db }) => db.putFeatures("layer", features),
    ({ db }) => db.putWatch("watch", { fleet: "fleet", layer: "layer", dwell: 1000, interpolation: "linear" }),
    ...ingests.slice(0, 2),
    snapshot,
    ({ db }) => db.putFeatures("layer", moved),
    ingests[2],
    ({ engine }) => engine.snapshot(),
    snapshot,
    ({ db }) => db.deleteFeature("layer", "f1"),
    ...ingests.slice(3),
    ({ db }) => db.ingest("other", fix("a", 0, 1)),
    ({ db }) => db.deleteFleet("other"),
  ];
}

/** Runs a script until the power fails, and says how many of its steps were acknowledged. */
async function runOn(disk, script) {
  let acknowledged = 0;
  const open = await openOn(disk).catch(() => undefined);
  try {
    for (const step of open ? script : []) {
      await step(open);
      acknowledged++;
    }
  } catch (error) {
    if (!disk.isDead) throw error;
  }
  await open?.engine.close();
  return acknowledged;
}

/** Cuts the power at every operation in turn, and lists the cuts after which something was lost. */
async function losses(seed, prepare = () => {}) {
  const [script, world, undisturbed] = [scriptOf(seed), new World(seed), await openOn(undefined)];
  const states = [await contentsOf(undisturbed)];
  for (const step of script) states.push(await Promise.resolve(step(undisturbed)).then(() => contentsOf(undisturbed)));
  await undisturbed.engine.close();

  const lost = [];
  for (let cutAt = 0, isPastTheEnd = false; !isPastTheEnd; cutAt++) {
    const disk = Object.assign(new FakeDisk(), { cutAt });
    prepare(disk);
    const acknowledged = await runOn(disk, script);
    isPastTheEnd = !disk.isDead;
    // The power fails again during the recovery.
    const recovering = Object.assign(disk.afterPowerCut(world), { cutAt: world.int(60) });
    await runOn(recovering, []);
    const recovered = await openOn(recovering.afterPowerCut(world)).catch(() => undefined);
    // The write that was under way may have made it, whole.
    if (!recovered || !states.slice(acknowledged, acknowledged + 2).includes(await contentsOf(recovered)))
      lost.push(cutAt);
    await recovered?.engine.close();
    if (isPastTheEnd) expect(cutAt).toBeGreaterThan(80);
    if (lost.length > 0) break;
  }
  return lost;
}

test.each(seeds(2))("nothing acknowledged is lost, wherever the power fails (seed %i)", async (seed) => {
  expect(await losses(seed)).toEqual([]);
});

test("without the syncs, the same simulation does lose data", async () => {
  expect(await losses(1, (disk) => Object.assign(disk, { ignoresSyncs: true }))).not.toEqual([]);
});

test("nothing is acknowledged, shown or published before it is synced, and writes share a sync", async () => {
  const disk = new FakeDisk();
  const { db } = await embedded({}, { ...quiet(), disk });
  await db.putFeatures("layer", square);
  await db.putWatch("watch", { fleet: "fleet", layer: "layer" });
  await db.ingest("fleet", []);
  let [syncs, answered, release] = [0, 0, undefined];
  const held = new Promise((resolve) => {
    release = resolve;
  });
  disk.beforeSync = () => ++syncs && held;
  const writes = Array.from({ length: 50 }, (_, i) => db.ingest("fleet", fix(`v${i}`, 0, 10.5)).then(() => answered++));
  await eventually(() => expect(syncs).toBe(1));
  expect((await db.query({ type: "fixes", fleet: "fleet" })).rows).toEqual([]);
  expect([answered, (await db.getEvents("watch")).events.length]).toEqual([0, 0]);
  release();
  await Promise.all(writes);
  expect([syncs, (await db.getEvents("watch")).events.length]).toEqual([2, 50]);
});

test("a full disk refuses writes, keeps answering, and takes them again once there is room", async () => {
  const disk = new FakeDisk();
  const { db, engine } = await embedded({}, { ...quiet(), disk });
  await db.ingest("fleet", fix("a", 0, 1));
  disk.freeBytes = 40;
  await expect(db.ingest("fleet", fix("a", 1, 1))).rejects.toMatchObject({ code: "disk_full", retryable: true });
  await engine.snapshot();
  expect((await db.query({ type: "fixes", fleet: "fleet" })).rows).toEqual([fix("a", 0, 1)]);
  disk.freeBytes = Infinity;
  await db.ingest("fleet", fix("a", 2, 1));
  const after = await embedded({}, { ...quiet(), disk: disk.afterPowerCut(new World(1)) });
  expect((await after.db.query({ type: "fixes", fleet: "fleet" })).rows).toEqual([fix("a", 0, 1), fix("a", 2, 1)]);
});

test("a failed sync stops the engine for good", async () => {
  const [disk, fatal] = [new FakeDisk(), []];
  const { db } = await embedded({}, { ...quiet(), disk, onFatal: (error) => fatal.push(error.message) });
  await db.putWatch("watch", { fleet: "fleet", layer: "layer" });
  const heard = db
    .subscribe("watch")
    .next()
    .catch(({ message }) => message);
  disk.failsSyncs = true;
  await expect(db.ingest("fleet", fix("a", 0, 1))).rejects.toMatchObject({ code: "unavailable" });
  disk.failsSyncs = false;
  await expect(db.ingest("fleet", fix("a", 1, 1))).rejects.toThrow("has stopped");
  expect(fatal).toEqual([expect.stringContaining("failed to sync")]);
  expect(await heard).toContain("has stopped");
});

test("any damaged byte either stops the start and changes nothing, or was in a torn tail", async () => {
  const [world, script, disk] = [new World(3), scriptOf(3), new FakeDisk()];
  const open = await openOn(disk);
  const states = [];
  for (const step of script) states.push(await Promise.resolve(step(open)).then(() => contentsOf(open)));
  await eventually(() => expect([...disk.names.keys()].filter((name) => name.startsWith("log"))).toHaveLength(1));
  await disk.syncNames();
  for (let round = 0; round < 300; round++) {
    const copy = disk.afterPowerCut(world);
    const [name, file] = world.pick([...copy.names].filter(([name]) => name !== "reserve"));
    const at = world.int(file.bytes.length);
    const isCutShort = world.chance(0.2) && !name.startsWith("log");
    file.bytes = isCutShort
      ? file.bytes.subarray(0, at)
      : Buffer.from(file.bytes).fill(file.bytes[at] ^ (1 << world.int(8)), at, at + 1);
    const before = [...copy.names].map(([own, { bytes }]) => [own, bytes.toString("hex")]);
    const opened = await openOn(copy).catch((error) => error);
    if (opened instanceof Error) {
      expect(opened.message).toMatch(new RegExp(`${name} .* at byte|${name} has storage format version`));
      expect([...copy.names].map(([own, { bytes }]) => [own, bytes.toString("hex")])).toEqual(before);
    } else {
      expect([name.slice(0, 3), await contentsOf(opened)]).toEqual(["log", states.at(-2)]);
      expect(opened.engine.settings.logger.lines).toMatchObject([{ level: "warn", file: name }]);
      await opened.engine.close();
    }
  }
  await open.engine.close();
});
