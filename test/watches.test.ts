import { describe, expect, test } from "vitest";
import {
  allEvents,
  box,
  collection,
  embedded,
  feature,
  fix,
  square,
  T0,
  take,
  temporaryDirectory,
} from "./support/harness.js";

const target = { fleet: "vans", layer: "zones" };
const brief = (events) =>
  events.map(({ type, feature, t, initial, reason }) =>
    [type, feature, (t - T0) / 1000, initial && "initial", reason].filter((part) => part !== undefined).join(" "),
  );

async function watching(definition, features = [square]) {
  const open = await embedded();
  await open.db.putFeatures("zones", collection(features));
  await open.db.putWatch("watch", { ...target, ...definition });
  const drive = async (...fixes) => {
    await open.db.ingest(
      "vans",
      fixes.map(([seconds, lon, lat]) => fix("van", seconds, lon, lat)),
    );
    return brief(await allEvents(open.db, "watch"));
  };
  return { ...open, drive };
}

describe("events", () => {
  test("a gate gives enter, leave and cross at one instant, between a leave and an enter", async () => {
    const fences = [
      box("a", 11, 50, 12, 51),
      feature("gate", "LineString", [
        [11, 50],
        [11, 51],
      ]),
      box("z", 10, 50, 11, 51),
    ];
    const { drive } = await watching({ interpolation: "linear", events: ["enter", "leave", "cross"] }, fences);
    expect(await drive([0, 10.5], [10, 11.5])).toEqual([
      "enter z 0 initial",
      "leave z 5",
      "enter gate 5",
      "leave gate 5",
      "cross gate 5",
      "enter a 5",
    ]);
  });

  test("a linear dwell comes at its very time and place, and only if the visit lasts", async () => {
    const { drive, db } = await watching({ interpolation: "linear", dwell: "30s" });
    expect(await drive([0, 9], [300, 12], [330, 9])).toEqual([
      "enter square 100",
      "dwell square 130",
      "leave square 200",
      "enter square 310",
      "leave square 320",
    ]);
    expect((await allEvents(db, "watch"))[1]).toMatchObject({ lon: 10.3, since: T0 + 100_000 });
  });

  test("a margin is measured from a circle's rim as it then stands", async () => {
    const circle = (radius) => feature("c", "Point", [10, 50.5], { radius });
    const { drive, db } = await watching({ margin: 100 }, [circle(1000)]);
    // A hundredth of a degree north is 1,112 m.
    expect(await drive([0, 10], [1, 10, 50.5098], [2, 10, 50.5], [3, 10, 50.5098])).toEqual(["enter c 0 initial"]);
    await db.putFeatures("zones", circle(900));
    expect(await drive([4, 10, 50.5098])).toEqual(["enter c 0 initial", "leave c 4"]);
  });

  test("ending a fence is an ordinary leave; dropping its layer is a removal", async () => {
    const { drive, db } = await watching({ events: ["leave", "cross"] }, [square, { ...square, id: "twin" }]);
    await drive([0, 9.5], [1, 10.5]);
    await db.deleteFeature("zones", "square", { at: T0 + 3000 });
    expect(await drive([2, 10.5], [3, 10.5])).toEqual(["leave square 3", "cross square 3"]);
    await db.deleteLayer("zones");
    expect((await drive([4, 10.5])).slice(2)).toEqual(["leave twin 4 removed"]);
  });
});

