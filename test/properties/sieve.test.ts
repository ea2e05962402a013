import { expect, test } from "vitest";
import { sieveOf } from "../../src/cli/task/sieve.js";
import { E7, POLE, wrapX } from "../../src/geometry/plane.js";
import { distanceM } from "../../src/geometry/sphere.js";
import { World } from "../support/worlds.js";

function passes({ shift, stride, words }, x, y) {
  const bits = 32 * words.length;
  const bit = ((((x >> shift) * stride + (y >> shift)) % bits) + bits) % bits;
  return ((words[bit >> 5] >>> (bit & 31)) & 1) === 1;
}

test("a sieve passes every place within reach, at ±180° and the poles too, and holds back most others", () => {
  const seen = { near: 0, far: 0, farPassed: 0 };
  for (let seed = 0; seed < 100; seed++) {
    const world = new World(seed);
    const metres = world.pick([0, 30, 3000]);
    const corners = world.times(1 + world.int(5), () => [
      world.pick([-180, -0.001, 10, 179.999]) * E7,
      world.pick([-90, -0.001, 50, 89.98]) * E7,
    ]);
    const boxes = corners.map(([x, y]) => ({ west: x, south: y, east: x + 20_000, north: y + 20_000 }));
    const sieve = sieveOf(boxes, metres);
    for (let i = 0; i < 300; i++) {
      const [box, spread] = [world.pick(boxes), world.pick([0, 3e4, 5e5, 5e7])];
      const offset = () => Math.round((2 * world.random() - 1) * spread);
      const [x, y] = [box.west + offset(), Math.max(-POLE, Math.min(POLE, box.south + offset()))];
      const nearest = [Math.max(box.west, Math.min(box.east, x)), Math.max(box.south, Math.min(box.north, y))];
      const [apartM, isPassed] = [distanceM(x, y, ...nearest), passes(sieve, wrapX(x), y)];
      if (apartM <= metres) {
        seen.near++;
        expect(isPassed).toBe(true);
      } else if (apartM > 200_000) {
        seen.far++;
        seen.farPassed += Number(isPassed);
      }
    }
  }
  expect(Math.min(seen.near, seen.far)).toBeGreaterThan(1000);
  expect(seen.farPassed / seen.far).toBeLessThan(0.25);
});
