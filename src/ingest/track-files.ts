import { fieldNames } from "../protocol/field-names.js";
import type { IngestOptions } from "../protocol/fixes.js";
import { zoneNamed } from "../protocol/zones.js";
import { FixCollector, type ParsedWrite, type TimeRules } from "./collector.js";
import { parseColumnChoices } from "./column-map.js";
import { toBuffer } from "./files/bytes.js";
import { readerFor } from "./files/formats.js";
import { type Input, type PlainInput, plainInputs, stemOf } from "./files/inputs.js";
import { jsonValues } from "./files/json-values.js";
import type { SniffedText } from "./files/text.js";
import { type Fallbacks, RecordReader } from "./records.js";
import { noTrack } from "./results.js";
import { SoleTrack } from "./sole-track.js";
import type { DateOptions } from "./tables/dates.js";
import { recordsIn } from "./writes.js";

export interface FileOptions extends IngestOptions, DateOptions {
  encoding?: string;
  contentType?: string;
  /** In a request, unlike a file, a JSON fix without a time gets the present one, and limits on bodies hold. */
  isRequest?: boolean;
}

export interface TrackOptions extends FileOptions {
  /** The id of fixes that have none, in place of the file's name. */
  object?: string;
}

/** The fixes of a file or a request body, in writes of about `fixesPerWrite`. The last may be empty. */
export async function* readTracks(
  input: Input,
  rules: TimeRules,
  options: TrackOptions,
  fixesPerWrite: number,
): AsyncGenerator<ParsedWrite> {
  const collector = new FixCollector(rules, options.timeUnit);
  collector.zone =
    options.timezone === undefined ? undefined : zoneNamed(options.timezone, (message) => collector.warn(message));
  for await (const file of plainInputs(input, options.isRequest === true)) {
    for await (const _pause of readFile(file, collector, options))
      if (collector.count >= fixesPerWrite) yield collector.take();
  }
  yield collector.take();
}

/** Readers are loaded when they are needed: most servers only ever see JSON. */
async function* readFile(file: PlainInput, collector: FixCollector, options: TrackOptions): AsyncGenerator<void> {
  const choices = parseColumnChoices(options.columns, fieldNames);
  const soleId = options.object ?? (stemOf(file.name) || undefined);
  collector.soleTrack = soleId === undefined ? undefined : new SoleTrack(soleId);
  const warn = (message: string): void => collector.warn(message);
  const read = await readerFor<AsyncGenerator<void>>(
    file,
    { ...options, warn },
    {
      parquet: () =>
        readParquet(file, collector, new RecordReader(collector, choices, { ...options, isTable: true }), soleId),
      shapefile() {
        throw noTrack("a shapefile has no times, so it holds no track; did you swap the files of tracks and fences?");
      },
      async *gtfs() {
        const [{ readGtfsFeed }, reader] = [await import("./files/gtfs.js"), new RecordReader(collector, {})];
        for (const record of readGtfsFeed(await toBuffer(file.bytes))) reader.read(record, {});
        yield;
      },
      json: (text) =>
        readJson(text, collector, new RecordReader(collector, choices, options), {
          id: soleId,
          timeMs: options.isRequest ? collector.rules.nowMs : undefined,
        }),
      async *table(text) {
        const { readFixTable } = await import("./tables/fix-table.js");
        yield* readFixTable(text.whole, collector, { ...options, choices, soleId });
      },
      async *xml(text) {
        const { readXmlTracks } = await import("./files/xml-tracks.js");
        collector.soleTrack = undefined;
        yield* readXmlTracks(text.whole, collector, { object: options.object, soleId });
      },
    },
  );
  yield* read();
}

async function* readJson(
  text: SniffedText,
  collector: FixCollector,
  reader: RecordReader,
  fallbacks: Fallbacks,
): AsyncGenerator<void> {
  let index = 0;
  for await (const values of jsonValues(text)) {
    for (const { value, problem, line } of values) {
      collector.positionKind = line === undefined ? "index" : "line";
      for (const record of recordsIn(value, line !== undefined)) {
        collector.position = line ?? index++;
        if (problem) collector.reject("bad_record", problem);
        else reader.read(record, fallbacks);
      }
    }
    yield;
  }
}

async function* readParquet(
  file: PlainInput,
  collector: FixCollector,
  reader: RecordReader,
  id: string | undefined,
): AsyncGenerator<void> {
  const { geometry, groups } = await (await import("./files/parquet.js")).openParquet(file);
  const reproject = (await import("./files/projection.js")).reprojectionFrom(geometry?.crs);
  let index = 0;
  for await (const rows of groups) {
    for (const row of rows) {
      collector.position = index++;
      const { [geometry?.column ?? ""]: shape, ...properties } = row;
      reproject(shape as never);
      reader.read(shape ? { type: "Feature", geometry: shape, properties } : properties, { id });
      if (index % 4096 === 0) yield;
    }
  }
}
