import { readFile } from "node:fs/promises";
import { text } from "node:stream/consumers";
import type { Command } from "commander";
import { parseJson } from "../../ingest/files/json-values.js";
import { badRequest, messageOf } from "../../protocol/errors.js";
import { mediaTypes } from "../../server/formats.js";
import { type ServerFlags, withExamples, withServerFlags } from "../flags.js";
import { formatOption, type OutputFormat, printResult } from "../output.js";
import { download } from "../remote.js";

interface QueryFlags extends ServerFlags {
  format?: OutputFormat;
}

function runQuery(query: unknown, flags: QueryFlags): Promise<void> {
  // Only JSON has a place for the plan.
  const format = flags.format ?? ((query as { explain?: unknown } | null)?.explain ? "json" : undefined);
  return printResult(format, (wanted) => download(flags, "/v1/query", mediaTypes[wanted], JSON.stringify(query)));
}

async function readQuery(source: string): Promise<unknown> {
  if (source.trimStart().startsWith("{")) return parseJson(source);
  const json = await (source === "-" ? text(process.stdin) : readFile(source, "utf8")).catch((error) => {
    throw badRequest(`the query is neither JSON nor a file that can be read: ${messageOf(error)}`);
  });
  return parseJson(json.trim());
}

export function addQuery(program: Command): void {
  const query = program
    .command("query")
    .description("run a query on a server")
    .argument("<query>", "JSON, a file of it, or - for stdin");
  withExamples(
    withServerFlags(query).addOption(formatOption()),
    `query '{"type": "enters", "fleet": "vans", "layer": "depots"}'`,
  );
  query.action(async (source: string, flags: QueryFlags) => runQuery(await readQuery(source), flags));
}
