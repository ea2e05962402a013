import { isDeepStrictEqual } from "node:util";
import type { ParsedSource } from "../../protocol/sources.js";
import type { QueryContext } from "../context.js";
import { openPresentSource } from "../positions/source.js";
import { probeSource } from "../probes/probes.js";
import { openFeatureSource } from "./feature-source.js";
import { openFleetSource } from "./fleet-source.js";
import type { OpenSource, PairQuery, Side, SideName, SourceOptions } from "./side.js";

/** The properties that a query reads of one side. */
export function fieldsRead(query: PairQuery, sideName: SideName): string[] {
  if (query.type === "knn") return [];
  const summarised = sideName === "right" ? (query.summarize ?? []).flatMap(({ field }) => field ?? []) : [];
  return [...new Set([...(query.on ?? []).map((condition) => condition[sideName]), ...summarised])];
}

function optionsOf(query: PairQuery): SourceOptions {
  return {
    timeUnit: query.timeUnit,
    allowsVersions:
      (query.type === "knn" ? query.maxTimeApart : query.time) !== undefined || query.allVersions === true,
    needsProps: fieldsRead(query, "right").length > 0 || query.include?.includes("props") === true,
  };
}

/** Whether the right side can be cut down to what is near the left items, with no change to rows or errors. */
function isRightLocal(query: PairQuery): boolean {
  return query.type === "knn" ? !query.both : query.space !== undefined && fieldsRead(query, "right").length === 0;
}

function open(query: PairQuery, sideName: SideName, context: QueryContext, left?: OpenSource): OpenSource {
  const [source, options]: [ParsedSource, SourceOptions] = [query[sideName], optionsOf(query)];
  if (!("fleet" in source)) return openFeatureSource(source, context, options);
  const openWhole = (): OpenSource => openFleetSource(source, context, options);
  if (source.as !== "positions" || source.at !== undefined) return openWhole();
  const against = left && isRightLocal(query) ? { query, other: left } : undefined;
  return against || source.ids || source.area
    ? openPresentSource(source, context, options, openWhole, against)
    : openWhole();
}

/** With `left`, a right side may leave out items that are in no row. */
export function openSource(query: PairQuery, sideName: SideName, context: QueryContext, left?: OpenSource): OpenSource {
  if (sideName === "left" && context.probes) return probeSource(context.probes);
  const opened = open(query, sideName, context, left);
  let loading: Promise<Side> | undefined;
  const load = (): Promise<Side> => {
    loading ??= opened.load();
    return loading;
  };
  return { ...opened, load };
}

/** Takes the views of both sources at once. The two sides of a self-join are one. */
export function openSources(query: PairQuery, context: QueryContext): [OpenSource, OpenSource] {
  const left = openSource(query, "left", context);
  if (!context.probes && "fleet" in query.left && isDeepStrictEqual(query.left, query.right)) return [left, left];
  const right = openSource(query, "right", context, left);
  return [left, left.origin.owner === right.origin.owner && left.origin.key === right.origin.key ? left : right];
}
