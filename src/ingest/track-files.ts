import { fieldNames } from "../protocol/field-names.js";
import type { IngestOptions } from "../protocol/fixes.js";
import { zoneNamed } from "../protocol/zones.js";
import { FixCollector, type ParsedWrite, type TimeRules } from "./collector.js";
import { parseColumnChoices } from "./column-map.js";
import { Doubts } from "./doubts.js";
import { toBuffer } from "./files/bytes.js";
import { readerFor } from "./files/formats.js";
import { type Input, type PlainInput, plainInputs, stemOf } from "./files/inputs.js";
import { jsonValues } from "./files/json-values.js";
import type { TableRow } from "./files/record-table.js";
import { inFormat, tableReaders, tableRows } from "./files/record-tables.js";
import type { Text } from "./files/text.js";
import { type Fallbacks, RecordReader } from "./records.js";
import { noTrack } from "./results.js";
import { SoleTrack } from "./sole-track.js";
import type { DateOptions } from "./tables/dates.js";
import { readEachSheet } from "./tables/sheets.js";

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
  const doubts = new Doubts();
  const take = (): ParsedWrite => {
    const write = collector.take();
    // Posted JSON is mostly the newest fix of each of many objects, and must be quick.
    if (write.columns || !options.isRequest) doubts.see(write.batch);
    return write;
  };
  for await (const file of plainInputs(input, options.isRequest === true)) {
    for await (const _pause of readFile(file, collector, options)) if (collector.count >= fixesPerWrite) yield take();
  }
  const last = take();
  const warnings = [...(last.warnings ?? []), ...doubts.warnings(last.columns, options.speedUnit)];
  yield warnings.length > 0 ? { ...last, warnings } : last;
}

/** GeoLife keeps each person's tracks in a folder, under names that recur. */
function soleIdOf({ name, fullName = "" }: PlainInput): string | undefined {
  return /([^/\\]+)[/\\]Trajectory[/\\]\d+\.plt$/.exec(fullName)?.[1] ?? (stemOf(name) || undefined);
}

/** Readers are loaded when they are needed: most servers only ever see JSON. */
async function* readFile(file: PlainInput, collector: FixCollector, options: TrackOptions): AsyncGenerator<void> {
  const choices = parseColumnChoices(options.columns, fieldNames);
  const soleId = options.object ?? soleIdOf(file);
  const fallbacks = { id: soleId, isIdGuessed: options.object === undefined };
  collector.soleTrack = soleId === undefined ? undefined : new SoleTrack(soleId);
  const reader = new RecordReader(collector, choices, { ...options, guesses: !options.isRequest });
  async function* table(text: Text): AsyncGenerator<void> {
    const { readFixTable } = await import("./tables/fix-table.js");
    yield* readFixTable(text, collector, { ...options, choices, soleId });
  }
  const read = await readerFor<AsyncGenerator<void>>(
    file,
    { ...options, warn: (message) => collector.warn(message) },
    {
      ...tableReaders((format) => {
        const rows = new RecordReader(collector, choices, { ...options, isTable: true, guesses: true });
        return readRows(tableRows(format, file, options), collector, rows, fallbacks);
      }),
      xlsx: () => readEachSheet(file, options.records, (message) => collector.warn(message), table),
      table: (text) => table(text.whole),
      json: (text) =>
        readJson(jsonValues(text, options.records ? "whole" : "items"), collector, reader, {
          ...fallbacks,
          timeMs: options.isRequest ? collector.rules.nowMs : undefined,
        }),
      async *gtfs() {
        const { readGtfsFeed } = await import("./files/gtfs.js");
        const plain = new RecordReader(collector, {}, { speedUnit: options.speedUnit });
        for (const record of readGtfsFeed(await toBuffer(file.bytes))) plain.read(record, {});
        yield;
      },
      async *fit() {
        const fixes = await (await import("./files/fit.js")).readFit(file).catch(inFormat("FIT file"));
        for (const [index, fix] of fixes.entries()) {
          collector.position = index;
          reader.readCanonical(fix, fallbacks, "m/s");
        }
        yield;
      },
      async *nmea(text) {
        const { readNmea } = await import("./files/nmea.js");
        yield* readNmea(text.whole, collector, (fix) => reader.readCanonical(fix, fallbacks, "knots"));
      },
      async *xml(text) {
        const { readXmlTracks } = await import("./files/xml-tracks.js");
        collector.soleTrack = undefined;
        yield* readXmlTracks(text.whole, collector, { object: options.object, soleId, speedUnit: options.speedUnit });
      },
    },
  );
  yield* read();
}

async function* readJson(
  chunks: ReturnType<typeof jsonValues>,
  collector: FixCollector,
  reader: RecordReader,
  fallbacks: Fallbacks,
): AsyncGenerator<void> {
  let index = 0;
  let line: number | undefined;
  const onRecord = (): void => {
    collector.position = line ?? index++;
  };
  for await (const values of chunks) {
    for (const one of values) {
      line = one.line;
      collector.positionKind = line === undefined ? "index" : "line";
      if (one.problem) {
        onRecord();
        collector.reject("bad_record", one.problem);
        continue;
      }
      for (const value of line !== undefined && Array.isArray(one.value) ? one.value : [one.value]) {
        const steps = reader.begin(value, fallbacks, onRecord);
        if (steps) yield* steps;
      }
    }
    yield;
  }
}

async function* readRows(
  groups: AsyncIterable<TableRow[]>,
  collector: FixCollector,
  reader: RecordReader,
  fallbacks: Fallbacks,
): AsyncGenerator<void> {
  let index = 0;
  for await (const rows of groups) {
    for (const { geometry, properties } of rows) {
      if (index === 0 && geometry?.type.endsWith("Polygon"))
        throw noTrack("the file holds polygons, and no track; did you swap the files of tracks and fences?");
      collector.position = index++;
      reader.read(geometry ? { type: "Feature", geometry, properties } : properties, fallbacks);
      if (index % 4096 === 0) yield;
    }
  }
}
