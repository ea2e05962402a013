import * as z from "zod";
import type { Service } from "../engine/service.js";
import { readFences } from "../ingest/fence-files.js";
import { isObject } from "../ingest/records.js";
import { dateOrders } from "../ingest/tables/dates.js";
import { type FileOptions, readTracks } from "../ingest/track-files.js";
import type { PutFeaturesResult } from "../protocol/database.js";
import { type Operation, operationSchemas } from "../protocol/operations.js";
import { strict, validate } from "../protocol/validate.js";
import { name, timeUnit } from "../protocol/values.js";
import type { Capture } from "../storage/journal.js";
import type { Role } from "./access.js";
import { backupArchive } from "./backup.js";
import type { Exchange } from "./exchange.js";
import { encodeResult, type Format, mediaTypes, withIsoTimes } from "./formats.js";
import { openApi } from "./openapi.js";
import { osmAnd, ownTracks } from "./phones.js";

/** What the routes serve from, once the server has recovered. */
export interface Backend {
  service: Service;
  capture(): Promise<Capture>;
  metrics(): Promise<{ contentType: string; text: string }>;
  status(): object;
  /** Throws while it serves, but not yet all that it should. */
  checkReady(): void;
}

export interface Route {
  method: "GET" | "POST" | "PUT" | "DELETE";
  path: string;
  summary: string;
  role: Role;
  /** The schema of what its path, its query string and perhaps its body give. */
  parameters?: z.ZodType;
  /** The argument that the body fills. */
  body?: string;
  /** Set on the routes for phones, which cannot all send a bearer token. */
  takesUrlToken?: true;
  handle(exchange: Exchange, backend: Backend): Promise<void>;
}

export const operationRoles: Record<Operation, Role> = {
  ingest: "ingest",
  listFleets: "read",
  deleteFleet: "admin",
  deleteObject: "admin",
  putFeatures: "admin",
  getFeatures: "read",
  deleteFeature: "admin",
  listLayers: "read",
  deleteLayer: "admin",
  putWatch: "admin",
  getEvents: "read",
  listWatches: "read",
  deleteWatch: "admin",
  getCluster: "read",
};

function operation(method: Route["method"], path: string, op: Operation, summary: string, body?: string): Route {
  const handle: Route["handle"] = async (exchange, { service }) => {
    const args: Record<string, unknown> = { ...exchange.search, ...exchange.params };
    if (typeof args.limit === "string" && /^\d+$/.test(args.limit)) args.limit = Number(args.limit);
    if (body) args[body] = await exchange.json();
    if (op === "putWatch" && "replace" in args && isObject(args.watch)) {
      args.watch.replace = args.replace === "true";
      delete args.replace;
    }
    exchange.sendJson(200, await service.perform(op, args));
  };
  return { method, path, summary, role: operationRoles[op], parameters: operationSchemas[op], body, handle };
}

const fileOptions = {
  columns: z.string().optional(),
  timeUnit: timeUnit.optional(),
  timezone: z.string().optional(),
  dateOrder: z.enum(dateOrders).optional(),
  encoding: z.string().optional(),
};
const fixesUpload = strict({ fleet: name, ...fileOptions, object: z.string().optional() });
const featuresUpload = strict({ layer: name, ...fileOptions, idProperty: z.string().optional() });
const queryOptions = strict({
  format: z.enum(Object.keys(mediaTypes) as Format[]).optional(),
  times: z.enum(["iso", "ms"]).optional(),
});

