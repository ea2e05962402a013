import { stat } from "node:fs/promises";
import { ArchiveReader, EVERYTHING, type Need } from "../archive/reader.js";
import { ANY_TIME, type ParsedWrite } from "../ingest/collector.js";
import { readRecords } from "../ingest/writes.js";
import { badRequest } from "../protocol/errors.js";
import type { IngestResult } from "../protocol/fixes.js";
import { type ParsedQuery, sourcesOf } from "../protocol/queries.js";
import { parseTime, parseWindow, type Time } from "../protocol/time.js";
import { loadWrites, namingFile } from "./loading.js";
import type { RuleFlags } from "./rule-flags.js";
import { counted, say } from "./terminal.js";

interface Source {
  fleet?: string;
  ids?: string[];
  as?: string;
  from?: Time;
  to?: Time;
  at?: Time;
  maxAge?: number;
}

function needOf(query: ParsedQuery, source: Source): Need {
  const { ids, at, maxAge = Infinity } = source;
  if (query.type === "positions" || source.as === "positions") {
    const atMs = at === undefined ? undefined : parseTime("at", at, query.timeUnit);
    return { ids, fromMs: (atMs ?? Date.now()) - maxAge, toMsExclusive: (atMs ?? Infinity) + 1 };
  }
  const { fromMs, toMsExclusive } = parseWindow(query.type === "closestApproach" ? query : source, query.timeUnit);
  const needsLead = "interpolation" in query;
  // An object that moves between fixes may cross the window without one in it.
  const moves = query.type === "closestApproach" || (needsLead && query.interpolation === "linear");
  const reachMs = moves ? Math.min(query.maxGap ?? Infinity, (needsLead && query.splitGap) || Infinity) + 1 : 0;
  return {
    ids,
    fromMs: fromMs - reachMs,
    toMsExclusive: toMsExclusive + reachMs,
    led: needsLead ? { fromMs, toMsExclusive } : undefined,
  };
}

/** What a query, whose times are settled, reads of a fleet. */
export function needsOf(query: ParsedQuery, fleet: string): Need[] {
  const needs = (sourcesOf(query) as Source[]).filter((one) => one.fleet === fleet).map((one) => needOf(query, one));
  return [...new Map(needs.map((need) => [JSON.stringify(need), need])).values()];
}

/** Says whether the path is an archive, and if so has loaded it. Without `needs` it is an import, which may give a fleet another name. */
export function loadArchive(
  path: string,
  fleet: string,
  flags: RuleFlags,
  write: (fixes: ParsedWrite["batch"]) => Promise<IngestResult>,
  needs?: Need[],
): Promise<boolean> {
  return namingFile(path, async () => {
    const isBucket = path.startsWith("s3://");
    if (!isBucket && !(await stat(path).catch(() => undefined))?.isDirectory()) return false;
    const reader = await ArchiveReader.open(path, fleet, needs === undefined);
    if (!reader && isBucket) throw badRequest("there is no archive at that address");
    if (!reader) return false;
    async function* writes(archive: ArchiveReader): AsyncGenerator<ParsedWrite> {
      // A rule on speed goes by the fixes before, and either rule may reject the last fix before a window.
      const hasRules = flags.maxSpeed !== undefined || Boolean(flags.drop?.length);
      for (const need of needs && !hasRules ? needs : [EVERYTHING])
        for await (const fixes of archive.read(need)) yield readRecords(fixes, ANY_TIME, { timeUnit: "ms" });
    }
    await loadWrites({ name: path, writes: writes(reader), mayBeEmpty: true }, flags, write);
    say(`  opened ${Math.min(reader.filesOpened, reader.files)} of ${counted(reader.files, "file")}`);
    return true;
  });
}
