import { describe, expect, test } from "vitest";
import { newName, nodeForTest, settled, startNode } from "../support/cluster.js";
import { allEvents, embedded, eventually, fix, square, temporaryDirectory } from "../support/harness.js";
import { useBroker } from "../support/kafka.js";
import { mirror } from "../support/mirror.js";
import { lacks } from "../support/needs.js";

describe.skipIf(lacks("java"))("the live half of a cluster", () => {
  const kafka = useBroker();

  const node = (group, options) => nodeForTest(kafka, group, options);

  test("carry, setProps and a fleet's retention hold through a rebuild, and follow goes on through it", async () => {
    const [group, data] = [newName("g"), temporaryDirectory()];
    const options = { engine: { data, retain: "1h" } };
    const [first, second] = [
      await startNode(kafka, group, options),
      await startNode(kafka, group, { engine: { retain: "1h" } }),
    ];
    const single = await embedded();
    await settled([first, second]);
    const { rows } = mirror(first.db, { fleet: "vans", where: { status: "free" } });
    const all = (seconds, props) => Array.from({ length: 24 }, (_, i) => fix(`v${i}`, seconds, 10, 50, { props }));
    for (const { db } of [first, single]) {
      await db.putFleet("vans", { retain: "36500d" });
      expect((await db.query({ type: "positions", fleet: "vans" })).rows).toEqual([]);
      await db.ingest("vans", [...all(0, { status: "old" }), ...all(1)]);
      await db.putFleet("vans", { retain: "36500d", carry: ["status"] });
      await Promise.all([
        db.ingest("vans", all(2, { status: "free" })),
        db.setProps("vans", "v1", { status: "busy" }),
        db.ingest("vans", all(3)),
      ]);
      await db.ingest("vans", [fix("v2", 4, 10, 50, { props: { status: null } }), ...all(5)]);
      // A late fix must not bear on the one after it, though a rebuild reads both in one batch.
      await db.ingest("vans", all(2.5, { status: "late" }));
      await expect(db.setProps("vans", "nobody", {})).rejects.toMatchObject({ code: "not_found" });
    }
    const isAsSingle = async ({ db }) => {
      const query = { type: "fixes", fleet: "vans" };
      expect((await db.query(query)).rows).toEqual((await single.db.query(query)).rows);
      expect(await db.listFleets()).toEqual(await single.db.listFleets());
    };
    await isAsSingle(second);
    await eventually(() => expect(rows()).toHaveLength(22));
    await second.close();
    await settled([first]);
    for (const { db } of [first, single]) await db.setProps("vans", "v3", { status: "busy" });
    await isAsSingle(first);
    await eventually(() => expect(rows()).toHaveLength(21));
    await first.close();
    const again = await node(group, options);
    await settled([again]);
    await isAsSingle(again);
  });

  test("drop, maxSpeed and deleteFixes hold through a rebuild, and fixes that wait go on to the next owner", async () => {
    const group = newName("g");
    const [first, second] = [await node(group), await startNode(kafka, group)];
    const single = await embedded();
    await settled([first, second]);
    const all = (seconds, lon, more) => Array.from({ length: 12 }, (_, i) => fix(`v${i}`, seconds, lon, 50.5, more));
    const rules = { drop: [{ valid: false }], maxSpeed: 50 };
    const answers = [];
    for (const { db } of [first, single]) {
      await db.putFleet("vans", rules);
      await db.putFeatures("zones", square);
      await db.putWatch("w", { fleet: "vans", layer: "zones" });
      for (const fixes of [
        all(0, 20),
        all(1, 20, { props: { valid: false } }),
        all(2, 9.9995),
        all(3, 9.9995),
        all(3, 9.9995),
        all(4, 9.9995),
        all(900, 9.9),
      ]) {
        const { errors, ...counts } = await db.ingest("vans", fixes);
        answers.push({ ...counts, code: errors[0]?.code });
      }
      await db.deleteFixes("vans", "v1", { from: fix("", 100).t });
      await expect(db.deleteFixes("vans", "nobody", { from: 0 })).rejects.toMatchObject({ code: "not_found" });
      await db.putFleet("vans", { reorder: "1h" });
      for (const fixes of [all(2000, 11.5), all(1000, 10.5), [fix("v1", 10, 10.5)]]) await db.ingest("vans", fixes);
    }
    expect(answers.slice(0, 7)).toEqual(answers.slice(7));
    expect(answers.slice(0, 7).map(({ code }) => code)).toEqual([
      undefined,
      "dropped",
      "jump",
      "jump",
      "jump",
      undefined,
      undefined,
    ]);
    await second.close();
    await settled([first]);
    const query = { type: "fixes", fleet: "vans" };
    expect((await first.db.query(query)).rows).toEqual((await single.db.query(query)).rows);
    expect(await allEvents(first.db, "w")).toEqual([]);
    for (const { db } of [first, single]) await db.putFleet("vans", {});
    const eventsOf = async ({ db }) => (await allEvents(db, "w")).map(({ id, type, t }) => `${id} ${type} ${t}`).sort();
    await eventually(async () => expect(await eventsOf(single)).toContain(`v1 enter ${fix("", 10).t}`));
    await eventually(async () => expect(await eventsOf(first)).toEqual(await eventsOf(single)));
  });

  test("timers and updates of watches send each event once through a failover, and near is refused", async () => {
    const group = newName("g");
    const [first, second] = [await node(group), await startNode(kafka, group)];
    await settled([first, second]);
    const { db } = first;
    const all = (seconds, lon) =>
      Array.from({ length: 12 }, (_, i) => fix(`v${i}`, seconds, lon, 50.5, { props: { i } }));
    const countsOf = async (watch) => {
      const counts = {};
      for (const { type, reason } of await allEvents(db, watch))
        counts[reason ?? type] = (counts[reason ?? type] ?? 0) + 1;
      return counts;
    };
    await db.putFeatures("zones", square);
    await db.putWatch("quiet", { fleet: "vans", silence: "1s", include: ["props"] });
    await db.putWatch("parked", { fleet: "vans", layer: "zones", dwell: "4s", dwellBy: "clock" });
    await expect(db.putWatch("pairs", { fleet: "vans", near: { distance: 5 } })).rejects.toThrow(/cluster has no/);
    await db.ingest("vans", all(0, 10.5));
    await eventually(async () => expect(await countsOf("quiet")).toEqual({ silent: 12 }));
    await second.close();
    await settled([first]);
    await eventually(async () => expect(await countsOf("parked")).toEqual({ enter: 12, dwell: 12 }));
    await db.updateWatch("parked", { ids: ["v0"] });
    await db.ingest("vans", all(60, 9));
    await eventually(async () => expect(await countsOf("quiet")).toEqual({ silent: 24, resume: 12 }));
    expect(await countsOf("parked")).toEqual({ enter: 12, dwell: 12, leave: 1, removed: 11 });
    expect((await allEvents(db, "quiet")).filter(({ id, props }) => id !== `v${props.i}`)).toEqual([]);
  });
});
