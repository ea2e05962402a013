import type { ParsedQuery } from "../../protocol/queries.js";
import type { ParsedSource } from "../../protocol/sources.js";
import type { QueryContext } from "../context.js";
import { probeSource } from "../probes/probes.js";
import { openFeatureSource } from "./feature-source.js";
import { openFleetSource } from "./fleet-source.js";
import type { OpenSource, Side, SideName, SourceOptions } from "./side.js";

export type PairQuery = ParsedQuery<"knn" | "join">;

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

export function openSource(query: PairQuery, sideName: SideName, context: QueryContext): OpenSource {
  if (sideName === "left" && context.probes) return probeSource(context.probes);
  const [source, options]: [ParsedSource, SourceOptions] = [query[sideName], optionsOf(query)];
  const opened =
    "fleet" in source ? openFleetSource(source, context, options) : openFeatureSource(source, context, options);
  let loading: Promise<Side> | undefined;
  const load = (): Promise<Side> => {
    loading ??= opened.load();
    return loading;
  };
  return { ...opened, load };
}

/** Takes the views of both sources at once. The two sides of a self-join are one. */
export function openSources(query: PairQuery, context: QueryContext): [OpenSource, OpenSource] {
  const [left, right] = [openSource(query, "left", context), openSource(query, "right", context)];
  return [left, left.origin.owner === right.origin.owner && left.origin.key === right.origin.key ? left : right];
}
