// npm run bench [-- SUITE...]: runs each suite in a process of its own, and puts its tables into docs/benchmarks.md.
import { spawnSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { cpus, totalmem } from "node:os";
import { fileURLToPath } from "node:url";

const usual = [
  "topological",
  "history",
  "fences",
  "ingest",
  "fleets",
  "positions",
  "watches",
  "sinks",
  "latency",
  "kafka",
  "cluster",
  "copies",
  "failover",
  "brokers",
  "knn",
  "approach",
  "relation",
  "episodes",
  "scale",
  "console",
];
/** These take ten minutes, or need a machine of 24 GiB to themselves, so they run only when named. */
const large = ["spark", "spark-large", "polling", "orders", "large-join", "billion"];
const page = new URL("../docs/benchmarks.md", import.meta.url);

async function runSuite(name) {
  const tables = await (await import(`./suites/${name}.js`)).default();
  if (!tables) return;
  const machine = `${cpus().length} cores of ${cpus()[0].model.trim()}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.versions.node}`;
  // Targets are for whoever runs a suite. The manual has only the figures.
  const figures = tables.join("\n\n").replace(/ \(target [^)]*\)/g, "");
  const section = `<!-- ${name} -->\n${figures}\n\n\`npm run bench -- ${name}\` on ${machine}.\n<!-- end -->`;
  writeFileSync(
    page,
    readFileSync(page, "utf8").replace(new RegExp(`<!-- ${name} -->.*?<!-- end -->`, "s"), () => section),
  );
}

const names = process.argv.length > 2 ? process.argv.slice(2) : usual;
const unknown = names.find((name) => ![...usual, ...large].includes(name));
if (unknown) {
  console.error(`There is no suite ${unknown}; choose from ${[...usual, ...large].join(", ")}.`);
  process.exit(1);
}
if (names.length === 1) {
  await runSuite(names[0]);
  process.exit();
}
for (const name of names) {
  console.log(`\n## ${name}`);
  if (spawnSync(process.execPath, [fileURLToPath(import.meta.url), name], { stdio: "inherit" }).status !== 0)
    process.exitCode = 1;
}
