import type { Command } from "commander";
import { mediaTypes } from "../../server/formats/formats.js";
import { type ServerFlags, withExamples, withServerFlags } from "../flags.js";
import { formatFor, formatOption, type OutputFormat, printResult } from "../output.js";
import { readQuery } from "../query-text.js";
import { download } from "../remote.js";

interface QueryFlags extends ServerFlags {
  format?: OutputFormat;
}

function runQuery(query: unknown, flags: QueryFlags): Promise<void> {
  return printResult(formatFor(query, flags.format), (wanted) =>
    download(flags, "/v1/query", mediaTypes[wanted], JSON.stringify(query)),
  );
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
