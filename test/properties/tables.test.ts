import { expect, test } from "vitest";
import { readNumber } from "../../src/ingest/numbers.js";
import { openTable } from "../../src/ingest/tables/table.js";
import { toEpochMs } from "../../src/protocol/time.js";
import { seeds, World } from "../support/worlds.js";

async function rowsIn(world, text) {
  async function* chunks() {
    for (let at = 0, size = 0; at < text.length; at += size) {
      size = 1 + world.int(300);
      yield text.slice(at, at + size);
    }
  }
  const [table, rows] = [
    await openTable(chunks(), { isHeader: (cells) => cells[0] === "h" && cells.length === 3 }),
    [],
  ];
  for await (const some of table.rows) rows.push(...some);
  return rows;
}

test.each(seeds(12))("text without quotes is split as the parser would, wherever it is cut (seed %i)", async (seed) => {
  const world = new World(seed);
  const [delimiter, end] = [world.pick([",", ";", "\t", "|"]), world.pick(["\n", "\r\n", "\r"])];
  const cell = () => world.pick(["", "1.5", " a b ", "ü", "#", "\u00a0x", "a long enough cell"]);
  const lines = world.times(400, () => world.times(world.int(5), cell).join(delimiter));
  const tableWith = (first, middle) =>
    [`h${delimiter}i${delimiter}j`, first, ...lines.slice(0, 200), middle, ...lines.slice(200)].join(end) +
    (seed % 2 ? end : "");
  const parsed = await rowsIn(world, tableWith('"x"', "y"));
  expect(parsed.length).toBeGreaterThan(200);
  for (const middle of ["y", '"y"']) expect(await rowsIn(world, tableWith("x", middle))).toEqual(parsed);
  const quoted = `y${delimiter}"${`two${end}lines `.repeat(60)}"`;
  expect(await rowsIn(world, tableWith("x", quoted))).toEqual(await rowsIn(world, tableWith('"x"', quoted)));
});

test("short decimals and common times are read as the language reads them", () => {
  const world = new World(1);
  for (let i = 0; i < 5000; i++) {
    const text = ((world.random() - 0.5) * 10 ** world.int(12)).toFixed(world.int(10));
    const time = new Date(Math.floor(world.random() * 4e12)).toISOString().replace(i % 2 ? /\.\d+/ : /$^/, "");
    expect([readNumber(text), toEpochMs(time), toEpochMs(time.slice(0, -1))]).toEqual([
      Number(text),
      Date.parse(time),
      Date.parse(time),
    ]);
  }
  expect([readNumber("-"), readNumber("1.2.3"), toEpochMs("2026-02-30T00:00:00Z")]).toEqual(["-", "1.2.3", Number.NaN]);
});
