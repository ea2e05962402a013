import { expect, test } from "vitest";
import { toE7 } from "../../src/geometry/plane.js";
import { PolygonGrid } from "../../src/indexes/polygons/grid.js";
import { coverAt, rasterOf, UNSURE } from "../../src/indexes/polygons/raster.js";
import { GridReader } from "../../src/indexes/polygons/reader.js";
import { readStoredFeature } from "../../src/ingest/features.js";
import { seeds, World } from "../support/worlds.js";

test.each(seeds(16))("where a raster is sure of a point, the grid agrees (seed %i)", (seed) => {
  const world = new World(seed);
  let sure = 0;
  for (const part of world.fences(24).flatMap((fence) => readStoredFeature(fence).shape)) {
    const grid = new PolygonGrid();
    grid.add([{ feature: 0, fromMs: -Infinity, toMs: Infinity, shape: [part] }], 1000);
    const [reader, raster, { west, south, east, north }] = [
      new GridReader(grid.snapshot()),
      rasterOf(part, world.pick([16, 128])),
      part.box,
    ];
    const anywhere = () => [
      Math.round(west + world.random() * (east - west)),
      Math.round(south + world.random() * (north - south)),
    ];
    const points = world
      .times(300, (i) => (i % 2 ? anywhere() : world.position().map(toE7)))
      .filter(
        ([x, y]) => x >= west && x <= east && y >= south && y <= north && Math.abs(x) <= 180e7 && Math.abs(y) <= 90e7,
      )
      .filter(([x, y]) => coverAt(raster, 0, x, y) < UNSURE);
    expect(points.filter(([x, y]) => coverAt(raster, 0, x, y) !== Number(reader.covers(0, x, y)))).toEqual([]);
    sure += points.length;
  }
  expect(sure).toBeGreaterThan(300);
});
