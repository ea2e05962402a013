/** The defaults of `open()` and `serve`. They stand alone so that the command's help need not load the engine. */
export const defaults = {
  retainEvents: "7d",
  maxEvents: 10_000_000,
  maxFuture: "1h",
  archiveEvery: "10m",
  restartGrace: "15s",
  /** The rest is for queries, merges, snapshots and the runtime. */
  memoryPercent: 60,
} as const;
