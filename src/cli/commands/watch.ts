import { type Command, InvalidArgumentError, Option } from "commander";
import type { Feature } from "geojson";
import type { ColumnTypes } from "../../joins/context.js";
import type { Database, WatchInfo } from "../../protocol/database.js";
import { badRequest } from "../../protocol/errors.js";
import { isoTime } from "../../protocol/time.js";
import type { EventType, WatchEvent, WatchInput } from "../../protocol/watches.js";
import type { TableColumn } from "../../server/formats/encoder.js";
import { cellText, csvLine, featureOf, tableColumns } from "../../server/formats/formats.js";
import { eventColumns } from "../../server/formats/listed.js";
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
  where?: WatchInput["where"];
  on?: WatchInput["on"];
  buffer?: number | string;
  dwellBy?: "fix" | "clock";
  silence?: number;
  near?: number;
  nearFleet?: string;
  maxAge?: number;
  include?: WatchInput["include"];
  schedule?: WatchInput["schedule"];
  replace?: boolean;
  after?: string;
  limit?: number;
  duration?: number;
  format?: keyof typeof lineFormats;
}

const MOST_INSPECTED_VERSIONS = 2000;

const { since: _, ...leadingColumns } = eventColumns;
const plainColumns: ColumnTypes = {
  ...leadingColumns,
  initial: "boolean",
  since: "time",
  reason: "text",
};

export function eventLine({
  t,
  type,
  id,
  feature,
  initial,
  reason,
  other,
  distance,
  since,
  props,
}: WatchEvent): string {
  const notes = [
    initial && "initial",
    reason,
    distance !== undefined && `${Math.round(distance)} m`,
    feature === "" && since !== undefined && `since ${isoTime(since)}`,
    props && JSON.stringify(props),
  ].filter(Boolean);
  return `${printable(`${isoTime(t)}  ${type.padEnd(5)}  ${id}  ${other ?? feature}${notes.length > 0 ? `  (${notes.join(", ")})` : ""}`)}\n`;
}

function columnsOf({ near, include = [] }: WatchInfo): TableColumn[] {
  return tableColumns({
    ...plainColumns,
    ...(near && { other: "text", distance: "number" }),
    ...(include.includes("props") && { speed: "number", heading: "number", props: "text" }),
    ...(include.includes("featureProps") && { featureProps: "text" }),
  });
}

/** A watch may come before its fleet and its layer, but more often a name is mistyped. */
async function warnOfNothingToWatch(db: Database, { fleet, near, layer, buffer }: WatchInfo): Promise<void> {
  const [fleets, layers] = await Promise.all([db.listFleets(), db.listLayers()]);
  for (const wanted of new Set([fleet, near?.fleet ?? fleet]))
    if (!fleets.some(({ name }) => name === wanted)) say(`warning: there is no fleet ${wanted} yet`);
  const found = layers.find(({ name }) => name === layer);
  if (layer !== "" && !found) say(`warning: there is no layer ${layer} yet`);
  if (!found || found.versions > MOST_INSPECTED_VERSIONS) return;
  const isFence = ({ geometry, properties }: Feature): boolean =>
    buffer !== undefined || !geometry.type.endsWith("Point") || typeof properties?.radius === "number";
  if (!(await db.getFeatures(layer)).features.some(isFence))
    say(`warning: the layer ${layer} has no fence; a point needs a radius, or --buffer`);
}

function json(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    throw new InvalidArgumentError("Give JSON, in single quotes for the shell.");
  }
}

/** A stream has no end at which to close a list, so JSON comes a line at a time. */
const lineFormats = {
  table: eventLine,
  csv(event: WatchEvent, columns: TableColumn[]): string {
    const row = { ...event, props: JSON.stringify(event.props), featureProps: JSON.stringify(event.featureProps) };
    return csvLine(columns.map((column) => cellText(column, row)));
  },
  json: (event: WatchEvent): string => `${JSON.stringify(event)}\n`,
  ndjson: (event: WatchEvent): string => `${JSON.stringify(event)}\n`,
  geojson: (event: WatchEvent): string => `${JSON.stringify(featureOf({ ...event }))}\n`,
};

