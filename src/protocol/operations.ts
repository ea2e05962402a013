import * as z from "zod";
import { rejectionCodes } from "./fixes.js";
import { fleetSettingsSchema } from "./fleets.js";
import { followSchema } from "./follow.js";
import { sinkSchema } from "./sinks.js";
import { atMost, strict } from "./validate.js";
import { duration, id, listOf, name, recordsPath, speedUnit, time, timeUnit } from "./values.js";
import { watchSchema } from "./watches.js";

const unit = timeUnit.optional();
const at = { at: time.optional(), timeUnit: unit };
const required = z.unknown().refine((value) => value !== undefined);

/**
 * The arguments of each operation that has one answer. In a WebSocket frame they stand beside `id` and
 * `op`, which is why none is called `id`.
 */
export const operationSchemas = {
  ingest: strict({
    fleet: name,
    fixes: required,
    timeUnit: unit,
    columns: z.string().optional(),
    speedUnit: speedUnit.optional(),
    records: recordsPath.optional(),
    /** For the metrics: how many rows the sender has left out, by reason. */
    rejected: z.partialRecord(z.enum(rejectionCodes), z.int().nonnegative()).optional(),
  }),
  putFleet: strict({ fleet: name, settings: fleetSettingsSchema.default({}) }),
  setProps: strict({ fleet: name, object: id, props: z.record(z.string(), z.unknown()) }),
  listFleets: strict({}),
  deleteFleet: strict({ fleet: name }),
  deleteObject: strict({ fleet: name, object: id }),
  deleteFixes: strict({ fleet: name, object: id, from: time.optional(), to: time.optional(), timeUnit: unit }).refine(
    ({ from, to }) => from !== undefined || to !== undefined,
    "it needs from, to or both; deleteObject erases all of an object",
  ),
  putFeatures: strict({
    layer: name,
    features: required,
    idProperty: z.string().optional(),
    timeUnit: unit,
    replace: z.boolean().optional(),
  }),
  getFeatures: strict({ layer: name, features: listOf(id).optional(), ...at }),
  deleteFeature: strict({ layer: name, feature: id, ...at }),
  listLayers: strict({}),
  deleteLayer: strict({ layer: name }),
  putWatch: strict({ name, watch: watchSchema }),
  updateWatch: strict({ name, watch: z.record(z.string(), z.unknown()) }),
  getEvents: strict({
    watch: name,
    after: z.string().optional(),
    limit: atMost(z.int().positive(), "eventsPerRead", "read in pages").default(1000),
  }),
  listWatches: strict({}),
  deleteWatch: strict({ name }),
  putSink: strict({ name, sink: sinkSchema }),
  listSinks: strict({}),
  deleteSink: strict({ name }),
  getCluster: strict({}),
  promote: strict({}),
};

export type Operation = keyof typeof operationSchemas;
export type Arguments<Op extends Operation> = z.output<(typeof operationSchemas)[Op]>;

const requestId = z.union([z.number(), z.string()], "use the id of an earlier request");
const frames = z.int().nonnegative();

/** The arguments of the ops that only a WebSocket has. */
export const socketSchemas = {
  hello: strict({ token: z.string().optional() }),
  ping: strict({}),
  query: strict({ query: z.unknown(), credit: frames.optional() }),
  subscribe: strict({ watch: name, after: z.string().optional(), credit: frames.optional() }),
  follow: strict({ query: followSchema, every: duration.prefault(250), credit: frames.optional() }),
  cancel: strict({ target: requestId }),
  credit: strict({ target: requestId, credit: frames }),
};
