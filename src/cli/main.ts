#!/usr/bin/env node
import { createRequire } from "node:module";
import { Command } from "commander";
import { messageOf } from "../protocol/errors.js";
import { dropUnmeantVariables } from "./flags.js";
import { say } from "./terminal.js";

type AddCommand = (program: Command) => void;

/** Loaded on demand, so that a command starts without the code of the others. */
const commands: Record<string, () => Promise<AddCommand>> = {
  serve: async () => (await import("./commands/serve.js")).addServe,
  demo: async () => (await import("./commands/demo.js")).addDemo,
  visits: async () => (await import("./commands/visits.js")).addVisits,
  run: async () => (await import("./commands/run.js")).addRun,
  import: async () => (await import("./commands/import.js")).addImport,
  layer: async () => (await import("./commands/layer.js")).addLayer,
  query: async () => (await import("./commands/query.js")).addQuery,
  watch: async () => (await import("./commands/watch.js")).addWatch,
  export: async () => (await import("./commands/export.js")).addExport,
  fleets: async () => (await import("./commands/lists.js")).addFleets,
  layers: async () => (await import("./commands/lists.js")).addLayers,
  watches: async () => (await import("./commands/lists.js")).addWatches,
  sinks: async () => (await import("./commands/lists.js")).addSinks,
  status: async () => (await import("./commands/lists.js")).addStatus,
  delete: async () => (await import("./commands/lists.js")).addDelete,
  simulate: async () => (await import("./commands/simulate.js")).addSimulate,
  backup: async () => (await import("./commands/backup.js")).addBackup,
  promote: async () => (await import("./commands/promote.js")).addPromote,
  token: async () => (await import("./commands/token.js")).addToken,
  task: async () => (await import("./commands/task.js")).addTask,
  health: async () => (await import("./commands/health.js")).addHealth,
};

const { version, description } = createRequire(import.meta.url)("../../package.json");
const program = new Command("wakeline").description(description).version(version);
const named = Object.hasOwn(commands, process.argv[2]) ? [commands[process.argv[2]]] : Object.values(commands);
for (const load of named) (await load())(program);
program.commands.forEach(dropUnmeantVariables);

// A reader such as `head` may go away, which is no failure.
process.stdout.on("error", (error: NodeJS.ErrnoException) => {
  if (error.code !== "EPIPE") say(`wakeline: cannot write the output: ${error.message}`);
  process.exit(error.code === "EPIPE" ? 0 : 1);
});

try {
  await program.parseAsync();
} catch (error) {
  say(`wakeline: ${messageOf(error)}`);
  process.exitCode = 1;
}
// Exits once the output has gone out, even if a connection to a dead broker is still retrying.
process.stdout.write("", () => process.stderr.write("", () => process.exit()));
