import { expect, test } from "vitest";
import { unitedColumns } from "../../src/cluster/queries/rows.js";

const optional = ["speed", "heading", "props.tag"];
const shares = Array.from({ length: 8 }, (_, bits) => optional.filter((_, i) => (bits >> i) & 1));
const columnsOf = (share) => Object.fromEntries(["id", "lat", ...share].map((name) => [name, "number"]));

test("the columns of fixes come in a single server's order, whichever node has which", () => {
  for (const all of shares.flatMap((a) => shares.flatMap((b) => shares.map((c) => [a, b, c])))) {
    const whole = optional.filter((name) => all.flat().includes(name));
    expect(Object.keys(unitedColumns(all.map(columnsOf))), JSON.stringify(all)).toEqual(["id", "lat", ...whole]);
  }
});
