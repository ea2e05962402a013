import * as z from "zod";
import { operationRules } from "../protocol/access.js";
import { type Operation, operationSchemas } from "../protocol/operations.js";
import { strict, validate } from "../protocol/validate.js";
import { backupArchive } from "./backup.js";
import { eventsDownload, featuresDownload, getEvents, getFeatures } from "./downloads.js";
import { openApi } from "./openapi.js";
import { osmAnd, ownTracks } from "./phones.js";
import { getQuery, postQuery, queryInUrl, queryOptions } from "./query.js";
import type { Route } from "./route.js";
import { featuresUpload, fixesUpload, postFeatures, postFixes } from "./uploads.js";

function operation(
  method: Route["method"],
  path: string,
  op: Operation,
  summary: string,
  body?: string,
  isBodyKeyed?: true,
): Route {
  const handle: Route["handle"] = async (exchange, { service }) => {
    const args: Record<string, unknown> = exchange.parameters;
    if (body) args[body] = await exchange.json();
    if (body && isBodyKeyed) args[body] = validate(strict({ [body]: z.unknown() }), args[body], "the body")[body];
    exchange.sendJson(200, await service.perform(op, args));
  };
  return {
    method,
    path,
    summary,
    role: operationRules[op].role,
    parameters: operationSchemas[op],
    body,
    isBodyKeyed,
    handle,
  };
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
  operation(
    "PUT",
    "/v1/fleets/{fleet}",
    "putFleet",
    "Replace a fleet's settings, and make it if it is new",
    "settings",
  ),
  operation(
    "PATCH",
    "/v1/fleets/{fleet}/objects/{object}",
    "setProps",
    "Change an object's props without moving it",
    "props",
    true,
  ),
  operation("DELETE", "/v1/fleets/{fleet}", "deleteFleet", "Drop a fleet"),
  operation("DELETE", "/v1/fleets/{fleet}/objects/{object}", "deleteObject", "Erase an object's fixes and events"),
  operation(
    "DELETE",
    "/v1/fleets/{fleet}/objects/{object}/fixes",
    "deleteFixes",
    "Erase an object's fixes of a window",
  ),
  operation("GET", "/v1/layers", "listLayers", "List layers"),
  operation("DELETE", "/v1/layers/{layer}", "deleteLayer", "Drop a layer"),
  {
    method: "POST",
    path: "/v1/layers/{layer}/features",
    summary: "Write features, in any supported format",
    role: operationRules.putFeatures.role,
    parameters: featuresUpload,
    handle: postFeatures,
  },
  {
    ...operation("GET", "/v1/layers/{layer}/features", "getFeatures", "Read a layer, or how it stood at a time"),
    parameters: featuresDownload,
    handle: getFeatures,
  },
  operation(
    "DELETE",
    "/v1/layers/{layer}/features/{feature}",
    "deleteFeature",
    "Remove a feature, or end it at a time",
  ),
  operation("GET", "/v1/watches", "listWatches", "List watches"),
  operation("PUT", "/v1/watches/{name}", "putWatch", "Create a watch", "watch"),
  operation("PATCH", "/v1/watches/{name}", "updateWatch", "Change some keys of a watch", "watch"),
  operation("DELETE", "/v1/watches/{name}", "deleteWatch", "Drop a watch"),
  {
    ...operation("GET", "/v1/watches/{watch}/events", "getEvents", "Read a page of events"),
    parameters: eventsDownload,
    handle: getEvents,
  },
  operation("GET", "/v1/sinks", "listSinks", "List sinks, and how far each has got"),
  operation("PUT", "/v1/sinks/{name}", "putSink", "Deliver a watch's events to a webhook or a broker", "sink"),
  operation("DELETE", "/v1/sinks/{name}", "deleteSink", "Drop a sink"),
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
    path: "/v1/query",
    summary: "Run the query whose JSON is q",
    role: "read",
    parameters: queryInUrl,
    handle: getQuery,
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
    summary: "Memory, and the state of the links to Kafka, MQTT, replicas and the archive",
    role: "read",
    handle: async (exchange, backend) => exchange.sendJson(200, backend.status()),
  },
  {
    method: "GET",
    path: "/v1/console",
    summary: "The console's settings",
    role: "read",
    handle: async (exchange, { mapStyle }) => exchange.sendJson(200, { mapStyle }),
  },
  operation("POST", "/v1/promote", "promote", "Make a replica the primary"),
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
