import type { Command } from "commander";
import { fixAt } from "../../indexes/trajectories/columns.js";
import type { TrackOptions } from "../../ingest/track-files.js";
import type { Database, PutFeaturesResult } from "../../protocol/database.js";
import { WakelineError } from "../../protocol/errors.js";
import { addResult, emptyResult, type Fix, type IngestResult } from "../../protocol/fixes.js";
import { limits } from "../../protocol/limits.js";
import { example, metres, type ServerFlags, withReadingFlags, withServerFlags } from "../flags.js";
import { about, loadFences, loadTracks } from "../loading.js";
import { withDatabase } from "../remote.js";
import { counted, say } from "../terminal.js";

/** Which times are too old or too new is the server's to say. */
const ANY_TIME = { nowMs: 0, newestMs: Infinity, oldestMs: -Infinity };

/** One part of a file that the server cannot use must not stop the rest. */
async function ingestPart(db: Database, fleet: string, fixes: Fix[]): Promise<IngestResult> {
  try {
    return await db.ingest(fleet, fixes, { timeUnit: "ms" });
  } catch (error) {
    if (!(error instanceof WakelineError)) throw error;
    if (error.code === "bad_request" && /\(index 0\)$|is usable/.test(error.message))
      return { ...emptyResult(), rejected: fixes.length, errors: [error.toJSON()] };
    if (!error.message.includes("frameBytes") || fixes.length === 1) throw error;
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
    .argument("<file...>", "CSV, JSON, GeoJSON, GPX, KML, Parquet or GTFS-Realtime; gzipped or zipped; - for stdin")
    .option("--object <id>", "the id of fixes that have none (default: the file's name)");
  example(withServerFlags(withReadingFlags(command)), "import ships ais.csv.gz --columns id:MMSI,t:BaseDateTime");
  command.action((fleet: string, paths: string[], flags: ServerFlags & TrackOptions) =>
    withDatabase(flags, async (db) => {
      for (const path of paths)
        await loadTracks(path, ANY_TIME, flags, (batch) =>
          ingestPart(
            db,
            fleet,
            batch.ids.map((id, row) => fixAt(batch, row, id)),
          ),
        );
    }),
  );
}

export function reportFeatures(path: string, { stored, skipped, warnings = [] }: PutFeaturesResult): void {
  say(`${path}: ${counted(stored, "feature")}${skipped ? `, and ${skipped} without geometry skipped` : ""}`);
  for (const warning of warnings) say(`  note: ${warning}`);
}

export function addLayer(program: Command): void {
  const command = program
    .command("layer")
    .description("load a file of fences into a server")
    .argument("<layer>")
    .argument("<file>", "GeoJSON, TopoJSON, KML, KMZ, a shapefile, CSV or GeoParquet; gzipped or zipped; - for stdin")
    .option("--id-property <name>", "the property that holds each feature's id")
    .option("--radius <metres>", "make circles of points that have no radius", metres);
  example(withServerFlags(withReadingFlags(command)), "layer tracts tracts.zip --id-property GEOID");
  command.action(
    (layer: string, path: string, flags: ServerFlags & TrackOptions & { idProperty?: string; radius?: number }) =>
      withDatabase(flags, (db) =>
        about(path, async () => {
          const { idProperty, timeUnit } = flags;
          reportFeatures(
            path,
            await db.putFeatures(layer, await loadFences(path, flags, flags.radius), { idProperty, timeUnit }),
          );
        }),
      ),
  );
}
