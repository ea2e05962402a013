import { once } from "node:events";
import { LONGEST_TIMER_MS } from "../protocol/time.js";

/** Users' text with its control characters made visible, so that it cannot steer the terminal. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** A message, on stderr. */
export function say(message: string): void {
  process.stderr.write(`${process.stderr.isTTY ? "\r\x1b[K" : ""}${printable(message)}\n`);
}

/** A result, on stdout, no faster than it is read. */
export async function print(piece: string | Uint8Array): Promise<void> {
  if (!process.stdout.write(piece)) await once(process.stdout, "drain");
}

export function counted(count: number, one: string, many: string = `${one}s`): string {
  return `${count.toLocaleString("en-US")} ${count === 1 ? one : many}`;
}

const BAR_WIDTH = 24;

/** Redraws one line of progress. Where stderr is no terminal it draws nothing. */
export function progress(share: number | undefined, note: string): void {
  if (!process.stderr.isTTY) return;
  const done = Math.round(Math.min(1, share ?? 0) * BAR_WIDTH);
  const bar =
    share === undefined
      ? ""
      : `${"█".repeat(done)}${"░".repeat(BAR_WIDTH - done)} ${Math.floor(Math.min(1, share) * 100)}% `;
  process.stderr.write(`\r\x1b[K${bar}${printable(note)}`);
}

/** Aborts at the first Ctrl-C or SIGTERM, or after `afterMs`. A second signal kills the process as usual. */
export function untilInterrupted(afterMs?: number): AbortSignal {
  const stop = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => stop.abort());
  if (afterMs !== undefined) setTimeout(() => stop.abort(), Math.min(afterMs, LONGEST_TIMER_MS)).unref();
  return stop.signal;
}
