import { type Command, Option } from "commander";
import { badRequest } from "../../protocol/errors.js";
import { isoTime } from "../../protocol/time.js";
import type { EventType, WatchEvent } from "../../protocol/watches.js";
import { cellText, csvLine, featureOf, tableColumns } from "../../server/formats.js";
import {
  duration,
  idList,
  list,
  metres,
  type ServerFlags,
  wholeNumber,
  withExamples,
  withServerFlags,
} from "../flags.js";
import { withDatabase } from "../remote.js";
import { print, printable, say, untilInterrupted } from "../terminal.js";

interface WatchFlags extends ServerFlags {
  fleet?: string;
  layer?: string;
  events?: EventType[];
  ids?: string[];
  features?: string[];
  linear?: boolean;
  maxGap?: number;
  dwell?: number;
  margin?: number;
  replace?: boolean;
  after?: string;
  limit?: number;
  duration?: number;
  format?: keyof typeof lineFormats;
}

const columns = tableColumns({
  cursor: "text",
  type: "text",
  id: "text",
  feature: "text",
  t: "time",
  lon: "number",
  lat: "number",
  initial: "boolean",
  since: "time",
  reason: "text",
});

export function eventLine({ t, type, id, feature, initial, reason }: WatchEvent): string {
  const note = initial ? "initial" : reason;
  return `${printable(`${isoTime(t)}  ${type.padEnd(5)}  ${id}  ${feature}${note ? `  (${note})` : ""}`)}\n`;
}

/** A stream has no end at which to close a list, so JSON comes a line at a time. */
const lineFormats = {
  table: eventLine,
  csv: (event: WatchEvent): string => csvLine(columns.map((column) => cellText(column, { ...event }))),
  json: (event: WatchEvent): string => `${JSON.stringify(event)}\n`,
  ndjson: (event: WatchEvent): string => `${JSON.stringify(event)}\n`,
  geojson: (event: WatchEvent): string => `${JSON.stringify(featureOf({ ...event }))}\n`,
};

export function addWatch(program: Command): void {
  const command = program
    .command("watch")
    .description("follow a watch's events; with --fleet and --layer, create it first")
    .argument("<name>")
    .option("--fleet <fleet>")
    .option("--layer <layer>")
    .option("--events <type,...>", "of enter, leave, cross and dwell (default: enter,leave)", list)
    .option("--ids <id,...>", "only these objects", idList)
    .option("--features <id,...>", "only these fences", idList)
    .option("--linear", "take objects to move evenly between fixes")
    .option("--max-gap <duration>", "with --linear, not across longer gaps", duration)
    .option("--dwell <duration>", "announce visits that last this long", duration)
    .option("--margin <metres>", "leave a fence only this far beyond it", metres)
    .option("--replace", "start afresh if the watch exists with another definition")
    .option("--after <cursor>", 'begin after this cursor, or at "start" (default: now)')
    .option("--limit <n>", "stop after this many events", wholeNumber(1, 2 ** 53))
    .option("--duration <duration>", "stop after this long, such as 30s", duration)
    .addOption(
      new Option("--format <format>", "(default: table on a terminal, else csv)").choices(Object.keys(lineFormats)),
    );
  withExamples(withServerFlags(command), "watch arrivals --fleet vans --layer depots --dwell 5m").action(watch);
}

function watch(name: string, flags: WatchFlags): Promise<void> {
  const { fleet, layer, events, ids, features, linear, maxGap, dwell, margin, replace } = flags;
  const definesWatch = [fleet, layer, events, ids, features, linear, maxGap, dwell, margin, replace].some(
    (flag) => flag !== undefined,
  );
  if (definesWatch && !(fleet && layer)) throw badRequest("to create a watch, give both --fleet and --layer");
  const format = flags.format ?? (process.stdout.isTTY ? "table" : "csv");
  return withDatabase(flags, async (db) => {
    const interpolation = linear ? "linear" : "step";
    const isNew =
      fleet &&
      layer &&
      (await db.putWatch(name, { fleet, layer, events, ids, features, interpolation, maxGap, dwell, margin, replace }))
        .created;
    const subscription = db.subscribe(name, {
      after: flags.after ?? (isNew ? "start" : undefined),
      signal: untilInterrupted(flags.duration),
    });
    await subscription.ready;
    say(`Following ${name}. Ctrl-C stops; the watch goes on.`);
    if (format === "csv") await print(csvLine(columns.map(({ heading }) => heading)));
    let left = flags.limit ?? Infinity;
    for await (const event of subscription) {
      await print(lineFormats[format](event));
      if (--left === 0) break;
    }
  });
}
