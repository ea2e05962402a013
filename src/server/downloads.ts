// A page of events, and a layer, in any format.
import type { FeatureCollection } from "geojson";
import { CURSOR_HEADER } from "../protocol/frames.js";
import { operationSchemas } from "../protocol/operations.js";
import { validate } from "../protocol/validate.js";
import type { EventPage } from "../protocol/watches.js";
import type { Backend } from "./context.js";
import type { Exchange } from "./exchange.js";
import { encodeResult, mediaTypes } from "./formats/formats.js";
import { eventsResult, featuresResult } from "./formats/listed.js";
import { outputOptions, queryOptions } from "./query.js";

export const eventsDownload = operationSchemas.getEvents.extend({ format: outputOptions.format });
export const featuresDownload = operationSchemas.getFeatures.extend({ format: outputOptions.format });

export async function getEvents(exchange: Exchange, { service }: Backend): Promise<void> {
  const { format: wanted, limit, ...args } = exchange.parameters;
  const { format = "json" } = validate(queryOptions, { format: wanted }, "the URL");
  const page = (await service.perform("getEvents", {
    ...args,
    limit: /^\d+$/.test(limit) ? Number(limit) : limit,
  })) as EventPage;
  if (format === "json") return exchange.sendJson(200, page);
  const pieces = encodeResult(eventsResult(page.events), format);
  await exchange.stream(mediaTypes[format], pieces, () => ({ [CURSOR_HEADER]: page.cursor }));
}

export async function getFeatures(exchange: Exchange, { service }: Backend): Promise<void> {
  const { format: wanted, ...args } = exchange.parameters;
  const { format = "json" } = validate(queryOptions, { format: wanted }, "the URL");
  const features = "features" in args ? exchange.url.searchParams.getAll("features") : undefined;
  const layer = (await service.perform("getFeatures", { ...args, features })) as FeatureCollection;
  if (format === "json" || format === "geojson")
    return exchange.send(200, mediaTypes[format], `${JSON.stringify(layer)}\n`);
  if (format === "ndjson")
    return exchange.send(
      200,
      mediaTypes.ndjson,
      layer.features.map((feature) => `${JSON.stringify(feature)}\n`).join(""),
    );
  await exchange.stream(mediaTypes[format], encodeResult(featuresResult(layer), format));
}
