// What each route answers, for /openapi.json. A test holds these against real answers.
import * as z from "zod";
import { fleetSettingsSchema } from "../protocol/fleets.js";
import { eventTypes, watchSchema } from "../protocol/watches.js";
import { mediaTypes } from "./formats/formats.js";

const [text, number, count, flag] = [z.string(), z.number(), z.int(), z.boolean()];
const [time, metres, duration] = ["Epoch milliseconds", "Metres", "Milliseconds"].map((what) => number.describe(what));
const [texts, anything] = [z.array(text), z.record(text, z.unknown())];
const props = z.record(text, z.union([text, number, flag]));

/** An object that always has the first fields, and may have the others. */
function having(always: z.ZodRawShape, others: z.ZodRawShape = {}): z.ZodObject {
  return z.object({ ...always, ...z.object(others).partial().shape });
}

const listOf = (row: z.ZodType): z.ZodObject => having({ rows: z.array(row) });
const place = { lon: number, lat: number };
const motion = { speed: number.describe("Metres a second"), heading: number.describe("Degrees"), props };
const span = { id: text, start: time, end: time };
const ofFence = { distance: metres, featureProps: anything, geometry: anything };
const left = { leftId: text, leftStart: time.nullable(), leftEnd: time.nullable() };
const right = { rightId: text.nullable(), rightStart: time.nullable(), rightEnd: time.nullable() };
const ofLeft = { leftProps: anything, leftGeometry: anything };
const ofPair = { ...ofLeft, rightProps: anything, rightGeometry: anything, distance: metres.nullable() };
const sums = { visits: count, objects: count, trips: count, stays: count };

const rows = {
  "fixes, positions": having({ id: text, t: time, ...place }, { ...motion, distance: metres }),
  "visits, enters, leaves, crosses": having({ ...span, feature: text, entered: flag, left: flag }, ofFence),
  trips: having({ ...span, fixes: count, distance: metres }),
  stays: having({ ...span, ...place }),
  "with groupBy": having({ duration }, { id: text, feature: text, period: time, ...sums, ...ofFence }),
  "knn, join": having({ ...left, ...right }, { ...ofPair, rank: count, direction: z.enum(["left", "right"]) }),
  closestApproach: having({ leftId: text, rightId: text, rank: count, distance: metres, t: time }, { score: metres }),
  "with summarize: a field fn_field for each": having(left, { ...ofLeft, count }).loose(),
  objects: having({ id: text }),
};

const result = having({
  rows: z.array(z.union(Object.entries(rows).map(([types, row]) => row.describe(types)))),
  stats: having({ rows: count, ms: number }, { truncated: flag, warnings: texts, plan: anything }),
});
const written = having(
  {
    ...{ accepted: count, duplicates: count, late: count, rejected: count },
    errors: z.array(having({ code: text, message: text }, { index: count, line: count })),
  },
  { stamped: count, columns: z.record(text, text), warnings: texts },
);
const event = having(
  { cursor: text, type: z.enum(eventTypes), id: text, feature: text, t: time, ...place },
  { initial: flag, since: time, reason: text, other: text, distance: metres, ...motion, featureProps: anything },
);
const sink = having(
  {
    name: text,
    watch: text,
    url: text,
    maxEvents: count,
    signed: flag,
    headerNames: texts,
    cursor: text,
    lag: count,
    state: text,
  },
  { lastError: text },
);
const link = having({ state: text }, { problem: text }).loose();
const replication = having(
  {
    ...{ role: z.enum(["primary", "replica"]), term: count, sequence: count },
    replicas: z.array(having({ address: text, state: text, durable: flag, lagRecords: count })),
  },
  { primary: text, state: text, problem: text, lagRecords: count, lagSeconds: number },
);
const archive = having(
  { url: text, ageSeconds: number, pendingErasures: count, fixesWritten: count },
  { problem: text },
);
const memory = having({ fixes: number, fences: number, events: number, limit: number }).describe("Bytes");
const partition = having(
  { topic: text, partition: count, owner: text, state: text },
  { fleet: text, offset: count, lag: count, problem: text },
);
const nodes = z.array(having({ url: text }, { problem: text }));

const [created, updated, deleted] = [
  having({ name: text, created: flag }),
  having({ updated: flag }),
  having({ deleted: flag }),
];
const otherFormats = Object.values(mediaTypes).filter((type) => type !== mediaTypes.json);

export interface Answer {
  json?: z.ZodType;
  /** The other media types that it may have. */
  others?: string[];
}

/** By method and path. Every `DELETE` answers alike. */
const answers: Record<string, Answer> = {
  "GET /healthz": { json: having({ status: text }) },
  "GET /readyz": { json: having({ status: text }, { role: text, lagRecords: count, lagSeconds: number }) },
  "POST /v1/fleets/{fleet}/fixes": { json: written },
  "GET /v1/fleets/{fleet}/osmand": { json: written },
  "POST /v1/fleets/{fleet}/osmand": { json: written },
  "POST /v1/fleets/{fleet}/owntracks": { json: z.array(anything).describe("Empty: there is no message for the phone") },
  "GET /v1/fleets": {
    json: listOf(
      having(
        { name: text, objects: count, fixes: count },
        { start: time, end: time, warnings: texts, ...fleetSettingsSchema.shape },
      ),
    ),
  },
  "PUT /v1/fleets/{fleet}": { json: created },
  "PATCH /v1/fleets/{fleet}/objects/{object}": { json: updated },
  "GET /v1/layers": { json: listOf(having({ name: text, features: count, versions: count })) },
  "POST /v1/layers/{layer}/features": {
    json: having({ stored: count, ids: texts }, { skipped: count, warnings: texts }),
  },
  "GET /v1/layers/{layer}/features": {
    json: having({ type: z.literal("FeatureCollection"), features: z.array(anything) }),
    others: otherFormats,
  },
  "GET /v1/watches": { json: listOf(having({ name: text, kept: count, ...watchSchema.shape })) },
  "PUT /v1/watches/{name}": { json: created },
  "PATCH /v1/watches/{name}": { json: updated },
  "GET /v1/watches/{watch}/events": { json: having({ events: z.array(event), cursor: text }), others: otherFormats },
  "GET /v1/sinks": { json: listOf(sink) },
  "PUT /v1/sinks/{name}": { json: created },
  "POST /v1/query": { json: result, others: otherFormats },
  "GET /v1/query": { json: result, others: otherFormats },
  "GET /openapi.json": { json: having({ openapi: text }).loose() },
  "GET /v1/backup": { others: ["application/x-tar"] },
  "GET /v1/status": { json: having({ memory }, { kafka: link, mqtt: link, replication, archive, mapStyle: text }) },
  "GET /v1/console": { json: having({}, { mapStyle: text }) },
  "POST /v1/promote": { json: having({ role: z.literal("primary"), term: count }) },
  "GET /v1/cluster": {
    json: having(
      { group: text, node: text, ready: flag, nodes, partitions: z.array(partition) },
      { problem: text, generation: count },
    ),
  },
  "GET /metrics": { others: ["text/plain"] },
};

export function answerOf(method: string, path: string): Answer {
  return method === "DELETE" ? { json: deleted } : answers[`${method} ${path}`];
}
