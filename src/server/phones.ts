import type { Service } from "../engine/service.js";
import { fromOsmAnd, fromOwnTracks, fromTraccarClient, type PhoneRecord } from "../ingest/devices.js";
import { ensureHeapToParse } from "../ingest/files/json-cost.js";
import { isObject, type JsonObject } from "../ingest/leaves.js";
import { WakelineError } from "../protocol/errors.js";
import { emptyResult } from "../protocol/fixes.js";
import { validate } from "../protocol/validate.js";
import { name, speedUnit } from "../protocol/values.js";
import type { Backend } from "./context.js";
import type { Exchange } from "./exchange.js";

function messagesIn(text: string): JsonObject[] {
  ensureHeapToParse(text);
  try {
    return [JSON.parse(text)].flat().filter(isObject);
  } catch {
    return [];
  }
}

/** A phone sends again whatever is not answered with 200, so only a refusal that may pass is one. */
async function store(service: Service, fleet: string, records: PhoneRecord[]): Promise<object> {
  const fixes = records.filter((record) => record !== undefined);
  validate(name, fleet, "fleet");
  if (fixes.length === 0) return emptyResult();
  return service.perform("ingest", { fleet, fixes }).catch((error) => {
    if (!(error instanceof WakelineError) || error.code !== "bad_request") throw error;
    return { ...emptyResult(), rejected: fixes.length, errors: [{ index: 0, ...error.toJSON() }] };
  });
}

export async function osmAnd(exchange: Exchange, { service }: Backend): Promise<void> {
  const text = (await exchange.text()).trim();
  const { search } = exchange;
  const unit = validate(speedUnit.optional(), search.speedUnit, "speedUnit");
  const records = /^[{[]/.test(text)
    ? messagesIn(text).flatMap((message) => fromTraccarClient({ device_id: search.id, ...message }))
    : [fromOsmAnd({ ...search, ...Object.fromEntries(new URLSearchParams(text)) }, unit)];
  exchange.sendJson(200, await store(service, exchange.captured.fleet, records));
}

export async function ownTracks(exchange: Exchange, { service }: Backend): Promise<void> {
  const { search, request } = exchange;
  const [user, device] = ["u", "d"].map(
    (letter) => (request.headers[`x-limit-${letter}`] as string | undefined) ?? search[letter],
  );
  await store(
    service,
    exchange.captured.fleet,
    messagesIn(await exchange.text()).map((message) => fromOwnTracks(message, user, device)),
  );
  exchange.send(200, "application/json", "[]");
}
