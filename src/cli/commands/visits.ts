import { type Command, Option } from "commander";
import { Engine } from "../../engine/engine.js";
import { perform } from "../../engine/operations.js";
import { isObject } from "../../ingest/records.js";
import type { TrackOptions } from "../../ingest/track-files.js";
import type { PutFeaturesResult } from "../../protocol/database.js";
import { badRequest } from "../../protocol/errors.js";
import { FEATURE_PROP } from "../../protocol/group-keys.js";
import { encodeResult } from "../../server/formats.js";
import { duration, idList, list, metres, timeText, wholeNumber, withExamples, withReadingFlags } from "../flags.js";
import { loadFences, loadTracks, namingFile, reportFeatures } from "../loading.js";
import { formatOption, type OutputFormat, printResult } from "../output.js";
import { type RuleFlags, withRuleFlags } from "../rule-flags.js";
import { counted, say } from "../terminal.js";

interface VisitsFlags extends TrackOptions, RuleFlags {
  type: "visits" | "enters" | "leaves" | "crosses";
  linear?: boolean;
  maxGap?: number;
  from?: string;
  to?: string;
  splitGap?: number;
  minDuration?: number;
  minMove?: number;
  include?: string[];
  groupBy?: string[];
  orderBy?: string[];
  limit?: number;
  idProperty?: string;
  fenceColumns?: string;
  radius?: number;
  format?: OutputFormat;
}

/** The name of a property may have spaces in it. */
const keyList = (text: string, earlier?: string[]): string[] =>
  (text.includes(FEATURE_PROP) ? idList : list)(text, earlier);

export function addVisits(program: Command): void {
  const command = program
    .command("visits")
    .description("find when the objects of one file were inside the fences of another; needs no server")
    .argument("<tracks>", "CSV, JSON, GeoJSON, GPX, KML, Parquet or GTFS-Realtime; gzipped or zipped; - for stdin")
    .argument("<fences>", "GeoJSON, TopoJSON, KML, KMZ, a shapefile, CSV or GeoParquet")
    .addOption(
      new Option("--type <type>", "which visits").choices(["visits", "enters", "leaves", "crosses"]).default("visits"),
    )
    .option("--linear", "take objects to move evenly between fixes")
    .option("--max-gap <duration>", "with --linear, not across longer gaps", duration)
    .option("--from <time>", "only from then on", timeText)
    .option("--to <time>", "only before then", timeText)
    .option("--split-gap <duration>", "cut a track at each longer gap", duration)
    .option("--min-duration <duration>", "only visits that last so long", duration)
    .option("--include <list>", "distance, featureProps, geometry", list)
    .option("--min-move <metres>", "count distance only in steps of at least so much", metres)
    .option(
      "--group-by <keys>",
      "sum up by id, feature, featureProps.NAME, and hour, day, week or month in --timezone",
      keyList,
    )
    .option("--order-by <fields>", "sort by these, each led by - to go down", keyList)
    .option("--limit <rows>", "at most so many rows", wholeNumber(0, Number.MAX_SAFE_INTEGER))
    .option(
      "--id-property <name>",
      "the property that holds each fence's id (default: its own id, or its position from 0)",
    )
    .option(
      "--fence-columns <map>",
      "as --columns, for a table of fences: geometry, lon, lat, radius, id, validFrom, validTo",
    )
    .option("--radius <metres>", "make circles of points that have no radius", metres)
    .addOption(formatOption());
  withExamples(
    withRuleFlags(withReadingFlags(command)),
    "visits my-export.csv my-zones.zip --id-property NAME --type enters",
  ).action(visits);
}

/** Keys of --columns that only a table of fences has. */
const FENCE_KEY = /^\s*(geometry|radius|valid_?from|valid_?to)\s*[:=]/i;

async function putFences(engine: Engine, path: string, flags: VisitsFlags): Promise<void> {
  const shared = flags.columns?.split(",").filter((pair) => FENCE_KEY.test(pair)) ?? [];
  const columns = [...shared, ...(flags.fenceColumns ? [flags.fenceColumns] : [])].join(",");
  const features = await loadFences(path, { ...flags, columns }, flags.radius);
  features.features.forEach((feature, position) => {
    if (isObject(feature)) feature.id ??= feature.properties?.id ?? position;
  });
  const result = await perform(engine, "putFeatures", {
    layer: "fences",
    features,
    idProperty: flags.idProperty,
    timeUnit: flags.timeUnit,
  });
  const { box, sides } = engine.state.layer("fences").publishedGrid;
  if ([{ box }, ...(sides ?? [])].every((grid) => grid.box.west > grid.box.east))
    throw badRequest("it holds only points, which are no fences; make circles of them with --radius METRES");
  reportFeatures(path, result as PutFeaturesResult);
}

async function visits(tracks: string, fences: string, flags: VisitsFlags): Promise<void> {
  const engine = await Engine.open();
  try {
    await namingFile(fences, () => putFences(engine, fences, flags));
    await perform(engine, "putFleet", { fleet: "tracks", settings: {} });
    const columns = flags.columns
      ?.split(",")
      .filter((pair) => !FENCE_KEY.test(pair))
      .join(",");
    await loadTracks(tracks, engine.timeRules(), { ...flags, columns }, (batch) =>
      engine.write("tracks", { batch, rejections: {}, errors: [], stamped: 0 }),
    );
    const {
      type,
      from,
      to,
      timeUnit,
      timezone,
      maxGap,
      splitGap,
      minDuration,
      minMove,
      include,
      groupBy,
      orderBy,
      limit,
    } = flags;
    const query = {
      type,
      fleet: "tracks",
      layer: "fences",
      from,
      to,
      timeUnit,
      interpolation: flags.linear ? "linear" : "step",
      ...{ timezone, maxGap, splitGap, minDuration, minMove, include, groupBy, orderBy, limit },
    };
    let rows = 0;
    await printResult(flags.format, (format) =>
      encodeResult(engine.manager.start(query), format, (stats) => {
        rows = stats.rows;
        for (const warning of stats.warnings ?? []) say(`note: ${warning}`);
      }),
    );
    say(
      `${counted(rows, "row")}.${rows === 0 && !flags.linear ? " A line, or a fence passed between two fixes, is found only with --linear." : ""}`,
    );
  } finally {
    await engine.close();
  }
}
