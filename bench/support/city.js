import { seededRandom } from "../../dist/simulator/simulator.js";
import { rounded, START_MS } from "./workload.js";

/** In degrees: about 45 km each way. */
export const CITY = { west: -97.95, south: 30.1, size: 0.4 };

export const cityPlace = (random) => [CITY.west, CITY.south].map((edge) => rounded(edge + CITY.size * random()));

export function cityFleet(objects) {
  const random = seededRandom(1);
  return Array.from({ length: objects }, (_, i) => {
    const [lon, lat] = cityPlace(random);
    return { id: `v${i}`, t: START_MS, lon, lat, props: { status: i % 20 === 0 ? "free" : "busy" } };
  });
}

/** Moves a fix about 100 m on, in place. */
export function moveOn(fix, random, t) {
  return Object.assign(fix, {
    t,
    lon: rounded(fix.lon + (random() - 0.5) / 500),
    lat: rounded(fix.lat + (random() - 0.5) / 500),
  });
}

/** Writes so many updates a second, of each object in turn, until the function that it gives is called. */
export function keepUpdating(db, fixes, perSecond) {
  const [random, began, writes] = [seededRandom(2), performance.now(), new Set()];
  let sent = 0;
  const timer = setInterval(() => {
    const due = Math.floor(((performance.now() - began) / 1000) * perSecond) - sent;
    const write = db.ingest(
      "vans",
      Array.from({ length: due }, () => ({ ...moveOn(fixes[sent++ % fixes.length], random, Date.now()) })),
    );
    writes.add(write);
    write.then(() => writes.delete(write));
  }, 10);
  return () => {
    clearInterval(timer);
    return Promise.all(writes);
  };
}
