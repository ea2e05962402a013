import type { ParsedSource } from "../../protocol/sources.js";
import type { QueryContext } from "../context.js";
import { openFeatureSource } from "./feature-source.js";
import { openFleetSource } from "./fleet-source.js";
import type { OpenSource, Side, SourceOptions } from "./side.js";

function openSource(source: ParsedSource, context: QueryContext, options: SourceOptions): OpenSource {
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
export function openSources(
  query: { left: ParsedSource; right: ParsedSource },
  context: QueryContext,
  options: SourceOptions,
): [OpenSource, OpenSource] {
  const [left, right] = [query.left, query.right].map((source) => openSource(source, context, options));
  return [left, left.origin.owner === right.origin.owner && left.origin.key === right.origin.key ? left : right];
}
