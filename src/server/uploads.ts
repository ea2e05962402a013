import * as z from "zod";
import { readFences } from "../ingest/fence-files.js";
import { dateOrders } from "../ingest/tables/dates.js";
import { type FileOptions, readTracks } from "../ingest/track-files.js";
import type { PutFeaturesResult } from "../protocol/database.js";
import { strict, validate } from "../protocol/validate.js";
import { name, recordsPath, speedUnit, timeUnit } from "../protocol/values.js";
import type { Backend } from "./context.js";
import type { Exchange } from "./exchange.js";

const fileOptions = {
  columns: z.string().optional(),
  timeUnit: timeUnit.optional(),
  timezone: z.string().optional(),
  dateOrder: z.enum(dateOrders).optional(),
  encoding: z.string().optional(),
  records: recordsPath.optional(),
};
export const fixesUpload = strict({
  fleet: name,
  ...fileOptions,
  object: z.string().optional(),
  speedUnit: speedUnit.optional(),
});
export const featuresUpload = strict({
  layer: name,
  ...fileOptions,
  idProperty: z.string().optional(),
  replace: z.stringbool().optional(),
});

/** The body as a file, with what the headers say about how to read it. */
function uploadOf(exchange: Exchange, given: FileOptions) {
  const contentType = exchange.request.headers["content-type"];
  const encoding = /charset="?([\w-]+)/i.exec(contentType ?? "")?.[1];
  const options: FileOptions = { encoding, ...given, contentType, isRequest: true };
  return { file: { name: "", bytes: exchange.body() }, options };
}

export async function postFixes(exchange: Exchange, { service }: Backend): Promise<void> {
  const { fleet, ...given } = validate(fixesUpload, exchange.parameters, "ingest");
  const { file, options } = uploadOf(exchange, given);
  // With no bound on the size of a part, the whole body is one write.
  for await (const write of readTracks(file, service.timeRules(fleet), options, Infinity))
    exchange.sendJson(200, await service.write(fleet, write));
}

export async function postFeatures(exchange: Exchange, { service }: Backend): Promise<void> {
  const { layer, idProperty, replace, ...given } = validate(featuresUpload, exchange.parameters, "putFeatures");
  const { file, options } = uploadOf(exchange, given);
  const { features, warnings } = await readFences(file, options);
  const args = { layer, features, idProperty, replace, timeUnit: given.timeUnit };
  const result = (await service.perform("putFeatures", args)) as PutFeaturesResult;
  if (warnings.length > 0) result.warnings = [...warnings, ...(result.warnings ?? [])];
  exchange.sendJson(200, result);
}
