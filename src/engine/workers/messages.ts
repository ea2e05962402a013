import type { TaskBounds } from "../../joins/task.js";
import type { ErrorBody } from "../../protocol/errors.js";

export interface JobSetup {
  task: string;
  data: unknown;
  bounds: TaskBounds;
}

export type ToWorker =
  /** `setup` comes with the first task of a job that this worker is given. */
  | { kind: "run"; job: number; setup: JobSetup | undefined; input: unknown }
  | { kind: "forget"; job: number }
  | { kind: "collectGarbage" };

export type FromWorker = { output: unknown; error?: undefined } | { error: ErrorBody };
