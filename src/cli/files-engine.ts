// An engine in this process that holds some files, for the commands that need no server.

import type { Command } from "commander";
import type { Engine } from "../engine/engine.js";
import { perform } from "../engine/operations.js";
import type { FixBatch } from "../indexes/trajectories/columns.js";
import { isObject } from "../ingest/leaves.js";
import type { TrackOptions } from "../ingest/track-files.js";
import type { PutFeaturesResult } from "../protocol/database.js";
import type { IngestResult } from "../protocol/fixes.js";
import { encodeResult, formatNeeds } from "../server/formats/formats.js";
import { metres } from "./flags.js";
import { loadFences, loadTracks, namingFile, reportFeatures } from "./loading.js";
import { type OutputFormat, printResult } from "./output.js";
import type { RuleFlags } from "./rule-flags.js";
import { say } from "./terminal.js";

export interface FileFlags extends TrackOptions, RuleFlags {
  idProperty?: string;
  fenceColumns?: string;
  fenceRecords?: string;
  radius?: number;
  format?: OutputFormat;
}

export function withFenceFlags(command: Command): Command {
  return command
    .option(
      "--id-property <name>",
      "the property that holds each fence's id (default: its own id, or its position from 0)",
    )
    .option(
      "--fence-columns <map>",
      "as --columns, for a table of fences: geometry, lon, lat, radius, id, validFrom, validTo",
    )
    .option("--radius <metres>", "make circles of points that have no radius", metres)
    .option("--fence-records <name>", "the sheet, or the table of a GeoPackage, that has the fences");
}

/** Keys of --columns that only a table of fences has. */
const FENCE_KEY = /^\s*(geometry|radius|valid_?from|valid_?to)\s*[:=]/i;

/** A feature without an id goes by its position, from `first` on. Gives how many features the file has. */
export function putFenceFile(
  engine: Engine,
  layer: string,
  path: string,
  flags: FileFlags,
  first: number = 0,
): Promise<number> {
  const shared = flags.columns?.split(",").filter((pair) => FENCE_KEY.test(pair)) ?? [];
  const columns = [...shared, ...(flags.fenceColumns ? [flags.fenceColumns] : [])].join(",");
  return namingFile(path, async () => {
    const features = await loadFences(path, { ...flags, columns, records: flags.fenceRecords }, flags.radius);
    features.features.forEach((feature, position) => {
      if (isObject(feature)) feature.id ??= feature.properties?.id ?? first + position;
    });
    const { idProperty, timeUnit } = flags;
    reportFeatures(
      path,
      (await perform(engine, "putFeatures", { layer, features, idProperty, timeUnit })) as PutFeaturesResult,
    );
    return features.features.length;
  });
}

export function writerTo(engine: Engine, fleet: string): (batch: FixBatch) => Promise<IngestResult> {
  return (batch) => engine.write(fleet, { batch, rejections: {}, errors: [], stamped: 0 });
}

export function putTrackFile(engine: Engine, fleet: string, path: string, flags: FileFlags): Promise<void> {
  const columns = flags.columns
    ?.split(",")
    .filter((pair) => !FENCE_KEY.test(pair))
    .join(",");
  return loadTracks(path, engine.timeRules(), { ...flags, columns }, writerTo(engine, fleet));
}

/** Gives the number of rows. */
export async function printQuery(engine: Engine, query: unknown, wanted: OutputFormat | undefined): Promise<number> {
  let rows = 0;
  await printResult(wanted, (format) =>
    encodeResult(
      engine.manager.start(query, undefined, undefined, formatNeeds(format, query).isDrawn),
      format,
      (stats) => {
        rows = stats.rows;
        for (const warning of stats.warnings ?? []) say(`note: ${warning}`);
      },
    ),
  );
  return rows;
}
