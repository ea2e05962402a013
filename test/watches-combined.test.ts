// Where a watch's keys meet each other, a fleet's settings, or an erasure.
import { expect, test } from "vitest";
import { allEvents, box, embedded, eventually, fix, square, T0, temporaryDirectory } from "./support/harness.js";

async function watched(definition, settings = {}) {
  const clock = { ms: 0 };
  const { db, engine } = await embedded({}, { uptime: () => clock.ms, now: () => T0 + 3_600_000 + clock.ms });
  await db.putFeatures("zones", [square, box("other", 20, 50, 21, 51)]);
  await db.ingest("vans", fix("a", -5, 9.5));
  await db.putFleet("vans", settings);
  await db.putWatch("w", { fleet: "vans", ...definition });
  const wait = async (ms) => {
    clock.ms += ms;
    await engine.ticks.fireDue();
    await engine.ticks.fireDue();
  };
  const events = async (show = ({ type }) => type) => (await allEvents(db, "w")).map(show);
  return { db, engine, wait, events };
}

const withStatus = (seconds, status) => fix("a", seconds, 10.5, 50.5, { props: { status } });

test("an object whose fixes wait under reorder is not silent, until they stop or are erased", async () => {
  const { db, wait, events } = await watched({ silence: "10s" }, { reorder: "30s" });
  for (let seconds = 0; seconds < 60; seconds += 5)
    await db.ingest("vans", fix("a", seconds, 9.5)).then(() => wait(5000));
  expect(await events()).toEqual([]);
  await db.deleteFixes("vans", "a", { from: T0 + 31_000 });
  await wait(11_000);
  expect(await events(({ type, since }) => [type, since - T0])).toEqual([["silent", 30_000]]);
});

test("an object that expires while its next fix waits stays forgotten across a restart", async () => {
  const [clock, data] = [{ ms: 0 }, temporaryDirectory()];
  const open = () => embedded({ data }, { now: () => T0 + clock.ms, uptime: () => 0, tickMs: 1e9 });
  let { db, engine } = await open();
  await db.putWatch("w", { fleet: "vans", silence: "10m" });
  await db.ingest("vans", fix("a", 0, 9.5));
  await db.putFleet("vans", { retain: "1h", reorder: "30s" });
  clock.ms = 3_590_000;
  await db.ingest("vans", fix("a", 3590, 9.5));
  clock.ms += 15_000;
  await engine.expire();
  ({ db, engine } = await db.close().then(open));
  clock.ms += 20_000;
  await engine.ticks.fireDue();
  expect(await allEvents(db, "w")).toEqual([]);
});

test("a resume has the since of its silent, even if that fix has been erased", async () => {
  const { db, wait, events } = await watched({ silence: "10s" });
  await db.ingest("vans", fix("a", 0, 9.5));
  await wait(11_000);
  await db.deleteFixes("vans", "a", { from: T0 });
  await db.ingest("vans", fix("a", 100, 9.5));
  expect(await events(({ type, since }) => [type, since])).toEqual([
    ["silent", T0],
    ["resume", T0],
  ]);
});

test("the clocks stop behind a stream even while no timer waits", async () => {
  const { db, engine, wait, events } = await watched({ layer: "zones" });
  engine.ticks.streams.push(() => true);
  await eventually(() => wait(0).then(() => expect(engine.ticks.uptime.isHeld).toBe(true)));
  await wait(3_600_000);
  await db.putWatch("w", { fleet: "vans", silence: "10m", replace: true });
  await wait(1000);
  expect(await events()).toEqual([]);
});

test("a dwell between two fixes has the props of the earlier", async () => {
  const { db, events } = await watched({
    where: { status: "idle" },
    dwell: "5m",
    dwellBy: "clock",
    include: ["props"],
  });
  await db.ingest("vans", [withStatus(0, "idle"), withStatus(600, "driving")]);
  expect(await events(({ type, props }) => `${type} ${props.status}`)).toEqual([
    "enter idle",
    "dwell idle",
    "leave driving",
  ]);
});

test.each([
  [300, ["enter", "leave"]],
  [301, ["enter", "dwell", "leave"]],
])("under linear, a fix that fails where after %i s brings %j", async (seconds, types) => {
  const { db, events } = await watched({ where: { status: "idle" }, interpolation: "linear", dwell: "5m" });
  await db.ingest("vans", [withStatus(0, "idle"), withStatus(seconds, "busy")]);
  expect(await events()).toEqual(types);
});

test.each([
  ["deleted", (db) => db.deleteFeature("zones", "square")],
  ["taken out of the watch", (db) => db.updateWatch("w", { features: ["other"] })],
])("the clock sends no dwell in a fence that has been %s", async (_, remove) => {
  const { db, wait, events } = await watched({ layer: "zones", dwell: "5m", dwellBy: "clock" });
  await db.ingest("vans", fix("a", 0, 10.5));
  await remove(db);
  await wait(400_000);
  await db.ingest("vans", fix("a", 400, 10.5));
  expect(await events(({ type, reason }) => reason ?? type)).toEqual(["enter", "removed"]);
});

test("an object that is left only as the other of some events can be erased", async () => {
  const { db, events } = await watched({ near: { distance: 100 } });
  await db.ingest("vans", fix("b", 0, 9.5));
  await db.deleteFixes("vans", "b", { from: T0 });
  expect(await events(({ other }) => other)).toContain("b");
  await db.deleteObject("vans", "b");
  expect(await events()).toEqual([]);
  await expect(db.deleteObject("vans", "b")).rejects.toMatchObject({ code: "not_found" });
});
