import type { Arguments, Operation } from "./operations.js";

/** `admin` may do everything; `read` and `ingest` only what they say. */
export const roles = ["read", "ingest", "admin"] as const;
export type Role = (typeof roles)[number];

/** What a request reaches, for a token that is held to some names. */
export interface Touches {
  /** It is about the whole server. */
  isWhole?: true;
  fleet?: string;
  layer?: string;
  watch?: string;
  /** The definition that it gives a watch. */
  watched?: { fleet: string; layer?: string; near?: { fleet?: string } };
  id?: string;
  /** It bears on all objects of its fleet. */
  isOfAllObjects?: true;
  /** It answers with a row for each of these. */
  lists?: "fleet" | "layer" | "watch";
}

export interface OperationRule<Op extends Operation> {
  role: Role;
  /** Whether it may change anything. A client sends only the others again when a connection breaks. */
  writes: boolean;
  /** Whether its answer depends on events, which a cluster node must first catch up with. */
  readsEvents?: true;
  touches(args: Arguments<Op>): Touches;
}

const reading = { role: "read", writes: false } as const;
const changing = { role: "admin", writes: true } as const;

const wholeServer = (): Touches => ({ isWhole: true });
const wholeFleet = ({ fleet }: { fleet: string }): Touches => ({ fleet, isOfAllObjects: true });
const wholeWatch = ({ name }: { name: string }): Touches => ({ watch: name, isOfAllObjects: true });
const oneObject = ({ fleet, object }: { fleet: string; object: string }): Touches => ({ fleet, id: object });
const oneLayer = ({ layer }: { layer: string }): Touches => ({ layer });

export const operationRules: { [Op in Operation]: OperationRule<Op> } = {
  // Its ids are checked once its fixes have been read.
  ingest: { role: "ingest", writes: true, touches: ({ fleet }) => ({ fleet }) },
  putFleet: { ...changing, touches: wholeFleet },
  setProps: { role: "ingest", writes: true, touches: oneObject },
  listFleets: { ...reading, touches: () => ({ lists: "fleet" }) },
  deleteFleet: { ...changing, touches: wholeFleet },
  deleteObject: { ...changing, touches: oneObject },
  deleteFixes: { ...changing, touches: oneObject },
  putFeatures: { ...changing, touches: oneLayer },
  getFeatures: { ...reading, touches: oneLayer },
  deleteFeature: { ...changing, touches: oneLayer },
  listLayers: { ...reading, touches: () => ({ lists: "layer" }) },
  deleteLayer: { ...changing, touches: oneLayer },
  putWatch: { ...changing, touches: (args) => ({ ...wholeWatch(args), watched: args.watch }) },
  updateWatch: { ...changing, touches: wholeWatch },
  getEvents: { ...reading, readsEvents: true, touches: ({ watch }) => ({ watch }) },
  listWatches: { ...reading, readsEvents: true, touches: () => ({ lists: "watch" }) },
  deleteWatch: { ...changing, touches: wholeWatch },
  putSink: { ...changing, touches: wholeServer },
  listSinks: { role: "admin", writes: false, readsEvents: true, touches: wholeServer },
  deleteSink: { ...changing, touches: wholeServer },
  getCluster: { ...reading, touches: wholeServer },
  promote: { ...changing, touches: wholeServer },
};
