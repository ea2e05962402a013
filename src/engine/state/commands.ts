import { randomBytes } from "node:crypto";
import type { FixBatch } from "../../indexes/trajectories/columns.js";
import type { Extracted } from "../../indexes/trajectories/extracts.js";
import type { TrajectoryStore } from "../../indexes/trajectories/store.js";
import type { PropsPatch } from "../../protocol/fixes.js";
import type { FleetSettings } from "../../protocol/fleets.js";
import type { SinkDefinition } from "../../protocol/sinks.js";
import type { Window } from "../../protocol/time.js";
import type { WatchDefinition } from "../../protocol/watches.js";
import type { NewEvent } from "../../watches/events.js";
import type { Layer } from "./layer.js";
import type { StoredSink } from "./sinks.js";
import type { StoredFeatures, VersionChange } from "./versions.js";
import type { Watch } from "./watches.js";

/** Where an outside reader or writer has got to, kept so that it can go on from there after a restart. */
export type Bookmarks = Record<string, string>;

/** Marks a data directory as a cluster node's, and says of which cluster. */
export const CLUSTER_BOOKMARK = "cluster";

export function newRandomId(): string {
  return randomBytes(8).toString("hex");
}

/** Where the fixes of a write come from, when that is a stream. */
export interface Origin {
  bookmarks?: Bookmarks;
  /** On a cluster node: the name of a Kafka partition, which is also the key of its bookmark. */
  shard?: string;
}

/** An object's fixes of a window. JSON has no infinity, so an open end is left out. */
export interface Cut {
  id: string;
  fromMs?: number;
  toMs?: number;
}

interface Archived {
  /** The erasure must reach an archive too, which may have fixes that memory has not. */
  isArchived?: true;
}

export const windowOf = ({ fromMs = -Infinity, toMs = Infinity }: Cut): Window => ({ fromMs, toMsExclusive: toMs });

/**
 * The records of the log. They are part of the storage format. Each carries whatever it needs of the
 * clock and of chance, so that replaying it gives the same state and the same events.
 */
export type Command =
  | { kind: "start"; token: string; lead?: { database: string; term: number } }
  | ({ kind: "ingest"; fleet: string; batch: FixBatch; nowMs: number; uptimeMs?: number } & Origin)
  | { kind: "tick"; uptimeMs: number; nowMs: number; most: number }
  | { kind: "observeDue"; uptimeMs: number; nowMs: number; most: number }
  | ({ kind: "deleteFixes"; fleet: string; nowMs: number } & Cut & Origin & Archived)
  | { kind: "putFleet"; fleet: string; settings: FleetSettings }
  | { kind: "setProps"; fleet: string; id: string; props: PropsPatch; nowMs: number }
  | { kind: "bookmark"; bookmarks: Bookmarks }
  | ({ kind: "eraseObject"; fleet: string; id: string } & Archived)
  | ({ kind: "dropFleet"; fleet: string; nowMs: number } & Archived)
  | ({ kind: "voidObjects"; shard: string; fleet: string; id?: string } & Archived)
  | { kind: "archiveBegun"; url: string }
  | { kind: "archiveErased"; count: number }
  | { kind: "dropShard"; shard: string; bookmarks?: string[] }
  | { kind: "putFeatures"; layer: string; features: StoredFeatures; replace?: true }
  | { kind: "endFeature"; layer: string; id: string; atMs?: number }
  | { kind: "dropLayer"; layer: string }
  | { kind: "putWatch"; name: string; definition: WatchDefinition; replace: boolean; token: string }
  | { kind: "updateWatch"; name: string; patch: string }
  | { kind: "expireFeatures"; layer: string; cutoffMs: number; most: number }
  | { kind: "dropWatch"; name: string }
  | { kind: "putSink"; name: string; definition: SinkDefinition; token: string }
  | { kind: "sinkProgress"; name: string; token: string; cursor: string }
  | { kind: "dropSink"; name: string }
  | { kind: "expireFixes"; cutoffs: [fleet: string, cutoffMs: number][]; nowMs: number }
  | { kind: "expireEvents"; name: string; before: string };

interface CommandKind {
  /** Staging takes account of what is staged before it, so it can share a sync with others of which that is true. */
  isStaged: boolean;
  /** It takes data away, or must be logged for the server to run at all, so it goes through on a full disk or memory. */
  isFreeing: boolean;
}

export const commandKinds: Record<Command["kind"], CommandKind> = {
  start: { isStaged: false, isFreeing: true },
  ingest: { isStaged: true, isFreeing: false },
  putFleet: { isStaged: false, isFreeing: false },
  setProps: { isStaged: false, isFreeing: false },
  bookmark: { isStaged: true, isFreeing: false },
  eraseObject: { isStaged: false, isFreeing: true },
  dropFleet: { isStaged: false, isFreeing: true },
  voidObjects: { isStaged: false, isFreeing: true },
  archiveBegun: { isStaged: false, isFreeing: true },
  archiveErased: { isStaged: false, isFreeing: true },
  dropShard: { isStaged: false, isFreeing: true },
  putFeatures: { isStaged: true, isFreeing: false },
  endFeature: { isStaged: true, isFreeing: true },
  dropLayer: { isStaged: false, isFreeing: true },
  putWatch: { isStaged: false, isFreeing: false },
  updateWatch: { isStaged: false, isFreeing: false },
  observeDue: { isStaged: false, isFreeing: true },
  deleteFixes: { isStaged: false, isFreeing: true },
  tick: { isStaged: false, isFreeing: false },
  expireFeatures: { isStaged: true, isFreeing: true },
  dropWatch: { isStaged: false, isFreeing: true },
  putSink: { isStaged: false, isFreeing: false },
  sinkProgress: { isStaged: true, isFreeing: false },
  dropSink: { isStaged: false, isFreeing: true },
  expireFixes: { isStaged: false, isFreeing: true },
  expireEvents: { isStaged: false, isFreeing: true },
};

/** Changes that are never logged, since they come from a snapshot, an archive or a cluster's topics. */
export type Restoration =
  | { kind: "restoreFleet"; fleet: string; store: TrajectoryStore }
  | {
      kind: "adoptShard";
      shard: string;
      url: string;
      fleets: { fleet: string; extracts: Extracted[]; jumps: [id: string, places: number[]][] }[];
      bookmarks: Bookmarks;
      /** The bookmark that it takes away. */
      guard: string;
    }
  | { kind: "restoreSettings"; fleet: string; settings: FleetSettings | undefined }
  | { kind: "restoreLayer"; layer: string; content: Layer }
  | { kind: "restoreWatch"; watch: Watch; objects?: Iterable<[id: string, state: unknown]> }
  | { kind: "restoreSink"; name: string; sink: StoredSink | undefined }
  | { kind: "redefineWatch"; name: string; definition: WatchDefinition }
  | { kind: "changeVersions"; layer: string; changes: VersionChange[] }
  | { kind: "addEvents"; name: string; events: Iterable<[id: string, event: NewEvent]>; loggedMs: number }
  | { kind: "eraseEvents"; fleet: string; id: string };

/** All that can happen to the state. */
export type Change = Command | Restoration;
export type ChangeOf<Kind extends Change["kind"]> = Extract<Change, { kind: Kind }>;
