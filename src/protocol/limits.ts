import { WakelineError } from "./errors.js";

const MiB = 1024 * 1024;

/** Every fixed limit. docs/operations.md says what happens at each, and a test keeps the two in step. */
export const limits = {
  bodyBytes: 256 * MiB,
  frameBytes: 128 * MiB,
  helloBytes: 16_384,
  pendingWriteBytes: 512 * MiB,
  unmergedBytes: 256 * MiB,
  expiredOnDiskMs: 900_000,
  filesPerArchive: 65_535,
  nesting: 32,
  idBytes: 256,
  propsPerFix: 512,
  propTextLength: 65_536,
  fixesPerWrite: 5_000_000,
  eventsPerWrite: 5_000_000,
  errorsPerWrite: 100,
  objectsPerFleet: 16_000_000,
  verticesPerFeature: 2_000_000,
  versionsPerLayer: 4_000_000,
  verticesPerLayer: 30_000_000,
  fleets: 10_000,
  layers: 10_000,
  watches: 10_000,
  sinks: 10_000,
  listLength: 1_000_000,
  k: 10_000_000,
  conditions: 64,
  eventsPerRead: 100_000,
  collectedRows: 10_000_000,
  connections: 10_000,
  requestsPerSocket: 4096,
  subscriptionsPerSocket: 1000,
  queriesInFlight: 256,
  socketBufferBytes: 1 * MiB,
  socketBacklogBytes: 32 * MiB,
  stalledReaderMs: 600_000,
  clusterWaitMs: 30_000,
  clusterFixBytes: 500_000,
  clusterEventsPerRecord: 200_000,
  splitObjects: 50_000,
  eventsPerDelivery: 10_000,
  sinkAnswerMs: 15_000,
  sinkAnswerBytes: 65_536,
  sinkRetryAfterMs: 3_600_000,
  mqttInboxBytes: 8 * MiB,
  labelValues: 500,
  archiveColumns: 256,
  replicaWaitMs: 10_000,
  replicaLagMs: 30_000,
  replicaBacklogBytes: 512 * MiB,
} as const;

export function overLimit(name: keyof typeof limits, what: string, remedy: string): WakelineError {
  const message = `${what} is over the limit ${name} (${limits[name]}); ${remedy}`;
  return new WakelineError("too_large", message, false, { limit: name });
}

/** For limits on how much goes on at once, where trying again later helps. */
export function atLimit(name: keyof typeof limits): WakelineError {
  const message = `the limit ${name} (${limits[name]}) is reached; try again shortly`;
  return new WakelineError("busy", message, true, { limit: name });
}

export function inMiB(bytes: number): string {
  return `${Math.round((10 * bytes) / MiB) / 10} MiB`;
}
