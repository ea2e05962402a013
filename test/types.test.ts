import { execFile } from "node:child_process";
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { temporaryDirectory } from "./support/harness.js";
import { root } from "./support/needs.js";

const program = `
import type { Database, Query, WatchInput } from "wakeline/client";
declare const db: Database;

// @ts-expect-error
db.query({ type: "visits", fleet: "vans", layer: "zones", minDuraton: "5m" });
// @ts-expect-error
db.stream({ type: "knn", k: 1, left: { fleet: "a", idz: ["x"] }, right: { fleet: "b" } });
// @ts-expect-error
db.putWatch("w", { fleet: "vans", layer: "zones", dwel: "5m" });

db.ingest("vans", { id: "a", lon: 1, lat: 1, speed: null, heading: null });
db.putWatch("w", { fleet: "vans", layer: "zones", events: ["enter"], ids: ["a"] } as const);
const frozen = { type: "visits", fleet: "vans", layer: "zones", ids: ["a"], groupBy: ["id"] } as const;
(await db.query(frozen)).rows[0].visits satisfies number;
(await db.query({ type: "positions", fleet: "vans", near: [1, 2], k: 1 })).rows[0].distance satisfies number;
const sums = await db.query({ type: "join", left: { layer: "a" }, right: { fleet: "b" }, summarize: [{ fn: "mean", field: "speed" }] });
sums.rows[0].mean_speed satisfies number | null;
// @ts-expect-error
(await db.query({ type: "objects", fleet: "vans" })).rows[0].lon;

export const passedOn = <Q extends Query>(query: Q) => db.query(query);
export const regrouped = (query: Query<"visits">) => query.groupBy?.push("id");
export function changed(query: Query<"fixes">, watch: WatchInput) {
  query.ids?.push("a");
  return [db.query(query), db.putWatch("w", watch)];
}
`;

test("the SDK's types refuse a misspelt key, and take what is read-only or null", async () => {
  const cwd = temporaryDirectory();
  mkdirSync(join(cwd, "node_modules"));
  symlinkSync(root, join(cwd, "node_modules/wakeline"));
  writeFileSync(join(cwd, "program.mts"), program);
  const flags = ["--strict", "--noEmit", "--skipLibCheck", "--module", "nodenext", "--target", "es2023", "program.mts"];
  const run = promisify(execFile)(process.execPath, [join(root, "node_modules/typescript/bin/tsc"), ...flags], { cwd });
  expect((await run.catch((error) => error)).stdout).toBe("");
});
