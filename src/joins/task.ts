import { type Column, withRoom } from "../indexes/arrays.js";
import { toWakelineError, WakelineError } from "../protocol/errors.js";

/**
 * Work for the pool. A worker calls it once with what all tasks of a job share, and then calls the
 * result for each input that it is handed. It is known by its name, so it must be in `tasks.ts`.
 */
export type Task<Job, Input, Output> = (job: Job) => ((input: Input) => Output) | Promise<(input: Input) => Output>;

export interface TaskBounds {
  /** One shared word, set when the job's results are no longer wanted. */
  cancelled: Int32Array;
  /** The most that one task may produce. */
  resultBytes: number;
}

let bounds: TaskBounds = { cancelled: new Int32Array(1), resultBytes: Infinity };

export function beginTask(next: TaskBounds): void {
  bounds = next;
}

/** Long loops call this, so that a cancelled or timed-out query frees its workers. */
export function checkCancelled(): void {
  if (Atomics.load(bounds.cancelled, 0) !== 0) throw new WakelineError("cancelled", "the query was cancelled");
}

export function tooLargeForMemory(): WakelineError {
  return new WakelineError(
    "too_large",
    "the query needs more memory than --max-memory leaves for it; narrow its window, ids or area",
  );
}

export function checkResultBytes(bytes: number): void {
  if (bytes > bounds.resultBytes) throw tooLargeForMemory();
}

/** V8's words for memory that it cannot get. A length that is negative or no whole number is a fault of ours instead. */
const OUT_OF_MEMORY =
  /allocation failed|maximum size exceeded|^Invalid string length|^Invalid typed array length: \d+$/i;

export function toTaskError(error: unknown): WakelineError {
  return error instanceof RangeError && OUT_OF_MEMORY.test(error.message)
    ? tooLargeForMemory()
    : toWakelineError(error);
}

export type Columns<Types> = { [Name in keyof Types]: Types[Name] extends { prototype: infer T } ? T : never };

/** The rows that a task produces, as columns that grow. */
export class RowBuffer<Types extends Record<string, new (length: number) => Column>> {
  /** Replaced as rows are added: read it after `add`. */
  columns: Columns<Types>;
  count = 0;
  private capacity: number;

  constructor(types: Types, expectedRows: number = 0) {
    this.capacity = Math.max(256, Math.ceil(expectedRows));
    this.columns = Object.fromEntries(
      Object.entries(types).map(([name, type]) => [name, new type(this.capacity)]),
    ) as Columns<Types>;
  }

  /** Makes room for one more row, and gives its index. */
  add(): number {
    if (this.count === this.capacity) {
      this.capacity *= 2;
      const rowBytes = Object.values<Column>(this.columns as Record<string, Column>).reduce(
        (sum, column) => sum + column.BYTES_PER_ELEMENT,
        0,
      );
      checkResultBytes(this.capacity * rowBytes);
      this.columns = this.map((column) => withRoom(column, this.capacity));
    }
    return this.count++;
  }

  finish(): Columns<Types> & { count: number } {
    return { ...this.map((column) => column.subarray(0, this.count)), count: this.count };
  }

  private map(change: (column: Column) => Column): Columns<Types> {
    const entries = Object.entries(this.columns as Record<string, Column>);
    return Object.fromEntries(entries.map(([name, column]) => [name, change(column)])) as Columns<Types>;
  }
}

/** Gives what a task has counted for `explain`, and sets the counters back to 0 for the next. */
export function takeCounters(counters: Record<string, number>): object {
  const counted = { ...counters };
  for (const name in counters) counters[name] = 0;
  return counted;
}
