import { execFile } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { sdkReference } from "../scripts/sdk-reference.js";
import { errorStatus } from "../src/protocol/errors.js";
import { fieldNames } from "../src/protocol/field-names.js";
import { limits } from "../src/protocol/limits.js";
import { routes } from "../src/server/routes.js";
import {
  box,
  collection,
  eventually,
  fix,
  rawSocket,
  served,
  temporaryDirectory,
  wakeline,
} from "./support/harness.js";
import { lacks, pythonPath, root } from "./support/needs.js";

const TUTORIAL = "docs/tutorial.md";
const pages = [
  "README.md",
  ...readdirSync(join(root, "docs")).flatMap((name) => (name.endsWith(".md") ? `docs/${name}` : [])),
];
const read = (page) => readFileSync(join(root, page), "utf8").replace(/ +\|/g, " |");
const blocks = (language) =>
  pages.flatMap((page) =>
    Array.from(read(page).matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, "gms")), ([, code]) => [page, code]),
  );
const shellLines = blocks("sh").flatMap(([, code]) => code.trim().split("\n"));
/** These run until they are stopped, or need a broker; other tests run their like. */
const isEndless = (line) => /^wakeline serve|--kafka /.test(line);

const depots = collection([box("hq", -97.75, 30.26, -97.73, 30.28)]);
const vans = ["van-1", "van-2"].flatMap((id) =>
  [-97.76, -97.74, -97.72].map((lon, i) => fix(id, i * 60, lon, 30.27, { speed: 5, props: { status: "free" } })),
);

/** A server with the data that the manual speaks of, and a folder in which the package is installed. */
async function reader() {
  const cwd = temporaryDirectory();
  const { url, db, engine } = await served({ internals: { archive: { url: join(cwd, "archive"), everyMs: 600_000 } } });
  await db.putFeatures("depots", depots);
  await db.putWatch("arrivals", { fleet: "vans", layer: "depots" });
  await db.ingest("vans", vans);
  await db.ingest("requests", fix("request-1", 30, -97.7, 30.3));
  await engine.archiver.pass();
  mkdirSync(join(cwd, "node_modules"));
  symlinkSync(root, join(cwd, "node_modules/wakeline"));
  writeFileSync(join(cwd, "my-zones.geojson"), JSON.stringify(depots));
  writeFileSync(
    join(cwd, "my-export.csv"),
    ["id,t,lon,lat", ...vans.map(({ id, t, lon, lat }) => [id, t, lon, lat])].join("\n"),
  );
  const local = (code) => code.replace(/localhost:742[01]/g, new URL(url).host);
  const run = (program, args) =>
    promisify(execFile)(program, args.map(local), {
      cwd,
      env: {
        ...process.env,
        WAKELINE_URL: url,
        WAKELINE_COMMAND: join(root, "dist/cli/main.js"),
        SPARK_LOCAL_IP: "127.0.0.1",
        PYSPARK_PYTHON: pythonPath(),
      },
    });
  return { url, db, run };
}

test("the tutorial's programs print what it says, one after another", async () => {
  const { run } = await reader();
  const [programs, outputs] = ["js", "text"].map((language) => blocks(language).filter(([page]) => page === TUTORIAL));
  expect(programs).toHaveLength(5);
  for (const [at, [, code]] of programs.entries())
    expect((await run(process.execPath, ["--input-type=module", "-e", code])).stdout).toBe(outputs[at][1]);
});

test("the SDK's reference is that of its types", () => {
  expect(readFileSync(join(root, "docs/sdk.md"), "utf8")).toBe(sdkReference());
});

test.each(blocks("js").filter(([page]) => page !== TUTORIAL))(
  "a program in %s runs and prints something",
  async (_page, code) => {
    const { run } = await reader();
    expect((await run(process.execPath, ["--input-type=module", "-e", code])).stdout).not.toBe("");
  },
);

