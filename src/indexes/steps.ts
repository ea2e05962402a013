import { setImmediate as nextTurn } from "node:timers/promises";

let lastStep: Promise<void> = Promise.resolve();

/** Long work on the main thread waits here between its steps. However much of it there is, one step runs between two polls for I/O. */
export function nextStep(): Promise<void> {
  lastStep = lastStep.then(() => nextTurn());
  return lastStep;
}

/** Runs work that yields after each of its steps. */
export async function inSteps(work: Iterator<void>): Promise<void> {
  while (!work.next().done) await nextStep();
}

export function atOnce(work: Iterator<void>): void {
  while (!work.next().done);
}