describe("conditions, schedules and updates", () => {
  test("under linear, a fix's values hold until the next, and a margin spares no condition", async () => {
    const speeds = (db, ...all) =>
      db.ingest(
        "vans",
        all.map(([seconds, lon, speed]) => fix("van", seconds, lon, 50.5, { speed })),
      );
    const linear = await watching({ interpolation: "linear", where: { speed: { gt: 5 } } });
    await speeds(linear.db, [0, 9.5, 9], [10, 10.5, 1], [20, 10.6, 9], [30, 11.4, 9]);
    expect(await linear.drive()).toEqual(["enter square 5", "leave square 10", "enter square 20", "leave square 25"]);
    const loose = await watching({ margin: 50_000, where: { speed: { gt: 5 } } });
    await speeds(loose.db, [0, 10.5, 9], [1, 11.1, 9], [2, 10.5, 1]);
    expect(await loose.drive()).toEqual(["enter square 0 initial", "leave square 2"]);
  });

  test("hours past midnight belong to the day on which they began", async () => {
    // T0 is midnight at the start of a Thursday, and 18:00 on Wednesday in Chicago.
    const { drive } = await watching({
      schedule: { timezone: "America/Chicago", from: "22:00", to: "06:00", days: ["wed"] },
    });
    const events = await drive(...[3, 4, 11, 12, 28].map((hours, i) => [hours * 3600, i % 2 ? 9 : 10.5]));
    expect(events).toEqual([`leave square ${4 * 3600}`, `enter square ${11 * 3600}`]);
  });

  test("an update keeps cursors, and ends the visits that it takes out at their next fix, also after a restart", async () => {
    const data = temporaryDirectory();
    const { db } = await embedded({ data });
    await db.putFeatures("zones", collection([square, { ...square, id: "twin" }]));
    await db.putWatch("watch", target);
    await db.ingest("vans", [fix("a", 0, 10.5), fix("b", 0, 10.5)]);
    const { cursor } = await db.getEvents("watch");
    await db.updateWatch("watch", { ids: ["a"], features: ["square"], dwell: "1s" });
    for (const patch of [{ fleet: "bikes" }, { layer: null, features: null, dwell: null, silence: "1m" }])
      await expect(db.updateWatch("watch", patch)).rejects.toThrow(/cannot change/);
    await db.close();
    const again = (await embedded({ data })).db;
    await again.ingest("vans", [fix("a", 1, 10.5), fix("b", 2, 10.5), fix("b", 3, 10.5)]);
    expect(brief((await again.getEvents("watch", { after: cursor })).events).sort()).toEqual([
      "dwell square 1",
      "leave square 2 removed",
      "leave twin 1 removed",
      "leave twin 2 removed",
    ]);
  });

  test("keys of another kind are refused by name", async () => {
    const { db } = await embedded();
    for (const [watch, message] of [
      [{}, /layer is missing/],
      [{ silence: "1m", layer: "zones" }, /silence has no layer/],
      [{ silence: "1m", events: ["enter"] }, /only the events silent/],
      [{ ...target, buffer: 5, interpolation: "linear" }, /buffer cannot/],
    ])
      await expect(db.putWatch("w", { fleet: "vans", ...watch })).rejects.toThrow(message);
  });

  test("clocks stand still while the server is down, and a new watch starts those of stored objects", async () => {
    const [data, clock] = [temporaryDirectory(), { ms: 0 }];
    const start = () => embedded({ data }, { uptime: () => clock.ms, now: () => T0 + clock.ms });
    const first = await start();
    await first.db.ingest("vans", fix("a", 0, 10));
    await first.db.putWatch("watch", { fleet: "vans", silence: "10m" });
    clock.ms += 540_000;
    await first.db.close();
    clock.ms += 3_600_000;
    const { db, engine } = await start();
    for (const count of [0, 1]) {
      clock.ms += 40_000;
      await engine.ticks.fireDue();
      expect(await allEvents(db, "watch")).toHaveLength(count);
    }
  });

  test("--retain-features drops the versions that ended so long ago", async () => {
    const { db, engine } = await embedded({ retainFeatures: "1m" }, { now: () => T0 + 100_000 });
    const dated = (id, validFrom, validTo) => ({ ...square, id, properties: { validFrom, validTo } });
    await db.putFeatures(
      "zones",
      collection([
        square,
        dated("old", T0, T0 + 10_000),
        dated("recent", T0, T0 + 50_000),
        dated("moved", T0),
        dated("moved", T0 + 1000),
      ]),
    );
    await engine.expire();
    expect(await db.listLayers()).toEqual([{ name: "zones", features: 3, versions: 3 }]);
  });
});