test.skipIf(lacks("python")).each(blocks("sql"))("the SQL in %s has rows in DuckDB", async (_page, code) => {
  const { run } = await reader();
  const program = "import duckdb, sys; print(duckdb.sql(sys.argv[1]).fetchall())";
  expect((await run(pythonPath(), ["-c", program, code])).stdout).toContain("van-1");
});

test.skipIf(lacks("python", "java")).each(blocks("python").filter(([page]) => page === "docs/spark.md"))(
  "the Python in %s runs and prints something",
  async (_page, code) => {
    const { run } = await reader();
    expect((await run(pythonPath(), ["-c", code])).stdout).toContain("van-1");
  },
  300_000,
);

test("every query has rows", async () => {
  const { db } = await reader();
  expect(blocks("json").length).toBeGreaterThan(5);
  for (const [, code] of blocks("json")) expect((await db.query(JSON.parse(code))).rows, code).not.toEqual([]);
});

test("every frame is answered with a result", async () => {
  const { socket, frames } = await rawSocket((await reader()).url);
  for (const line of blocks("jsonl")[0][1].trim().split("\n")) {
    socket.send(line);
    await eventually(() => expect(frames).toContainEqual({ id: JSON.parse(line).id, result: expect.anything() }), 5000);
  }
});

test.skipIf(lacks("bash", "curl"))("every command that ends by itself succeeds", async () => {
  const { run } = await reader();
  const define = `set -o pipefail; wakeline() { "${process.execPath}" "${join(root, "dist/cli/main.js")}" "$@"; }`;
  for (const line of shellLines.filter((line) => !line.startsWith("npm") && !isEndless(line)))
    await expect(run("bash", ["-c", `${define}; ${line}`]), line).resolves.toBeDefined();
});

test("the other commands use only scripts and flags that exist, and every flag of serve is described", async () => {
  const { scripts } = JSON.parse(read("package.json"));
  for (const line of shellLines.filter((line) => line.startsWith("npm")))
    expect(scripts).toHaveProperty(/^npm (?:run )?(\S+)/.exec(line)[1]);
  const flagsOf = async (command) => (await wakeline([command, "--help"])).stdout.match(/(?<=^ {2})--[\w-]+/gm);
  for (const line of shellLines.filter(isEndless))
    expect(await flagsOf(line.split(" ")[1])).toEqual(expect.arrayContaining(line.match(/--[\w-]+/g)));
  for (const flag of await flagsOf("serve"))
    expect(
      ["operations", "access", "kafka", "mqtt", "cluster", "replicas", "archive"]
        .map((page) => read(`docs/${page}.md`))
        .join(),
    ).toContain(`\`${flag}\``);
});

test("the tables of limits, errors, routes and field names are those of the code", () => {
  const shown = (value) => (value % 2 ** 20 === 0 ? `${value / 2 ** 20} MiB` : value.toLocaleString("en-US"));
  for (const [name, value] of Object.entries(limits))
    expect(read("docs/operations.md")).toContain(`| \`${name}\` | ${shown(value)} |`);
  for (const [code, status] of Object.entries(errorStatus))
    expect(read("docs/protocol.md")).toContain(`| \`${code}\` | ${status} |`);
  for (const [field, names] of Object.entries(fieldNames))
    expect(read("docs/inputs.md")).toContain(`| \`${field}\` | ${names.join(", ")} |`);
  const lines = read("docs/protocol.md").split("\n");
  for (const { method, path, role } of routes)
    expect(
      lines.find((line) => line.startsWith(`| \`${method} ${path}\``)),
      path,
    ).toMatch(new RegExp(`${role} \\|$`));
});

test.each(pages)("the links of %s lead somewhere", (page) => {
  const targets = read(page).match(/(?<=\]\()(?!https?:)[^)#]+/g) ?? [];
  expect(targets.filter((target) => !existsSync(join(root, dirname(page), target)))).toEqual([]);
});
