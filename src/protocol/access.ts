import type { Operation } from "./operations.js";

/** `admin` may do everything; `read` and `ingest` only what they say. */
export type Role = "read" | "ingest" | "admin";

export interface OperationRule {
  role: Role;
  /** Whether it may change anything. A client sends only the others again when a connection breaks. */
  writes: boolean;
  /** Whether its answer depends on events, which a cluster node must first catch up with. */
  readsEvents?: true;
}

const [reading, changing]: OperationRule[] = [
  { role: "read", writes: false },
  { role: "admin", writes: true },
];

export const operationRules: Record<Operation, OperationRule> = {
  ingest: { role: "ingest", writes: true },
  putFleet: changing,
  setProps: { role: "ingest", writes: true },
  listFleets: reading,
  deleteFleet: changing,
  deleteObject: changing,
  putFeatures: changing,
  getFeatures: reading,
  deleteFeature: changing,
  listLayers: reading,
  deleteLayer: changing,
  putWatch: changing,
  updateWatch: changing,
  getEvents: { ...reading, readsEvents: true },
  listWatches: { ...reading, readsEvents: true },
  deleteWatch: changing,
  getCluster: reading,
};