export function addWatch(program: Command): void {
  const command = program
    .command("watch")
    .description("follow a watch's events; with --fleet, create it first")
    .argument("<name>")
    .option("--fleet <fleet>")
    .option("--layer <layer>")
    .option("--events <type,...>", "only these types; cross comes only if it is named", list)
    .option("--ids <id,...>", "only these objects", idList)
    .option("--features <id,...>", "only these fences", idList)
    .option("--linear", "take objects to move evenly between fixes")
    .option("--max-gap <duration>", "with --linear, not across longer gaps", duration)
    .option("--dwell <duration>", "announce visits that last this long", duration)
    .option("--margin <metres>", "leave a fence only this far beyond it", metres)
    .option("--where <json>", 'only fixes that pass, as in {"speed":{"gt":30}}', json)
    .option("--on <json>", 'compare fixes with fences, as in [{"left":"@id","right":"courier"}]', json)
    .option("--buffer <metres|property>", "widen each feature", (text) => (/^[\d.]+$/.test(text) ? metres(text) : text))
    .addOption(new Option("--dwell-by <what>", "what brings a dwell (default: fix)").choices(["fix", "clock"]))
    .option("--silence <duration>", "announce objects that are quiet this long", duration)
    .option("--near <metres>", "announce objects that come this near each other", metres)
    .option("--near-fleet <fleet>", "with --near: the fleet of the others")
    .option("--max-age <duration>", "with --near: how far apart in time two fixes may be", duration)
    .option("--include <what,...>", "of props and featureProps", list)
    .option(
      "--schedule <json>",
      'only events in local hours, as in {"timezone":"UTC","from":"22:00","to":"06:00"}',
      json,
    )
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
  const { fleet, layer, events, ids, features, linear, maxGap, dwell, margin, replace, where, on, buffer } = flags;
  const { dwellBy, silence, include, schedule, near: distance, nearFleet, maxAge } = flags;
  const near = distance === undefined ? undefined : { distance, fleet: nearFleet, maxAge };
  const keys = {
    layer,
    events,
    ids,
    features,
    maxGap,
    dwell,
    margin,
    replace,
    where,
    on,
    buffer,
    dwellBy,
    silence,
    include,
    schedule,
    near,
  };
  if (!near && (nearFleet ?? maxAge) !== undefined)
    throw badRequest("--near-fleet and --max-age go with --near; add it");
  if (
    [fleet, linear, ...Object.values(keys)].some((flag) => flag !== undefined) &&
    !(fleet && (layer || where || near || silence !== undefined))
  )
    throw badRequest(
      "to create a watch, give both --fleet and --layer, or in place of the layer --where, --silence or --near",
    );
  const format = flags.format ?? (process.stdout.isTTY ? "table" : "csv");
  return withDatabase(flags, async (db) => {
    const isNew =
      fleet && (await db.putWatch(name, { fleet, ...keys, interpolation: linear ? "linear" : "step" })).created;
    const subscription = db.subscribe(name, {
      after: flags.after ?? (isNew ? "start" : undefined),
      signal: untilInterrupted(flags.duration),
    });
    await subscription.ready;
    const info = (await db.listWatches()).find((one) => one.name === name);
    const columns = info ? columnsOf(info) : [];
    // It is only advice, and a cluster that is failing over cannot give it.
    if (info) await warnOfNothingToWatch(db, info).catch(() => {});
    say(`Following ${name}. Ctrl-C stops; the watch goes on.`);
    if (format === "csv") await print(csvLine(columns.map(({ heading }) => heading)));
    let left = flags.limit ?? Infinity;
    for await (const event of subscription) {
      await print(lineFormats[format](event, columns));
      if (--left === 0) break;
    }
  });
}
