import type { Command } from "commander";
import { mediaTypes } from "../../server/formats/formats.js";
import { idList, type ServerFlags, time, withExamples, withServerFlags } from "../flags.js";
import { formatOption, type OutputFormat, printResult } from "../output.js";
import { download } from "../remote.js";

interface ExportFlags extends ServerFlags {
  from?: number;
  to?: number;
  ids?: string[];
  format?: OutputFormat;
}

export function addExport(program: Command): void {
  const command = program
    .command("export")
    .description("print a fleet's fixes, with their speed, heading and props")
    .argument("<fleet>")
    .option("--from <time>", "only fixes from then on", time)
    .option("--to <time>", "only fixes before then", time)
    .option("--ids <id,...>", "only these objects", idList);
  withExamples(withServerFlags(command).addOption(formatOption()), "export vans --format ndjson > vans.ndjson");
  command.action((fleet: string, { from, to, ids, ...flags }: ExportFlags) => {
    const query = { type: "fixes", fleet, from, to, ids, timeUnit: "ms" };
    return printResult(flags.format, (wanted) =>
      download(flags, "/v1/query?times=iso", mediaTypes[wanted], JSON.stringify(query)),
    );
  });
}
