import type { Command } from "commander";

export function addTask(program: Command): void {
  program
    .command("task", { hidden: true })
    .description("answer the Python package's requests on stdin; Spark's executors start it")
    .action(async () => (await import("../task/worker.js")).serveTasks());
}
