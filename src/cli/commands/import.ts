import type { Command } from "commander";
import { type FixBatch, fixAt } from "../../indexes/trajectories/columns.js";
import { ANY_TIME } from "../../ingest/collector.js";
import type { TrackOptions } from "../../ingest/track-files.js";
import type { Database } from "../../protocol/database.js";
import { WakelineError } from "../../protocol/errors.js";
import { addResult, emptyResult, type Fix, type IngestOptions, type IngestResult } from "../../protocol/fixes.js";
import { limits } from "../../protocol/limits.js";
import { loadArchive } from "../archives.js";
import { type ServerFlags, withExamples, withReadingFlags, withServerFlags } from "../flags.js";
import { filesAt } from "../folders.js";
import { loadTracks, TRACK_FORMATS } from "../loading.js";
import { withDatabase } from "../remote.js";
import { type RuleFlags, withRuleFlags } from "../rule-flags.js";

/** One part of a file that the server cannot use must not stop the rest. */
async function ingestPart(db: Database, fleet: string, fixes: Fix[]): Promise<IngestResult> {
  try {
    return await db.ingest(fleet, fixes, { timeUnit: "ms" });
  } catch (error) {
    if (!(error instanceof WakelineError)) throw error;
    if (error.details?.rejected) return { ...emptyResult(), rejected: fixes.length, errors: [error.toJSON()] };
    if (error.details?.limit !== "frameBytes" || fixes.length === 1) throw error;
    const total = await ingestPart(db, fleet, fixes.slice(0, fixes.length >> 1));
    addResult(total, await ingestPart(db, fleet, fixes.slice(fixes.length >> 1)), limits.errorsPerWrite);
    return total;
  }
}

export function addImport(program: Command): void {
  const command = program
    .command("import")
    .description("load files of tracks into a server")
    .argument("<fleet>")
    .argument("<file...>", `${TRACK_FORMATS}; or folders, or an archive`)
    .option("--object <id>", "the id of fixes that have none (default: the file's name)");
  withExamples(
    withServerFlags(withRuleFlags(withReadingFlags(command))),
    "import ships ais.csv.gz --columns id:MMSI,t:BaseDateTime",
  );
  command.action((fleet: string, paths: string[], flags: ServerFlags & TrackOptions & RuleFlags) =>
    withDatabase(flags, async (db) => {
      // Which times are too old or too new is the server's to say.
      const write = (batch: FixBatch): Promise<IngestResult> =>
        ingestPart(
          db,
          fleet,
          batch.ids.map((id, row) => fixAt(batch, row, id)),
        );
      // It is only for the server's metrics, and the first release does not know the key.
      const report = (rejected: object): Promise<unknown> =>
        db.ingest(fleet, [], { rejected } as IngestOptions).catch(() => {});
      for (const path of paths)
        if (!(await loadArchive(path, fleet, flags, write)))
          for (const file of await filesAt(path)) await loadTracks(file, ANY_TIME, flags, write, report);
    }),
  );
}
