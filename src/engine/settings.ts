import { availableParallelism, totalmem } from "node:os";
import * as z from "zod";
import type { JoinTuning } from "../joins/context.js";
import { messageOf } from "../protocol/errors.js";
import { limits } from "../protocol/limits.js";
import type { Logger } from "../protocol/logger.js";
import { strict, validate } from "../protocol/validate.js";
import { duration } from "../protocol/values.js";
import type { Disk } from "../storage/disk.js";
import { defaults } from "./defaults.js";
import { isSinkRule } from "./sink-hosts.js";
import type { State } from "./state/state.js";

const unitBytes: Record<string, number> = { "": 1, k: 2 ** 10, m: 2 ** 20, g: 2 ** 30, t: 2 ** 40 };

function toBytes(size: string | number): number {
  const [, amount, unit = ""] = /^(\d+(?:\.\d+)?) ?([kmgt])?(?:i?b)?$/i.exec(String(size)) ?? [];
  return Math.round(Number(amount) * unitBytes[unit.toLowerCase()]);
}

const sizeHint = 'use bytes, or text such as "512MB" or "8GB"';
const size = z
  .union([z.string(), z.number()], sizeHint)
  .refine((value) => toBytes(value) > 0, sizeHint)
  .transform(toBytes);

export function machineBytes(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity);
}

const optionsSchema = strict({
  /** The data directory. Without one, nothing is kept. */
  data: z.string().min(1).optional(),
  ephemeral: z.boolean().optional(),
  /** Threads for queries; by default one for each core. */
  workers: z.int().min(1).max(1024).default(availableParallelism),
  /** How long fixes are kept; by default for ever. */
  retain: duration.optional(),
  /** How long a version of a feature is kept after its end; by default for ever. */
  retainFeatures: duration.optional(),
  retainEvents: duration.prefault(defaults.retainEvents),
  /** The most events kept for one watch. */
  maxEvents: z.int().positive().default(defaults.maxEvents),
  maxMemory: size.prefault(() => Math.floor((machineBytes() * defaults.memoryPercent) / 100)),
  maxFuture: duration.prefault(defaults.maxFuture),
  /** The only hosts that sinks may connect to. */
  sinkAllow: z
    .array(z.string().refine(isSinkRule, "use a host, *.domain, host:port or a range such as 10.0.0.0/8"))
    .optional(),
}).refine(({ data, ephemeral }) => !(data && ephemeral), "give either data or ephemeral, not both");

export type OpenOptions = z.input<typeof optionsSchema>;

export interface ArchiveOptions {
  url: string;
  everyMs: number;
}

/** What `open()` does not offer. */
export interface Internals {
  /** Takes the place of the data directory. */
  disk?: Disk;
  now(): number;
  /** Takes the place of the clock that timers go by. */
  uptime?(): number;
  logger: Logger;
  /** Called once the engine can keep its promises no longer. It refuses everything from then on. */
  onFatal(error: unknown): void;
  isClusterNode: boolean;
  archive?: ArchiveOptions;
  /** Says, once the data is read, whether the engine is a replica. */
  shouldFollow?(state: State, disk: Disk | undefined): Promise<boolean>;
  /** How many replicas must have a write before it is answered. */
  syncReplicas: number;
  replicaWaitMs: number;
  /** How much of the log is kept in memory for a replica that may come back. */
  backlogBytes: number;
  headFixes: number;
  directoryFixes: number;
  /** A slice may always grow to this many fixes, and beyond it for a fleet with many objects. */
  sliceFixes: number;
  unmergedBytes: number;
  joinTuning: JoinTuning;
  snapshotLogBytes: number;
  snapshotEveryMs: number;
  /** How often retention, snapshots and idle merges are looked at. */
  tickMs: number;
}

export type Settings = z.output<typeof optionsSchema> & Internals;

const warn = (fields: object, message: string): void =>
  process.emitWarning(`${message} ${JSON.stringify(fields)}`, "Wakeline");

export const defaultInternals: Internals = {
  now: Date.now,
  logger: { info() {}, warn, error: warn },
  onFatal: (error) => warn({ cause: messageOf(error) }, "the database has stopped"),
  isClusterNode: false,
  syncReplicas: 0,
  replicaWaitMs: limits.replicaWaitMs,
  backlogBytes: 64 * 2 ** 20,
  headFixes: 1 << 16,
  directoryFixes: 1 << 18,
  sliceFixes: 1 << 24,
  unmergedBytes: limits.unmergedBytes,
  joinTuning: {
    broadcastBytes: 2 ** 29,
    sortedFromShapes: 1000,
    gridFromPoints: 8192,
    fewOutlines: 128,
    fixesPerOutline: 500,
  },
  snapshotLogBytes: 64 * 2 ** 20,
  snapshotEveryMs: 60_000,
  tickMs: 1000,
};

export function resolveSettings(options: OpenOptions, internals: Partial<Internals>): Settings {
  return { ...validate(optionsSchema, options, "options"), ...defaultInternals, ...internals };
}
