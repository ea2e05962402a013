import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, relative, sep } from "node:path";
import { buildSync } from "esbuild";
import { expect, test } from "vitest";
import { root } from "./support/needs.js";

const source = join(root, "src");
/** Imports point down this list, never up. */
const layers = [
  "cli",
  "console",
  "index.ts",
  "server",
  "replication",
  "cluster",
  "connectors",
  "engine",
  "watches",
  "joins",
  "ingest",
  "simulator",
  "archive",
  "storage",
  "indexes",
  "client",
  "geometry",
  "protocol",
];
/** What runs in a browser may use only these. */
const allowed = { console: ["console", "client"], client: ["client", "protocol"] };

const imports = readdirSync(source, { recursive: true })
  .filter((file) => /\.tsx?$/.test(file))
  .flatMap((file) =>
    Array.from(readFileSync(join(source, file), "utf8").matchAll(/(?:from |import\()"(\.[^"]+)"/g), ([, target]) => ({
      file: file.replace(/x$/, ""),
      target: join(dirname(file), target).replace(/(\.js)?$/, ".ts"),
      from: file.split(sep)[0],
      to: relative(source, join(source, dirname(file), target)).split(sep)[0],
    })),
  );

test("imports point down the layers, never up", () => {
  expect(imports.length).toBeGreaterThan(300);
  const isWrong = ({ from, to }) =>
    !layers.includes(from) || layers.indexOf(to) < layers.indexOf(from) || allowed[from]?.includes(to) === false;
  expect(imports.filter(isWrong)).toEqual([]);
});

test("the live half and the history half do not import each other", () => {
  expect(imports.filter(({ from, to }) => from === "watches" && to === "joins")).toEqual([]);
});

test("no files import each other in a circle, types included", () => {
  let left = imports;
  // An import of a file that imports nothing is in no circle. What remains without all those is.
  for (let before = Infinity; left.length < before; ) {
    const [importers, imported] = [new Set(left.map(({ file }) => file)), new Set(left.map(({ target }) => target))];
    before = left.length;
    left = left.filter(({ file, target }) => importers.has(target) && imported.has(file));
  }
  expect(left.map(({ file, target }) => `${file} > ${target}`)).toEqual([]);
});

test("only its own folder knows the columns of a slice", () => {
  const columns =
    /\.(rowStart|runStart|baseMs)\b|[sS]lices?(\[\w+\])?\.(time|lonE7|latE7|speed|heading|props|runBoxes|cells|objects)\b/;
  const others = [...new Set(imports.map(({ file }) => file))].filter(
    (file) => !file.startsWith("console") && !file.startsWith(join("indexes", "trajectories")),
  );
  expect(others.filter((file) => columns.test(readFileSync(join(source, file), "utf8")))).toEqual([]);
});

test("a worker starts without the schema library, which is slow to load and has nothing to check there", () => {
  const entryPoints = [join(source, "engine/workers/worker.ts")];
  const { metafile } = buildSync({
    entryPoints,
    bundle: true,
    platform: "node",
    format: "esm",
    packages: "external",
    write: false,
    metafile: true,
  });
  const loaded = Object.values(metafile.inputs)
    .flatMap((file) => file.imports)
    .map(({ path }) => path);
  expect(loaded).toContain("flatbush");
  expect(loaded).not.toContain("zod");
});
