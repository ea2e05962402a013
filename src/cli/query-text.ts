import { readFile } from "node:fs/promises";
import { text } from "node:stream/consumers";
import { parseJson } from "../ingest/files/json-values.js";
import { badRequest, messageOf } from "../protocol/errors.js";

/** JSON, a file of it, or - for stdin. */
export async function readQuery(source: string): Promise<unknown> {
  if (source.trimStart().startsWith("{")) return parseJson(source);
  const json = await (source === "-" ? text(process.stdin) : readFile(source, "utf8")).catch((error) => {
    throw badRequest(`the query is neither JSON nor a file that can be read: ${messageOf(error)}`);
  });
  return parseJson(json.trim());
}
