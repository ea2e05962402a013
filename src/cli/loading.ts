import type { FeatureCollection, Geometry } from "geojson";
import { Staging } from "../indexes/staging.js";
import type { ParsedWrite, TimeRules } from "../ingest/collector.js";
import { unusedName } from "../ingest/features.js";
import { readFences } from "../ingest/fence-files.js";
import { openInput } from "../ingest/files/inputs.js";
import { nothingUsable, resultSoFar } from "../ingest/results.js";
import { Screen, withRefusals } from "../ingest/screen.js";
import { type FileOptions, readTracks, type TrackOptions } from "../ingest/track-files.js";
import type { PutFeaturesResult } from "../protocol/database.js";
import { badRequest, WakelineError } from "../protocol/errors.js";
import { addResult, emptyResult, type IngestResult } from "../protocol/fixes.js";
import { type RuleFlags, rulesOf } from "./rule-flags.js";
import { counted, progress, say } from "./terminal.js";

export const TRACK_FORMATS =
  "CSV, xlsx, JSON, GPX, KML, TCX, FIT, NMEA, Parquet, Arrow and more; gzipped or zipped; - for stdin";
export const FENCE_FORMATS =
  "GeoJSON, KML, a shapefile, GeoPackage, FlatGeobuf, GeoParquet, CSV and more; gzipped or zipped; - for stdin";

const FIXES_PER_WRITE = 20_000;
const ERRORS_SHOWN = 5;

/** Puts a file's name before whatever is wrong with it. */
export async function namingFile<Result>(path: string, work: () => Promise<Result>): Promise<Result> {
  return work().catch((error) => {
    throw error instanceof WakelineError ? error.about(path === "-" ? "stdin" : path) : error;
  });
}

/** Streams one file of tracks to `write`, showing progress, and ends with a summary. `write` answers for the fixes alone. */
export function loadTracks(
  path: string,
  rules: TimeRules,
  options: TrackOptions & RuleFlags,
  write: (fixes: ParsedWrite["batch"]) => Promise<IngestResult>,
  onRejected?: (rejections: ParsedWrite["rejections"]) => Promise<unknown>,
): Promise<void> {
  // A mistake in the flags is not the file's.
  rulesOf(options);
  return namingFile(path, async () => {
    let readBytes = 0;
    const input = await openInput(path, (bytes) => {
      readBytes += bytes;
    });
    const writes = readTracks(input, rules, options, FIXES_PER_WRITE);
    const share = (): number | undefined => (input.size === undefined ? undefined : readBytes / input.size);
    await loadWrites({ name: input.name, writes, share }, options, write, onRejected);
  });
}

interface Source {
  name: string;
  writes: AsyncIterable<ParsedWrite>;
  /** How much of it has been read, if that is known. */
  share?(): number | undefined;
  mayBeEmpty?: true;
}

export async function loadWrites(
  { name, writes, share, mayBeEmpty }: Source,
  options: RuleFlags,
  write: (fixes: ParsedWrite["batch"]) => Promise<IngestResult>,
  onRejected?: (rejections: ParsedWrite["rejections"]) => Promise<unknown>,
): Promise<void> {
  const fixRules = rulesOf(options);
  const [total, screen] = [emptyResult(), new Screen("time")];
  const reasons: Record<string, number> = {};
  let writing: Promise<unknown> | undefined;
  for await (const read of writes) {
    const { batch, refusals } = screen.pass(read.batch, fixRules, undefined, Staging.final());
    const parsed = { ...withRefusals(read, refusals), batch };
    screen.forgetOlder();
    addResult(total, resultSoFar(parsed), ERRORS_SHOWN);
    for (const [reason, count] of Object.entries(parsed.rejections)) reasons[reason] = (reasons[reason] ?? 0) + count;
    // The next part is read while this one is written.
    await writing;
    if (parsed.batch.count > 0)
      writing = write(parsed.batch).then((result) =>
        addResult(
          total,
          { ...result, errors: result.errors.map(({ code, message }) => ({ code, message })) },
          ERRORS_SHOWN,
        ),
      );
    writing?.catch(() => {});
    progress(share?.(), `${name}: ${counted(total.accepted, "fix", "fixes")}`);
  }
  await writing;
  if (Object.keys(reasons).length > 0) await onRejected?.(reasons);
  if (
    !mayBeEmpty &&
    total.accepted + total.duplicates === 0 &&
    !total.errors.some(({ code }) => code === "dropped" || code === "jump")
  )
    throw total.rejected > 0 ? nothingUsable(total) : badRequest("it has no rows of data, so it holds no fixes");
  summarise(name, total, reasons);
}

function summarise(
  name: string,
  { accepted, duplicates, rejected, errors, columns, warnings = [] }: IngestResult,
  reasons: Record<string, number>,
): void {
  const why = Object.entries(reasons)
    .map(([reason, count]) => `${count} ${reason}`)
    .join(", ");
  const number = (count: number): string => count.toLocaleString("en-US");
  say(
    `${name}: ${number(accepted)} accepted, ${number(duplicates)} duplicate, ${number(rejected)} rejected${why && ` (${why})`}`,
  );
  if (columns)
    say(
      `  columns: ${Object.entries(columns)
        .map(([field, column]) => `${field}:${column}`)
        .join(", ")}`,
    );
  for (const { line, index, message } of errors)
    say(`  ${line !== undefined ? `line ${line}: ` : index !== undefined ? `record ${index + 1}: ` : ""}${message}`);
  if (rejected > errors.length) say(`  and ${number(rejected - errors.length)} more`);
  for (const warning of warnings) say(`  note: ${warning}`);
}

/** The features of a file. With `radius`, a point that has none becomes a circle of that many metres. */
export async function loadFences(
  path: string,
  options: FileOptions & { idProperty?: string },
  radius: number | undefined,
): Promise<FeatureCollection<Geometry | null>> {
  const { features, warnings } = await readFences(await openInput(path), options);
  for (const warning of warnings) say(`${path}: note: ${warning}`);
  if (!features.features.some((feature) => feature?.geometry)) throw badRequest("it holds no feature with a geometry");
  const name = options.idProperty === undefined && unusedName(features.features);
  if (name)
    say(
      `${path}: note: the features have no ids, but each has its own ${name}; to call them by it, pass --id-property ${name}`,
    );
  for (const feature of radius === undefined ? [] : features.features) {
    if (feature?.geometry?.type === "Point") feature.properties = { radius, ...feature.properties };
  }
  return features;
}

export function reportFeatures(path: string, { stored, skipped, warnings = [] }: PutFeaturesResult): void {
  say(`${path}: ${counted(stored, "feature")}${skipped ? `, and ${skipped} without geometry skipped` : ""}`);
  for (const warning of warnings) say(`  note: ${warning}`);
}
