import { expect, test } from "vitest";
import { ingestFrame } from "../../src/client/fix-frames.js";
import { fixAt } from "../../src/indexes/trajectories/columns.js";
import { readArrays, readRecords } from "../../src/ingest/writes.js";
import { pack, unpack } from "../../src/protocol/pack.js";
import { fromColumns, toColumns } from "../../src/protocol/row-columns.js";
import { T0 } from "../support/harness.js";
import { seeds, World } from "../support/worlds.js";

const rules = { nowMs: T0, oldestMs: T0 - 1e6, newestMs: T0 + 1e6 };
const oddities = [
  ...["", "two\nlines", "\ud800", "é".repeat(129), 7].map((id) => ({ id })),
  ...[T0 - 2e6, T0 + 2e6].map((t) => ({ t })),
  { lon: 0, lat: 0 },
  { lon: 181 },
  ...[0, 1].map(() => ({ props: { long: "x".repeat(70_000), flag: false, "": 0.1 + 0.2 } })),
  { lat: -91 },
  { speed: -1, heading: 511 },
];
const plainly = ({ batch, errors }) => ({ errors, fixes: batch.ids.map((id, row) => fixAt(batch, row, id)) });

test.each(seeds(oddities.length + 3))("a binary frame is read as its fixes would be in JSON (seed %i)", (seed) => {
  const world = new World(seed);
  const fixes = world.tracks(40, 9).map(({ props, ...fix }) => (seed % 2 ? { ...fix, props } : fix));
  Object.assign(world.pick(fixes), oddities[seed - 1]);
  const { arrays, props } = unpack(ingestFrame(1, "vans", fixes, {}, true));
  const write = readArrays(arrays, rules, props);
  expect(plainly(write)).toEqual(plainly(readRecords(fixes, rules, {})));
  expect(unpack(pack(write.batch)).ids).toEqual(write.batch.ids);
});

test("props go as JSON to a server that does not take them as columns, and broken columns are refused", () => {
  const fixes = new World(1).tracks(40, 9).map((fix) => ({ ...fix, props: { status: "free" } }));
  expect(JSON.parse(ingestFrame(1, "vans", fixes, {}, false)).fixes).toEqual(fixes);
  const { arrays, props } = unpack(ingestFrame(1, "vans", fixes, {}, true));
  for (const change of [
    { texts: [] },
    { keys: [7] },
    { start: props.start.slice(1) },
    { tag: props.tag.map(() => 3) },
    { value: new Float64Array(1) },
  ])
    expect(() => readArrays(arrays, rules, { ...props, ...change })).toThrow("props must hold");
});

test.each(seeds(12))("rows come out of columns as they would out of JSON (seed %i)", (seed) => {
  const world = new World(seed);
  const makers = [
    () => T0 + world.int(2 ** world.pick([7, 15, 31, 40])),
    () => world.int(1e9) / 1000,
    () => world.pick([world.random(), null, -0, Infinity, 1e308]),
    () => world.pick(["", "two\nlines", "\ud800", null, true, 1]),
    () => `v${world.int(1000)}`,
    () => null,
  ];
  const names = world.pick([
    ["id", "feature", "start", "end", "entered", "left"],
    ["__proto__", "b", "c"],
  ]);
  const fields = names.map((name) => [name, world.pick(makers)]);
  const rows = world.times(300, () => Object.fromEntries(fields.map(([name, make]) => [name, make()])));
  expect(JSON.stringify(fromColumns(unpack(pack(toColumns(rows)))))).toBe(JSON.stringify(rows));
  for (const odd of [{}, { ...rows[0], more: 1 }, { ...rows[0], [names[1]]: {} }])
    expect(toColumns([...rows, odd])).toBeUndefined();
});
