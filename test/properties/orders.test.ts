// A layer whose dated features keep coming and going, against a plain model.

import { expect, test } from "vitest";
import { Staging, UNLIMITED } from "../../src/indexes/staging.js";
import { allEvents, collection, embedded, feature, fix, T0, temporaryDirectory } from "../support/harness.js";
import { haversine } from "../support/plain-scan.js";
import { seeds, World } from "../support/worlds.js";

const on = [{ left: "@id", right: "courier" }];
const rules = { on: { on }, buffered: { on, buffer: "reach" }, margin: { on, margin: 40 } };

test.each(seeds(3))("orders that come and go, through refusals, expiry and restarts (seed %i)", async (seed) => {
  const [world, data] = [new World(seed), temporaryDirectory()];
  let nowMs = T0;
  const open = () => embedded({ data, retainFeatures: 45_000 }, { now: () => nowMs, tickMs: 1e9 });
  let { db, engine } = await open();
  const place = () => [10 + world.int(300) / 1e4, 50 + world.int(300) / 1e4];
  for (const [name, rule] of Object.entries(rules))
    await db.putWatch(name, { fleet: "vans", layer: "orders", ...rule });
  const [orders, expected] = [[], { on: [], buffered: [], margin: [] }];
  const inside = { on: new Set(), buffered: new Set(), margin: new Set() };

  for (let second = 0; second < 60; second++) {
    nowMs = T0 + second * 1000;
    const added = world.times(200, (i) => ({ id: `o${orders.length + i}`, at: place(), courier: `v${world.int(8)}` }));
    const toFeature = ({ id, at, courier }) =>
      feature(id, "Point", at, { radius: 50, reach: 30, courier, validFrom: nowMs });
    await db.putFeatures("orders", collection(added.map(toFeature)));
    const ending = orders.filter((order) => !order.isOver && world.chance(0.02));
    await Promise.all(
      ending.map((order) => db.deleteFeature("orders", Object.assign(order, { isOver: true }).id, { at: nowMs })),
    );
    orders.push(...added);
    // A change that is worked out and then refused must leave no trace.
    const trial = Staging.within(UNLIMITED);
    engine.state.stage({ kind: "endFeature", layer: "orders", id: added[0].id }, trial);
    engine.state.layer("orders").buffered("reach");
    trial.undo();

    const fixes = world.times(8, (i) => fix(`v${i}`, second, ...(i === 0 ? added[0].at : place())));
    await db.ingest("vans", fixes);
    for (const { id, lon, lat, t } of fixes) {
      for (const order of orders.filter(({ courier }) => courier === id)) {
        const metres = order.isOver ? Infinity : haversine(order.at, [lon, lat]);
        for (const name of Object.keys(rules)) {
          const was = inside[name].has(order);
          if (was === metres <= (name === "buffered" ? 80 : name === "margin" && was ? 90 : 50)) continue;
          inside[name][was ? "delete" : "add"](order);
          expected[name].push(`${t} ${id} ${order.id} ${was ? "leave" : "enter"}`);
        }
      }
    }
    if (second % 25 === 24) ({ db, engine } = await db.close().then(open));
  }
  expect(engine.state.layer("orders").publishedGrid.sides.length).toBeGreaterThan(2);
  for (const name of Object.keys(rules)) {
    const events = (await allEvents(db, name)).map(({ t, id, feature, type }) => `${t} ${id} ${feature} ${type}`);
    expect(events.sort()).toEqual(expected[name].sort());
  }
  for (const name of ["on", "buffered"]) {
    const { rows } = await db.query({ type: "visits", fleet: "vans", layer: "orders", ...rules[name] });
    const enters = rows.map(({ start, id, feature }) => `${start} ${id} ${feature} enter`);
    expect(enters.sort()).toEqual(expected[name].filter((event) => event.endsWith("enter")));
    expect(rows.length).toBeGreaterThan(100);
  }
  nowMs += 1e6;
  for (let round = 0; round < 4; round++) await engine.expire();
  expect((await db.listLayers())[0].features).toBe(orders.filter(({ isOver }) => !isOver).length);
});
