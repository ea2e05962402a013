import { parentPort } from "node:worker_threads";
import { collectGarbage } from "../../indexes/heap.js";
import { beginTask, type Task, toTaskError } from "../../joins/task.js";
import type { FromWorker, JobSetup, ToWorker } from "./messages.js";

const port = parentPort as NonNullable<typeof parentPort>;
const jobs = new Map<number, { setup: JobSetup; run?: (input: unknown) => unknown }>();

/** The buffers of an output that can be handed over rather than copied. */
function ownBuffers(output: unknown): ArrayBuffer[] {
  const columns = (ArrayBuffer.isView(output) ? [output] : Object.values(output ?? {})).filter((member) =>
    ArrayBuffer.isView(member),
  );
  return [...new Set(columns.map(({ buffer }) => buffer))].filter((buffer) => buffer instanceof ArrayBuffer);
}

async function run(tasks: object, job: number, input: unknown): Promise<FromWorker> {
  const known = jobs.get(job) as NonNullable<ReturnType<typeof jobs.get>>;
  try {
    beginTask(known.setup.bounds);
    known.run ??= await (tasks as Record<string, Task<unknown, unknown, unknown>>)[known.setup.task](known.setup.data);
    return { output: known.run(input) };
  } catch (error) {
    return { error: toTaskError(error).toJSON() };
  }
}

/** Makes this thread a worker of a pool, for the tasks of a module. */
export function serveTasks(tasks: object): void {
  port.on("message", async (message: ToWorker) => {
    if (message.kind === "forget") jobs.delete(message.job);
    else if (message.kind === "collectGarbage") collectGarbage();
    else {
      if (message.setup) jobs.set(message.job, { setup: message.setup });
      const reply = await run(tasks, message.job, message.input);
      port.postMessage(reply, reply.error ? [] : ownBuffers(reply.output));
    }
  });
}
