import * as z from "zod";
import { parseJson } from "../ingest/files/json-values.js";
import { WARNINGS_HEADER } from "../protocol/frames.js";
import { strict, validate } from "../protocol/validate.js";
import type { Backend } from "./context.js";
import type { Exchange } from "./exchange.js";
import { encodeResult, type Format, formatNeeds, mediaTypes, withIsoTimes } from "./formats/formats.js";

export const outputOptions = {
  format: z.enum(Object.keys(mediaTypes) as Format[]).optional(),
  times: z.enum(["iso", "ms"]).optional(),
};
export const queryOptions = strict(outputOptions);
export const queryInUrl = strict({ q: z.string(), ...outputOptions });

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
      .replace(/;(?!\s*profile=geoparquet).*/, "")
      .trim()
      .replace(/^application\/(ndjson|jsonl)$/, mediaTypes.ndjson),
  );
  return named.flatMap((type) => formats.filter((format) => mediaTypes[format] === type))[0] ?? "json";
}

export async function postQuery(exchange: Exchange, backend: Backend): Promise<void> {
  const options = validate(queryOptions, exchange.search, "the URL");
  await answer(exchange, backend, await exchange.json(), options);
}

export async function getQuery(exchange: Exchange, backend: Backend): Promise<void> {
  const { q, ...options } = validate(queryInUrl, exchange.search, "the URL");
  await answer(exchange, backend, parseJson(q), options);
}

async function answer(
  exchange: Exchange,
  { service }: Backend,
  query: unknown,
  { format = acceptedFormat(exchange), times }: z.output<typeof queryOptions>,
): Promise<void> {
  const run = service.query(query, exchange.signal, formatNeeds(format, query));
  const pieces = encodeResult(times === "iso" ? withIsoTimes(run) : run, format);
  // Most formats have no place for stats, so warnings go in a header too, as a JSON list in ASCII.
  await exchange.stream(mediaTypes[format], pieces, (): Record<string, string> => {
    const warnings = run.warnings?.() ?? [];
    const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
    return warnings.length > 0 ? { [WARNINGS_HEADER]: JSON.stringify(warnings).replace(/[^ -~]/g, escaped) } : {};
  });
}
