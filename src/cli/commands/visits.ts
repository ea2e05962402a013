import { type Command, Option } from "commander";
import { Engine } from "../../engine/engine.js";
import { perform } from "../../engine/operations.js";
import { badRequest } from "../../protocol/errors.js";
import { FEATURE_PROP } from "../../protocol/group-keys.js";
import { type FileFlags, printQuery, putFenceFile, putTrackFile, withFenceFlags } from "../files-engine.js";
import { duration, idList, list, metres, timeText, wholeNumber, withExamples, withReadingFlags } from "../flags.js";
import { FENCE_FORMATS, TRACK_FORMATS } from "../loading.js";
import { formatOption } from "../output.js";
import { withRuleFlags } from "../rule-flags.js";
import { counted, say } from "../terminal.js";

interface VisitsFlags extends FileFlags {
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
}

/** The name of a property may have spaces in it. */
const keyList = (text: string, earlier?: string[]): string[] =>
  (text.includes(FEATURE_PROP) ? idList : list)(text, earlier);

export function addVisits(program: Command): void {
  const command = program
    .command("visits")
    .description("find when the objects of one file were inside the fences of another; needs no server")
    .argument("<tracks>", TRACK_FORMATS)
    .argument("<fences>", FENCE_FORMATS)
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
    .option("--limit <rows>", "at most so many rows", wholeNumber(0, Number.MAX_SAFE_INTEGER));
  withFenceFlags(command).addOption(formatOption());
  withExamples(
    withRuleFlags(withReadingFlags(command)),
    "visits my-export.csv my-zones.zip --id-property NAME --type enters",
  ).action(visits);
}

async function visits(tracks: string, fences: string, flags: VisitsFlags): Promise<void> {
  const engine = await Engine.open();
  try {
    await putFenceFile(engine, "fences", fences, flags);
    const { box, sides } = engine.state.layer("fences").publishedGrid;
    if ([{ box }, ...(sides ?? [])].every((grid) => grid.box.west > grid.box.east))
      throw badRequest("it holds only points, which are no fences; make circles of them with --radius METRES").about(
        fences,
      );
    await perform(engine, "putFleet", { fleet: "tracks", settings: {} });
    await putTrackFile(engine, "tracks", tracks, flags);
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
    const rows = await printQuery(engine, query, flags.format);
    say(
      `${counted(rows, "row")}.${rows === 0 && !flags.linear ? " A line, or a fence passed between two fixes, is found only with --linear." : ""}`,
    );
  } finally {
    await engine.close();
  }
}
