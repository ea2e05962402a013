import { setTimeout as sleep } from "node:timers/promises";

const LONGEST_PAUSE_MS = 3000;

/** Runs `session` again and again, with a growing pause after each failure, until `signal` aborts. */
export async function keepTrying(
  signal: AbortSignal,
  session: () => Promise<void>,
  onError: (error: unknown) => void,
): Promise<void> {
  for (let pauseMs = 100; !signal.aborted; pauseMs = Math.min(LONGEST_PAUSE_MS, pauseMs * 2)) {
    const began = performance.now();
    await session().catch((error) => signal.aborted || onError(error));
    if (performance.now() - began > 10 * LONGEST_PAUSE_MS) pauseMs = 100;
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
