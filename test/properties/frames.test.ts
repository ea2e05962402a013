import { expect, test } from "vitest";
import { ingestFrame } from "../../src/client/fix-frames.js";
import { fixAt } from "../../src/indexes/trajectories/columns.js";
import { readArrays, readRecords } from "../../src/ingest/writes.js";
import { pack, unpack } from "../../src/protocol/pack.js";
import { T0 } from "../support/harness.js";
import { seeds, World } from "../support/worlds.js";

const rules = { nowMs: T0, oldestMs: T0 - 1e6, newestMs: T0 + 1e6 };
const oddities = [
  ...["", "two\nlines", "\ud800", "é".repeat(129), 7].map((id) => ({ id })),
  ...[T0 - 2e6, T0 + 2e6].map((t) => ({ t })),
  { lon: 0, lat: 0 },
  { lon: 181 },
  { lat: -91 },
  { speed: -1, heading: 511 },
];
const plainly = ({ batch, errors }) => ({ errors, fixes: batch.ids.map((id, row) => fixAt(batch, row, id)) });

test.each(seeds(oddities.length + 3))("a binary frame is read as its fixes would be in JSON (seed %i)", (seed) => {
  const world = new World(seed);
  const fixes = world.tracks(40, 9).map(({ props, ...fix }) => fix);
  Object.assign(world.pick(fixes), oddities[seed - 1]);
  const write = readArrays(unpack(ingestFrame(1, "vans", fixes, {})).arrays, rules);
  expect(plainly(write)).toEqual(plainly(readRecords(fixes, rules, {})));
  expect(unpack(pack(write.batch)).ids).toEqual(write.batch.ids);
});
