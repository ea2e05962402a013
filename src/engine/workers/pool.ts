import { Worker } from "node:worker_threads";
import { shared } from "../../indexes/arrays.js";
import type { Task } from "../../joins/task.js";
import { badRequest, fromErrorBody, messageOf, WakelineError } from "../../protocol/errors.js";
import type { FromWorker, JobSetup, ToWorker } from "./messages.js";

interface Job {
  id: number;
  setup: JobSetup;
  waiting: Ticket[];
}

interface Ticket {
  job: Job;
  input: unknown;
  resolve(output: unknown): void;
  reject(error: unknown): void;
}

interface Slot {
  worker: Worker;
  knownJobs: Set<number>;
  ticket: Ticket | undefined;
}

interface RunOptions {
  signal?: AbortSignal;
  resultBytes?: number;
}

// Workers need built code, and this path leads there from src/ as well as from dist/.
const WORKER_URL = new URL("../../../dist/engine/workers/worker.js", import.meta.url);
/** A worker that has not noticed a cancellation by then is replaced. */
const CANCEL_GRACE_MS = 2000;

/** Worker threads that take tasks from all running jobs in turn, so that a short query never waits behind a long one. */
export class Pool {
  readonly size: number;
  private readonly workerUrl: URL;
  private slots: Slot[] = [];
  /** The jobs that have tasks waiting, next in turn first. */
  private turns: Job[] = [];
  private lastJob = 0;
  private isClosed = false;

  constructor(size: number, workerUrl: URL = WORKER_URL) {
    this.size = size;
    this.workerUrl = workerUrl;
  }

  get busyWorkers(): number {
    return this.slots.filter(({ ticket }) => ticket).length;
  }

  get waitingTasks(): number {
    return this.turns.reduce((sum, job) => sum + job.waiting.length, 0);
  }

  /** Yields outputs in the order of the inputs. Only a few tasks run ahead of the reader, which is the backpressure. */
  async *map<Data, Input, Output>(
    task: Task<Data, Input, Output>,
    data: Data,
    inputs: Iterable<Input>,
    options: RunOptions = {},
  ): AsyncGenerator<Output> {
    const { signal, resultBytes = Infinity } = options;
    const setup = { task: task.name, data, bounds: { cancelled: shared(Int32Array, 1), resultBytes } };
    const job: Job = { id: ++this.lastJob, setup, waiting: [] };
    const stop = (): void => this.stop(job, signal?.reason);
    const remaining = inputs[Symbol.iterator]();
    const ahead: Promise<unknown>[] = [];
    signal?.addEventListener("abort", stop);
    try {
      for (;;) {
        signal?.throwIfAborted();
        while (ahead.length < this.size * 2 + 1) {
          const next = remaining.next();
          if (next.done) break;
          ahead.push(this.submit(job, next.value));
        }
        if (ahead.length === 0) return;
        yield (await ahead.shift()) as Output;
      }
    } finally {
      signal?.removeEventListener("abort", stop);
      stop();
    }
  }

  async run<Data, Output>(task: Task<Data, null, Output>, data: Data, options?: RunOptions): Promise<Output> {
    const outputs = this.map(task, data, [null], options);
    const { value } = await outputs.next();
    await outputs.return(undefined);
    return value;
  }

  collectGarbage(): void {
    for (const { worker } of this.slots) worker.postMessage({ kind: "collectGarbage" } satisfies ToWorker);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    for (const job of this.turns) this.stop(job, closed());
    await Promise.all(this.slots.map((slot) => this.retire(slot, closed())));
  }

  private submit(job: Job, input: unknown): Promise<unknown> {
    const output = new Promise((resolve, reject) => {
      if (this.isClosed) return reject(closed());
      if (job.waiting.push({ job, input, resolve, reject }) === 1) this.turns.push(job);
      this.dispatch();
    });
    // It may fail while the reader is still at an earlier task, or gone.
    output.catch(() => {});
    return output;
  }

  private dispatch(): void {
    while (this.turns.length > 0) {
      const slot =
        this.slots.find(({ ticket }) => !ticket) ?? (this.slots.length < this.size ? this.spawn() : undefined);
      if (!slot) return;
      const job = this.turns.shift() as Job;
      const ticket = job.waiting.shift() as Ticket;
      if (job.waiting.length > 0) this.turns.push(job);
      const setup = slot.knownJobs.has(job.id) ? undefined : job.setup;
      try {
        slot.worker.postMessage({ kind: "run", job: job.id, setup, input: ticket.input } satisfies ToWorker);
      } catch (error) {
        ticket.reject(
          badRequest(`the query holds something that is not plain data: ${messageOf(error).slice(0, 200)}`),
        );
        continue;
      }
      slot.knownJobs.add(job.id);
      slot.ticket = ticket;
      slot.worker.ref();
    }
  }

  private spawn(): Slot {
    const slot: Slot = {
      worker: new Worker(this.workerUrl, { execArgv: [] }),
      knownJobs: new Set(),
      ticket: undefined,
    };
    const died = (cause: string): void => {
      void this.retire(
        slot,
        new WakelineError("internal", `a worker died while running the query (${cause}), and has been replaced`, true),
      );
    };
    slot.worker.on("error", (error) => died(messageOf(error)));
    slot.worker.on("exit", (code) => died(`exit code ${code}`));
    slot.worker.on("message", (reply: FromWorker) => {
      if (reply.error) slot.ticket?.reject(fromErrorBody(reply.error));
      else slot.ticket?.resolve(reply.output);
      slot.ticket = undefined;
      // An idle pool must not keep an embedding process alive.
      if (this.slots.includes(slot)) slot.worker.unref();
      this.dispatch();
    });
    slot.worker.unref();
    this.slots.push(slot);
    return slot;
  }

  private async retire(slot: Slot, error: unknown): Promise<void> {
    if (!this.slots.includes(slot)) return;
    this.slots = this.slots.filter((other) => other !== slot);
    slot.ticket?.reject(error);
    this.dispatch();
    await slot.worker.terminate();
  }

  private stop(job: Job, reason: unknown): void {
    Atomics.store(job.setup.bounds.cancelled, 0, 1);
    this.turns = this.turns.filter((other) => other !== job);
    for (const ticket of job.waiting.splice(0)) ticket.reject(reason);
    for (const slot of this.slots) {
      if (!slot.knownJobs.delete(job.id)) continue;
      slot.worker.postMessage({ kind: "forget", job: job.id } satisfies ToWorker);
      const { ticket } = slot;
      if (ticket?.job !== job) continue;
      ticket.reject(reason);
      setTimeout(() => slot.ticket === ticket && this.retire(slot, reason), CANCEL_GRACE_MS).unref();
    }
  }
}

function closed(): WakelineError {
  return new WakelineError("unavailable", "the database is closing");
}
