import { setTimeout as sleep } from "node:timers/promises";
import { EmbeddedDatabase } from "../../dist/engine/embedded.js";
import { Engine } from "../../dist/engine/engine.js";
import { open } from "../../dist/index.js";
import { seededRandom } from "../../dist/simulator/simulator.js";
import { tile38Roaming } from "../peers/tile38.js";
import { CITY, cityFleet, moveOn } from "../support/city.js";
import { count, figure, median, ms, percent, Table, timed } from "../support/measure.js";
import { collection, START_MS } from "../support/workload.js";

const [WRITE, ROUNDS] = [5000, 3];
const { west, south, size } = CITY;
const ring = [
  [west, south],
  [west + size / 2, south],
  [west + size / 2, south + size],
  [west, south + size],
];
const westSide = collection([
  { type: "Feature", id: "west", properties: {}, geometry: { type: "Polygon", coordinates: [ring] } },
]);

async function writeAll(db, fixes) {
  for (let at = 0; at < fixes.length; at += WRITE) await db.ingest("vans", fixes.slice(at, at + WRITE));
}

/** Fixes a second without and with some watches. The two take turns, so that a drift in the machine's speed falls on both. */
async function compare(table, name, objects, watches) {
  const [fixes, random] = [cityFleet(objects), seededRandom(2)];
  const engines = [await Engine.open({ workers: 1 }), await Engine.open({ workers: 1 })];
  const [dbs, spent] = [engines.map((engine) => new EmbeddedDatabase(engine)), [[], []]];
  await dbs[1].putFeatures("zones", westSide);
  for (const [i, watch] of watches.entries()) await dbs[1].putWatch(`w${i}`, { fleet: "vans", ...watch });
  for (let round = 0; round <= ROUNDS; round++) {
    for (const fix of fixes) moveOn(fix, random, START_MS + round * 10_000);
    for (const [i, db] of dbs.entries()) spent[i].push((await timed(() => writeAll(db, fixes))).ms);
  }
  const [without, under] = spent.map((all) => (objects / median(all.slice(1))) * 1000);
  table.row(name, count(under), percent(under / without), `${figure(engines[1].memory.byKind().events / 2 ** 20)} MiB`);
  await Promise.all(dbs.map((db) => db.close()));
}

/** How long after it is due the last timer of each write has fired, at worst. The writes are spread over ten seconds. */
async function worstDelayMs(objects, silenceMs) {
  const [db, fixes, dueMs] = [await open({ workers: 1 }), cityFleet(objects), []];
  await db.putWatch("w", { fleet: "vans", silence: silenceMs });
  for (let at = 0; at < objects; at += WRITE) {
    dueMs.push(performance.now() + silenceMs);
    await Promise.all([db.ingest("vans", fixes.slice(at, at + WRITE)), sleep((10_000 * WRITE) / objects)]);
  }
  let worst = 0;
  for (const [write, due] of dueMs.entries()) {
    while ((await db.listWatches())[0].kept < (write + 1) * WRITE) await sleep(5);
    worst = Math.max(worst, performance.now() - due);
  }
  await db.close();
  return worst;
}

/** Each fix has a time of its own, so that objects move one by one, as they do in Tile38. */
async function nearBesideTile38() {
  const [db, fixes, random] = [await open({ workers: 1 }), cityFleet(100_000), seededRandom(2)];
  const rounds = [0, 1, 2, 3].map((round) =>
    fixes.map((fix, i) => ({ ...moveOn(fix, random, START_MS + round * fixes.length + i) })),
  );
  await db.putWatch("w", { fleet: "vans", near: { distance: 100 } });
  const [spent, pairs] = [[], new Set()];
  let after = "start";
  const readAll = async () => {
    for (
      let page = await db.getEvents("w", { after });
      page.events.length > 0;
      page = await db.getEvents("w", { after })
    ) {
      for (const { id, other } of page.events) pairs.add(`${id},${other}`);
      after = page.cursor;
    }
  };
  for (const round of rounds) spent.push((await timed(() => writeAll(db, round).then(readAll))).ms);
  await db.close();
  const tile38 = await tile38Roaming(rounds, 100);
  const rate = (all) => count((fixes.length / median(all.slice(1))) * 1000);
  const table = new Table(
    "`near` at 100 m among 100,000, with its events read",
    "fixes/s",
    "pairs",
    "of them Wakeline's",
  );
  table.row("Wakeline, embedded", rate(spent), count(pairs.size), "");
  const shared = tile38 && [...tile38.pairs].filter((pair) => pairs.has(pair)).length;
  table.row(
    "Tile38's `ROAM`",
    ...(tile38 ? [rate(tile38.spent), count(tile38.pairs.size), count(shared)] : ["skipped: absent", "", ""]),
  );
  return table;
}

export default async function () {
  const table = new Table("ingest under", "fixes/s", "against no watch", "watches and events");
  const ofCustomer = (_, customer) => ({ layer: "zones", ids: [0, 1, 2, 3, 4].map((i) => `v${customer * 200 + i}`) });
  await compare(
    table,
    "1,000 watches of 5 ids, over 200,000 objects",
    200_000,
    Array.from({ length: 1000 }, ofCustomer),
  );
  await compare(table, "`where` and a layer, 200,000 objects", 200_000, [
    { layer: "zones", where: { status: "free" } },
  ]);
  await compare(table, "`silence`, 1,000,000 objects", 1_000_000, [{ silence: "1h" }]);
  const timers = new Table("1,000,000 timers, due over ten seconds", "Wakeline");
  timers.row("the longest delay", ms(await worstDelayMs(1_000_000, 20_000)));
  return [table, await nearBesideTile38(), timers];
}