describe("definitions and cursors", () => {
  test("the same definition changes nothing, another conflicts, and replace starts afresh", async () => {
    const { db, drive } = await watching({ dwell: "1m" });
    await drive([0, 10.5]);
    const { cursor } = await db.getEvents("watch");
    expect(
      await db.putWatch("watch", {
        ...target,
        dwell: 60_000,
        events: ["dwell", "leave", "enter"],
        interpolation: "step",
      }),
    ).toMatchObject({ created: false });
    await expect(db.putWatch("watch", target)).rejects.toMatchObject({ code: "conflict" });
    const following = take(db.subscribe("watch"), 1);
    following.catch(() => {});
    await db.putWatch("watch", { ...target, replace: true });
    await expect(following).rejects.toMatchObject({ code: "cursor_expired" });
    expect(await drive([1, 10.5])).toEqual(["enter square 1 initial"]);
    for (const after of [cursor, "nonsense"])
      await expect(db.getEvents("watch", { after })).rejects.toMatchObject({ code: "cursor_expired" });
  });

  test("events expire by age and by number, and a cursor before them says so", async () => {
    let now = T0 + 1e8;
    const { db, engine } = await embedded({ retainEvents: "1d", maxEvents: 20_000 }, { now: () => now, tickMs: 1e9 });
    await db.putFeatures("zones", square);
    await db.putWatch("watch", target);
    await db.ingest(
      "vans",
      Array.from({ length: 60_000 }, (_, i) => fix("van", i, i % 2 ? 9.5 : 10.5)),
    );
    const { cursor } = await db.getEvents("watch", { limit: 1 });
    await engine.expire();
    await expect(db.getEvents("watch", { after: cursor })).rejects.toMatchObject({ code: "cursor_expired" });
    const kept = await allEvents(db, "watch");
    expect(kept.length).toSatisfy((count) => count >= 20_000 && count < 40_000);
    now += 2 * 86_400_000;
    await engine.expire();
    expect(await db.getEvents("watch", { after: kept.at(-1).cursor })).toEqual({
      events: [],
      cursor: kept.at(-1).cursor,
    });
    expect(await allEvents(db, "watch")).toEqual([]);
  });
});

