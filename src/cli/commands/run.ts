import { type Command, InvalidArgumentError } from "commander";
import { Engine } from "../../engine/engine.js";
import { perform } from "../../engine/operations.js";
import { badRequest, show } from "../../protocol/errors.js";
import { parseQuery, sourcesOf } from "../../protocol/queries.js";
import { settleTimes } from "../../protocol/query-times.js";
import { loadArchive, needsOf } from "../archives.js";
import { type FileFlags, printQuery, putFenceFile, putTrackFile, withFenceFlags, writerTo } from "../files-engine.js";
import { wholeNumber, withExamples, withReadingFlags } from "../flags.js";
import { filesAt } from "../folders.js";
import { formatFor, formatOption } from "../output.js";
import { readQuery } from "../query-text.js";
import { withRuleFlags } from "../rule-flags.js";
import { counted, say } from "../terminal.js";

type Named = [name: string, path: string][];

interface RunFlags extends FileFlags {
  fleet?: Named;
  layer?: Named;
  workers?: number;
}

/** A bare file belongs to the name before it, which is how a shell's `vans=a.csv b.csv` comes. */
function named(text: string, earlier: Named = []): Named {
  const [, name = earlier.at(-1)?.[0], path = text] = /^([\w][\w.-]*)=(.+)$/s.exec(text) ?? [];
  if (name === undefined) throw new InvalidArgumentError("Write NAME=FILE.");
  return [...earlier, [name, path]];
}

export function addRun(program: Command): void {
  const command = program
    .command("run")
    .description("answer any query from files; needs no server")
    .argument("<query>", "JSON, a file of it, or - for stdin")
    .option(
      "--fleet <name=file...>",
      "a fleet, and its files or folders of tracks, or an archive; may be repeated",
      named,
    )
    .option("--layer <name=file...>", "a layer, and its files or folders of fences; may be repeated", named)
    .option("--object <id>", "the id of fixes that have none (default: the file's name)")
    .option("--workers <n>", "threads for the query (default: one for each core)", wholeNumber(1, 1024))
    .addOption(formatOption());
  withExamples(
    withRuleFlags(withReadingFlags(withFenceFlags(command))),
    `run '{"type": "trips", "fleet": "vans"}' --fleet vans=my-export.csv`,
  ).action(run);
}

async function run(source: string, flags: RunFlags): Promise<void> {
  const given = await readQuery(source);
  const query = { ...(given as object), timezone: parseQuery(given).timezone ?? flags.timezone };
  const parsed = parseQuery(query);
  settleTimes(parsed, Date.now());
  const sources = sourcesOf(parsed);
  const filesOf = (kind: "fleet" | "layer"): Named => {
    const names = sources.flatMap((one) =>
      kind === "layer" && "fleet" in one ? [] : ((one as Record<string, string>)[kind] ?? []),
    );
    const lacking = names.find((name) => !flags[kind]?.some(([own]) => own === name));
    if (lacking)
      throw badRequest(`the query reads the ${kind} ${show(lacking)}; give its file with --${kind} ${lacking}=FILE`);
    return flags[kind]?.filter(([name]) => names.includes(name)) ?? [];
  };
  const [fleets, layers] = [filesOf("fleet"), filesOf("layer")];
  const engine = await Engine.open({ workers: flags.workers });
  try {
    let features = 0;
    for (const [layer, path] of layers)
      for (const file of await filesAt(path))
        features += await putFenceFile(engine, layer, file, flags, engine.state.layers.has(layer) ? features : 0);
    for (const [fleet, path] of fleets) {
      await perform(engine, "putFleet", { fleet });
      if (await loadArchive(path, fleet, flags, writerTo(engine, fleet), needsOf(parsed, fleet))) continue;
      for (const file of await filesAt(path)) await putTrackFile(engine, fleet, file, flags);
    }
    say(`${counted(await printQuery(engine, query, formatFor(query, flags.format)), "row")}.`);
  } finally {
    await engine.close();
  }
}