function uploadOptions({ request }: Exchange, options: FileOptions): FileOptions {
  const contentType = request.headers["content-type"];
  return { encoding: /charset="?([\w-]+)/i.exec(contentType ?? "")?.[1], ...options, contentType, isRequest: true };
}

async function postFixes(exchange: Exchange, { service }: Backend): Promise<void> {
  const { fleet, ...options } = validate(fixesUpload, { ...exchange.search, ...exchange.params }, "ingest");
  for await (const write of readTracks(
    { name: "", bytes: exchange.body() },
    service.timeRules(),
    uploadOptions(exchange, options),
    Infinity,
  )) {
    exchange.sendJson(200, await service.write(fleet, write));
  }
}

async function postFeatures(exchange: Exchange, { service }: Backend): Promise<void> {
  const { layer, idProperty, ...options } = validate(
    featuresUpload,
    { ...exchange.search, ...exchange.params },
    "putFeatures",
  );
  const { features, warnings } = await readFences(
    { name: "", bytes: exchange.body() },
    uploadOptions(exchange, options),
  );
  const result = (await service.perform("putFeatures", {
    layer,
    features,
    idProperty,
    timeUnit: options.timeUnit,
  })) as PutFeaturesResult;
  exchange.sendJson(
    200,
    warnings.length > 0 ? { ...result, warnings: [...warnings, ...(result.warnings ?? [])] } : result,
  );
}

/** The format that the client likes best, and JSON if it names none of ours. */
function acceptedFormat({ request }: Exchange): Format {
  const formats = Object.keys(mediaTypes) as Format[];
  const quality = (range: string): number => Number(/;\s*q=([\d.]+)/.exec(range)?.[1] ?? 1);
  const ranges = (request.headers.accept ?? "")
    .toLowerCase()
    .split(",")
    .sort((a, b) => quality(b) - quality(a));
  const named = ranges.map((range) =>
    range
      .split(";")[0]
      .trim()
      .replace(/^application\/(ndjson|jsonl)$/, mediaTypes.ndjson),
  );
  return named.flatMap((type) => formats.filter((format) => mediaTypes[format] === type))[0] ?? "json";
}

async function postQuery(exchange: Exchange, { service }: Backend): Promise<void> {
  const { format = acceptedFormat(exchange), times } = validate(queryOptions, exchange.search, "the URL");
  const run = service.query(await exchange.json(), exchange.signal, { isDrawn: format === "geojson" });
  await exchange.stream(mediaTypes[format], encodeResult(times === "iso" ? withIsoTimes(run) : run, format));
}

export const routes: Route[] = [
  {
    method: "POST",
    path: "/v1/fleets/{fleet}/fixes",
    summary: "Write fixes, in any supported format",
    role: "ingest",
    parameters: fixesUpload,
    handle: postFixes,
  },
  {
    method: "GET",
    path: "/v1/fleets/{fleet}/osmand",
    summary: "Write a fix from OsmAnd or Traccar Client",
    role: "ingest",
    takesUrlToken: true,
    handle: osmAnd,
  },
  {
    method: "POST",
    path: "/v1/fleets/{fleet}/osmand",
    summary: "Write a fix from OsmAnd or Traccar Client",
    role: "ingest",
    takesUrlToken: true,
    handle: osmAnd,
  },
  {
    method: "POST",
    path: "/v1/fleets/{fleet}/owntracks",
    summary: "Write a fix from OwnTracks",
    role: "ingest",
    takesUrlToken: true,
    handle: ownTracks,
  },
  operation("GET", "/v1/fleets", "listFleets", "List fleets"),
  operation("DELETE", "/v1/fleets/{fleet}", "deleteFleet", "Drop a fleet"),
  operation("DELETE", "/v1/fleets/{fleet}/objects/{object}", "deleteObject", "Erase an object's fixes and events"),
  operation("GET", "/v1/layers", "listLayers", "List layers"),
  operation("DELETE", "/v1/layers/{layer}", "deleteLayer", "Drop a layer"),
  {
    method: "POST",
    path: "/v1/layers/{layer}/features",
    summary: "Write features, in any supported format",
    role: operationRoles.putFeatures,
    parameters: featuresUpload,
    handle: postFeatures,
  },
  operation("GET", "/v1/layers/{layer}/features", "getFeatures", "Read a layer, or how it stood at a time"),
  operation(
    "DELETE",
    "/v1/layers/{layer}/features/{feature}",
    "deleteFeature",
    "Remove a feature, or end it at a time",
  ),
  operation("GET", "/v1/watches", "listWatches", "List watches"),
  operation("PUT", "/v1/watches/{name}", "putWatch", "Create a watch", "watch"),
  operation("DELETE", "/v1/watches/{name}", "deleteWatch", "Drop a watch"),
  operation("GET", "/v1/watches/{watch}/events", "getEvents", "Read a page of events"),
  {
    method: "POST",
    path: "/v1/query",
    summary: "Run a query; Accept chooses the format",
    role: "read",
    parameters: queryOptions,
    handle: postQuery,
  },
  {
    method: "GET",
    path: "/openapi.json",
    summary: "This API",
    role: "read",
    handle: async (exchange) => exchange.sendJson(200, openApi(routes)),
  },
  {
    method: "GET",
    path: "/v1/backup",
    summary: "A consistent copy of the data directory, as a tar archive",
    role: "admin",
    handle: async (exchange, backend) => exchange.stream("application/x-tar", backupArchive(await backend.capture())),
  },
  {
    method: "GET",
    path: "/v1/status",
    summary: "Memory, and the state of the link to Kafka",
    role: "read",
    handle: async (exchange, backend) => exchange.sendJson(200, backend.status()),
  },
  operation("GET", "/v1/cluster", "getCluster", "The nodes, and the owner, state and lag of each partition"),
  {
    method: "GET",
    path: "/metrics",
    summary: "Metrics for Prometheus",
    role: "read",
    async handle(exchange, backend) {
      const { contentType, text } = await backend.metrics();
      exchange.send(200, contentType, text);
    },
  },
];
