import { gaussian, seededRandom } from "../../dist/simulator/simulator.js";
import { rounded, START_MS } from "./workload.js";

export const DAY_MS = 86_400_000;

/** A city of about 40 km: a dense centre, an airport, a dozen districts, and thin outskirts. */
export function placeInCity(random) {
  const kind = random();
  const district = Math.floor(random() * 12);
  const [east, north, spread] =
    kind < 0.25
      ? [0, 0, 0.02]
      : kind < 0.3
        ? [0.15, -0.1, 0.004]
        : kind < 0.8
          ? [
              0.12 * Math.cos(district * 2.4) * Math.sqrt(district / 12),
              0.12 * Math.sin(district * 2.4) * Math.sqrt(district / 12),
              0.02,
            ]
          : [0, 0, 0.1];
  return [rounded(-97.74 + east + spread * gaussian(random)), rounded(30.27 + north + spread * gaussian(random))];
}

/** Pick-ups, skewed in space and with two rush hours a day: about `perObject` in time order for each object. */
export function pickUps(count, { seed, days, perObject = 1000 }) {
  const random = seededRandom(seed);
  const [timeMs, lon, lat, speed] = [0, 0, 0, 0].map(() => new Float64Array(count));
  for (let row = 0; row < count; row++) {
    const hour = random() < 0.4 ? (random() < 0.5 ? 8 : 17.5) + gaussian(random) : random() * 24;
    timeMs[row] = START_MS + Math.floor(random() * days) * DAY_MS + Math.round(hour * 3_600_000);
    [lon[row], lat[row]] = placeInCity(random);
    speed[row] = Math.floor(random() * 3000) / 100;
  }
  for (let first = 0; first < count; first += perObject) {
    const own = timeMs.subarray(first, first + perObject).sort();
    for (let i = 1; i < own.length; i++) own[i] = Math.max(own[i], own[i - 1] + 1);
  }
  return { count, perObject, timeMs, lon, lat, speed };
}

export const objectId = (number) => String(number).padStart(8, "0");

/** Points as writes of whole objects. */
export function* batchesOf({ count, perObject, ...columns }, firstObject = 0) {
  const size = perObject * Math.ceil(50_000 / perObject);
  for (let first = 0; first < count; first += size) {
    const batch = Object.fromEntries(
      Object.entries(columns).map(([name, column]) => [name, column.subarray(first, first + size)]),
    );
    const names = Array.from({ length: size / perObject }, (_, i) => objectId(firstObject + first / perObject + i));
    yield { ...batch, ids: Array.from(batch.lon, (_, i) => names[Math.floor(i / perObject)]) };
  }
}

/** A time with nothing kept from earlier queries. */
export async function cold(db, query, onRow) {
  db.engine.memory.indexes.trim(0);
  db.engine.memory.reclaim(1);
  return db.run(query, onRow);
}
