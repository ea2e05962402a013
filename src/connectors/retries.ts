import { setTimeout as sleep } from "node:timers/promises";

const LONGEST_PAUSE_MS = 2000;

/** Runs `session` again and again, with a growing pause after each failure, until `signal` aborts. */
export async function keepTrying(
  signal: AbortSignal,
  session: () => Promise<void>,
  onError: (error: unknown) => void,
): Promise<void> {
  for (let pauseMs = 100; !signal.aborted; pauseMs = Math.min(LONGEST_PAUSE_MS, pauseMs * 2)) {
    const began = performance.now();
    await session().catch((error) => signal.aborted || onError(error));
    if (performance.now() - began > 3 * LONGEST_PAUSE_MS) pauseMs = 100;
    await pause(pauseMs, signal);
  }
}

/** Tries `work` as `keepTrying` does, until it has succeeded once. */
export async function untilDone(
  signal: AbortSignal,
  work: () => Promise<unknown>,
  onError: (error: unknown) => void,
): Promise<void> {
  const done = new AbortController();
  await keepTrying(AbortSignal.any([signal, done.signal]), () => work().then(() => done.abort()), onError);
}

/** Waits, but not past an abort. */
export function pause(ms: number, signal: AbortSignal): Promise<void> {
  return sleep(ms, undefined, { signal }).catch(() => {});
}

/** Runs work one piece at a time, in the order given. */
export class SerialQueue {
  private last: Promise<unknown> = Promise.resolve();

  run<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = this.last.then(work);
    this.last = result.catch(() => {});
    return result;
  }
}

/** Gives a function whose result is newer than the call. Calls share a run of `work` that has yet to begin. */
export function sharingNextRun<Result>(work: () => Promise<Result>): () => Promise<Result> {
  const queue = new SerialQueue();
  let next: Promise<Result> | undefined;
  return () => {
    next ??= queue.run(() => {
      next = undefined;
      return work();
    });
    return next;
  };
}

/** As `Promise.all`, but a failure is reported only once nothing is under way any more. */
export async function allOrFirstError<Result>(works: Promise<Result>[]): Promise<Result[]> {
  await Promise.allSettled(works);
  return Promise.all(works);
}
