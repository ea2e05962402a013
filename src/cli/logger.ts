import pino from "pino";
import { printable } from "./terminal.js";

export const logLevels = ["info", "warn", "error", "silent"] as const;

/** JSON lines on stderr; on a terminal, the same laid out for reading. */
export async function createLogger(level: (typeof logLevels)[number]): Promise<pino.Logger> {
  const options = {
    level,
    base: undefined,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
  };
  if (!process.stderr.isTTY) return pino(options, pino.destination({ dest: 2, sync: true }));
  const { default: pretty } = await import("pino-pretty");
  const messageFormat = (line: Record<string, unknown>): string => printable(String(line.msg));
  return pino(
    options,
    pretty({ destination: 2, sync: true, singleLine: true, translateTime: "SYS:HH:MM:ss", messageFormat }),
  );
}
