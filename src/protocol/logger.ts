type Log = (fields: Record<string, unknown>, message: string) => void;

/** The part of pino's interface that the engine needs. Users' text goes in the fields, never the message. */
export interface Logger {
  info: Log;
  warn: Log;
  error: Log;
}

/** Calls `log` at most `burst` times in ten seconds, for messages that input can cause in any number. */
export function rarely<Args extends unknown[]>(
  log: (...args: Args) => void,
  burst: number = 1,
): (...args: Args) => void {
  let periodEndMs = 0;
  let left = 0;
  return (...args) => {
    if (performance.now() >= periodEndMs) [periodEndMs, left] = [performance.now() + 10_000, burst];
    if (left-- > 0) log(...args);
  };
}