describe("layers", () => {
  test.each([
    [
      "too few points",
      feature("bad", "Polygon", [
        [
          [10, 50],
          [11, 50],
          [10, 50],
        ],
      ]),
    ],
    [
      "projected coordinates",
      feature("bad", "Polygon", [
        [
          [-10883565, 3551426],
          [-10883581, 3551418],
          [-10883624, 3551393],
        ],
      ]),
    ],
    ["negative", feature("bad", "Point", [10, 50], { radius: -5 })],
    [
      "swapped",
      feature("bad", "LineString", [
        [30, 120],
        [31, 121],
      ]),
    ],
    ["before validFrom", box("bad", 0, 0, 1, 1, { validFrom: T0, validTo: T0 - 1 })],
  ])("a fence is refused for '%s', and the layer stays as it was", async (reason, bad) => {
    const { db } = await watching({});
    await expect(db.putFeatures("zones", collection([box("good", 0, 0, 1, 1), bad]))).rejects.toThrow(
      new RegExp(`"bad".*${reason}`),
    );
    expect(await db.getFeatures("zones")).toEqual(collection([square]));
  });

  test("ids come from idProperty, the feature, its properties or its content", async () => {
    const { db } = await embedded();
    const features = collection([
      { ...square, id: 7 },
      box(undefined, 0, 0, 1, 1, { id: "own" }),
      box(undefined, 0, 0, 2, 2),
    ]);
    const { ids } = await db.putFeatures("zones", features);
    expect(ids).toEqual(["7", "own", expect.stringMatching(/^[0-9a-f]{16}$/)]);
    await db.putFeatures("zones", features);
    expect(await db.listLayers()).toEqual([{ name: "zones", features: 3, versions: 3 }]);
    await expect(db.putFeatures("zones", features, { idProperty: "id" })).rejects.toThrow('no "id"');
    await expect(db.putFeatures("zones", collection([square, box("square", 0, 0, 1, 1)]))).rejects.toThrow(
      "two different features",
    );
  });

  test("a layer reads as of a time, and ending a feature drops its later versions", async () => {
    const { db } = await embedded();
    await db.putFeatures(
      "zones",
      collection([0, 10, 20].map((n) => box("storm", n, 0, n + 1, 1, { validFrom: T0 + n, n }))),
    );
    const at = async (ms) =>
      (await db.getFeatures("zones", { at: T0 + ms })).features.map(({ properties }) => properties.n);
    expect([await at(-1), await at(9), await at(10), await at(99)]).toEqual([[], [0], [10], [20]]);
    await db.putFeatures(
      "others",
      [7, "a", "b"].map((id) => box(id, 0, 0, 1, 1)),
    );
    const idsOf = async (layer, options) => (await db.getFeatures(layer, options)).features.map(({ id }) => id);
    expect(await idsOf("others", { features: ["b", "absent", 7, "b"] })).toEqual(["7", "b"]);
    expect(await idsOf("zones", { features: ["storm"], at: T0 + 10 })).toEqual(["storm"]);
    await db.deleteFeature("zones", "storm", { at: T0 + 15 });
    expect([await at(14), await at(15), await at(99)]).toEqual([[10], [], []]);
    await db.putFeatures("zones", box("storm", 0, 0, 1, 1, { n: "always" }));
    expect([await at(-1), await at(12)]).toEqual([["always"], ["always"]]);
  });

  test("open rings, world boxes, shapes drawn past 180° and rings round a pole all cover what they should", async () => {
    const ring = (lat) => [0, 120, -120].map((lon) => [lon, lat]);
    const fences = [
      feature("open", "Polygon", [
        [
          [10, 50],
          [11, 50],
          [11, 51],
        ],
      ]),
      box("world", -180, -90, 180, 90),
      box("past", 178, -1, 182, 1),
      feature("band", "Polygon", [ring(70), ring(80)]),
      feature("cap", "Polygon", [ring(-70)]),
    ];
    const { db } = await embedded();
    expect((await db.putFeatures("zones", collection(fences))).warnings).toEqual([
      expect.stringContaining('"band"'),
      expect.stringContaining('"cap"'),
    ]);
    await db.ingest("vans", [
      fix("a", 0, 10.9, 50.1),
      fix("b", 0, -179, 0),
      fix("c", 0, 180, 75),
      fix("d", 0, 5, 85),
      fix("e", 0, -60, -90),
    ]);
    const { rows } = await db.query({ type: "visits", ...target });
    expect(rows.filter((row) => row.feature !== "world").map((row) => row.id + row.feature)).toEqual([
      "aopen",
      "bpast",
      "cband",
      "ecap",
    ]);
    expect(rows).toHaveLength(9);
  });

  test("one fence of 100,000 vertices, and 20,000 circles on top of each other, stay exact and small", async () => {
    const { db, engine } = await embedded();
    const comb = Array.from({ length: 100_000 }, (_, i) => [10 + i / 100_000, i % 2 ? 50.001 : 50]);
    const circles = Array.from({ length: 20_000 }, (_, i) =>
      feature(i, "Point", [20 + i / 1e5, 50], { radius: 10_000 }),
    );
    await db.putFeatures(
      "zones",
      collection([feature("comb", "Polygon", [[...comb, [11, 49], [10, 49]]]), ...circles]),
    );
    await db.ingest("vans", [
      fix("tooth", 0, 10.50001, 50.0009),
      fix("gap", 0, 10.5, 50.0009),
      fix("centre", 0, 20.1, 50),
    ]);
    expect((await db.query({ type: "visits", ...target, groupBy: ["id"] })).rows).toMatchObject([
      { id: "centre", visits: 20_000 },
      { id: "tooth", visits: 1 },
    ]);
    expect(engine.state.layer("zones").grid.bytes).toBeLessThan(64 * 2 ** 20);
  });

  test("a fence that keeps moving leaves no garbage behind, and a query under way keeps its view", async () => {
    const { db, engine } = await watching({});
    await db.ingest("vans", fix("van", 0, 10.5));
    const visits = db.stream({ type: "visits", ...target }).next();
    for (let i = 0; i < 300; i++) await db.putFeatures("zones", box("square", 20 + i / 100, 50, 21, 51));
    expect((await visits).value).toMatchObject({ id: "van", feature: "square" });
    expect(engine.state.layer("zones").grid.bytes).toBeLessThan(4 * 2 ** 20);
    await db.ingest("vans", fix("van", 1, 22));
    expect((await db.query({ type: "visits", ...target })).rows).toMatchObject([{ start: T0 + 1000, entered: true }]);
  });
});

test("dropping a fleet closes its visits, so enters and leaves still alternate when it comes back", async () => {
  const { db, drive } = await watching({});
  await drive([0, 10.5]);
  await db.deleteFleet("vans");
  expect(await drive([1, 10.5])).toEqual([
    "enter square 0 initial",
    "leave square 0 expired",
    "enter square 1 initial",
  ]);
});
