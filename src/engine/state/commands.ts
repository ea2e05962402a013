import { randomBytes } from "node:crypto";
import type { FixBatch } from "../../indexes/trajectories/columns.js";
import type { WatchDefinition } from "../../protocol/watches.js";
import type { StoredFeatures } from "./layer.js";

/** Where an outside reader or writer has got to, kept so that it can go on from there after a restart. */
type Bookmarks = Record<string, string>;

/** Marks a data directory as a cluster node's, and says of which cluster. */
export const CLUSTER_BOOKMARK = "cluster";

export function newToken(): string {
  return randomBytes(8).toString("hex");
}

/** Where the fixes of a write come from, when that is a stream. */
export interface Origin {
  bookmarks?: Bookmarks;
  /** On a cluster node: the name of a Kafka partition, which is also the key of its bookmark. */
  shard?: string;
}

/**
 * The records of the log. They are part of the storage format. Each carries whatever it needs of the
 * clock and of chance, so that replaying it gives the same state and the same events.
 */
export type Command =
  | { kind: "start"; token: string }
  | ({ kind: "ingest"; fleet: string; batch: FixBatch; nowMs: number } & Origin)
  | { kind: "bookmark"; bookmarks: Bookmarks }
  | { kind: "eraseObject"; fleet: string; id: string }
  | { kind: "dropFleet"; fleet: string; nowMs: number }
  | { kind: "voidObjects"; shard: string; fleet: string; id?: string }
  | { kind: "dropShard"; shard: string }
  | { kind: "putFeatures"; layer: string; features: StoredFeatures }
  | { kind: "endFeature"; layer: string; id: string; atMs?: number }
  | { kind: "dropLayer"; layer: string }
  | { kind: "putWatch"; name: string; definition: WatchDefinition; replace: boolean; token: string }
  | { kind: "dropWatch"; name: string }
  | { kind: "expireFixes"; cutoffMs: number; nowMs: number }
  | { kind: "expireEvents"; name: string; before: string };
