import * as z from "zod";
import { WARNINGS_HEADER } from "../protocol/frames.js";
import { strict, validate } from "../protocol/validate.js";
import type { Backend } from "./context.js";
import type { Exchange } from "./exchange.js";
import { encodeResult, type Format, mediaTypes, withIsoTimes } from "./formats.js";

export const queryOptions = strict({
  format: z.enum(Object.keys(mediaTypes) as Format[]).optional(),
  times: z.enum(["iso", "ms"]).optional(),
});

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

export async function postQuery(exchange: Exchange, { service }: Backend): Promise<void> {
  const { format = acceptedFormat(exchange), times } = validate(queryOptions, exchange.search, "the URL");
  const run = service.query(await exchange.json(), exchange.signal, {
    isDrawn: format === "geojson",
    isTabular: format === "csv" || format === "parquet",
  });
  const pieces = encodeResult(times === "iso" ? withIsoTimes(run) : run, format);
  // Most formats have no place for stats, so warnings go in a header too, as a JSON list in ASCII.
  await exchange.stream(mediaTypes[format], pieces, (): Record<string, string> => {
    const warnings = run.warnings?.() ?? [];
    const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
    return warnings.length > 0 ? { [WARNINGS_HEADER]: JSON.stringify(warnings).replace(/[^ -~]/g, escaped) } : {};
  });
}
