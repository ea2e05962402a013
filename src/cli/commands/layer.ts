import type { Command } from "commander";
import type { FileOptions } from "../../ingest/track-files.js";
import { metres, type ServerFlags, withExamples, withReadingFlags, withServerFlags } from "../flags.js";
import { FENCE_FORMATS, loadFences, namingFile, reportFeatures } from "../loading.js";
import { withDatabase } from "../remote.js";

interface LayerFlags extends ServerFlags, FileOptions {
  idProperty?: string;
  radius?: number;
  replace?: boolean;
}

export function addLayer(program: Command): void {
  const command = program
    .command("layer")
    .description("load a file of fences into a server")
    .argument("<layer>")
    .argument("<file>", FENCE_FORMATS)
    .option("--id-property <name>", "the property that holds each feature's id")
    .option("--radius <metres>", "make circles of points that have no radius", metres)
    .option("--replace", "also remove the layer's features that the file lacks");
  withExamples(withServerFlags(withReadingFlags(command)), "layer tracts tracts.zip --id-property GEOID").action(
    putLayer,
  );
}

function putLayer(layer: string, path: string, flags: LayerFlags): Promise<void> {
  const { idProperty, timeUnit, radius, replace } = flags;
  return withDatabase(flags, (db) =>
    namingFile(path, async () => {
      const features = await loadFences(path, flags, radius);
      reportFeatures(path, await db.putFeatures(layer, features, { idProperty, timeUnit, replace }));
    }),
  );
}
