import { Engine } from "../../dist/engine/engine.js";
import * as operations from "../../dist/engine/operations.js";
import * as writes from "../../dist/ingest/writes.js";
import { gaussian, placeInTexas, Simulator, seededRandom } from "../../dist/simulator/simulator.js";
import { importRelease } from "./release.js";

export const START_MS = Date.UTC(2025, 0, 6);
export const STEP_MS = 10_000;

export const rounded = (degrees) => Math.round(degrees * 1e7) / 1e7;
export const collection = (features) => ({ type: "FeatureCollection", features });

/** A lumpy ring of about `vertices` vertices. */
export function blob([lon, lat], radiusM, vertices, random) {
  const count = Math.round(vertices * (0.8 + 0.4 * random()));
  const [lobes, phase] = [2 + Math.floor(random() * 4), random() * 6];
  const ring = Array.from({ length: count }, (_, i) => {
    const angle = (2 * Math.PI * i) / count;
    const reach = (radiusM / 111_195) * (1 + 0.25 * Math.sin(lobes * angle + phase) + 0.1 * (random() - 0.5));
    return [rounded(lon + (reach * Math.cos(angle)) / 0.86), rounded(lat + reach * Math.sin(angle))];
  });
  return { type: "Polygon", coordinates: [[...ring, ring[0]]] };
}

/** Parks, campuses and depots: a median radius of 300 m, and 60 % of them around cities. */
export function smallPolygons(count = 5651, { vertices = 50, radiusM = 300, seed = 7 } = {}) {
  const random = seededRandom(seed);
  return Array.from({ length: count }, (_, id) => {
    const geometry = blob(placeInTexas(random), radiusM * Math.exp(0.7 * gaussian(random)), vertices, random);
    return { type: "Feature", id, properties: {}, geometry };
  });
}

/** A simulated fleet as it would arrive: all objects' fixes of one instant, then of the next. The columns are reused. */
export function* instants(objects, steps, { seed = 1, place } = {}) {
  const simulator = new Simulator(objects, seed, place);
  const timeMs = new Float64Array(objects);
  for (let step = 0; step < steps; step++) {
    simulator.advance(STEP_MS / 1000);
    yield {
      ids: simulator.ids,
      timeMs: timeMs.fill(START_MS + step * STEP_MS),
      lon: simulator.lon,
      lat: simulator.lat,
    };
  }
}

/** The same with what real tracks have: 5 m of noise, and a stop of ten minutes about every half hour. */
export function* roughInstants(objects, steps, options) {
  const [random, smooth] = [seededRandom(3), trackColumns(instants(objects, steps, options), objects, steps)];
  const [driven, waiting] = [new Uint32Array(objects), new Uint32Array(objects)];
  for (const instant of instants(objects, steps, options)) {
    const [lon, lat] = [new Float64Array(objects), new Float64Array(objects)];
    for (let object = 0; object < objects; object++) {
      lon[object] = smooth.lon[object * steps + driven[object]] + 5e-5 * gaussian(random);
      lat[object] = smooth.lat[object * steps + driven[object]] + 5e-5 * gaussian(random);
      if (waiting[object] > 0) waiting[object]--;
      else if (random() < 1 / 180) waiting[object] = 60;
      else driven[object]++;
    }
    yield { ...instant, lon, lat };
  }
}

/** The same fleet for a peer: in degrees, sorted by object and time. */
export function trackColumns(all, objects, steps) {
  const [lon, lat] = [new Float64Array(objects * steps), new Float64Array(objects * steps)];
  let step = 0;
  for (const instant of all) {
    for (let object = 0; object < objects; object++) {
      lon[object * steps + step] = rounded(instant.lon[object]);
      lat[object * steps + step] = rounded(instant.lat[object]);
    }
    step++;
  }
  return { objects, steps, lon, lat };
}

export async function openEngine(options = {}) {
  return driverOf(await Engine.open({ workers: 1, ...options }));
}

/** The same with the first release. */
export async function openReleaseEngine(options = {}) {
  const parts = await Promise.all(["engine/engine.js", "engine/operations.js", "ingest/writes.js"].map(importRelease));
  const engine = await parts[0].Engine.open({ workers: 1, ...options });
  return driverOf(Object.assign(engine, { compact: engine.settle }), Object.assign({}, ...parts));
}

/** The few calls that benchmarks make on an engine in this process. */
export function driverOf(engine, { perform, readArrays } = { ...operations, ...writes }) {
  return {
    engine,
    call: (op, args) => perform(engine, op, args),
    putLayer: (layer, features) => perform(engine, "putFeatures", { layer, features: collection(features) }),
    /** Gives the milliseconds spent writing, without those spent making the data. */
    async load(fleet, batches) {
      let spentMs = 0;
      for (const arrays of batches) {
        const began = performance.now();
        await engine.write(fleet, readArrays(arrays, engine.timeRules()));
        // A server's writes come from the network, which leaves merges their turn.
        await new Promise(setImmediate);
        spentMs += performance.now() - began;
      }
      const began = performance.now();
      await engine.compact();
      return spentMs + performance.now() - began;
    },
    /** Runs a query until its result columns are with the manager. With `onRow`, rows are built too. */
    async run(query, onRow) {
      const { chunks } = engine.manager.start(query);
      for (;;) {
        const { done, value } = await chunks.next();
        if (done) return value;
        if (onRow) for (let i = 0; i < value.count; i++) onRow(value.row(i));
      }
    },
  };
}

/** Each run leaves out a few different fixes at both ends, so that no answer can be remembered. */
export function windowOfRun(run, steps) {
  const [first, end] = [1 + run, steps - run];
  return { first, end, from: START_MS + first * STEP_MS, to: START_MS + end * STEP_MS };
}
