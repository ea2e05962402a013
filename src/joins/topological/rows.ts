import type { ParsedQuery } from "../../protocol/queries.js";
import type { VisitRow } from "../../protocol/rows.js";
import type { Chunk, ColumnTypes, LayerView, QueryContext } from "../context.js";
import { addCounters } from "../object-plan.js";
import { type Group, groupingOf, type Sums, wholeGroups } from "../reports/groups.js";
import { fenceFields, groupVersions, includesFence, propColumns, propsNamedIn, versionFrom } from "./fence-fields.js";
import { visitGroupsTask, visitsTask } from "./tasks.js";
import { ENTERED, LEFT, type VisitJob } from "./visits.js";

export type TopologicalQuery = ParsedQuery<"enters" | "leaves" | "crosses" | "visits">;

/** GeoJSON as objects takes about this many times its text. */
const BYTES_PER_CHARACTER = 8;

export function visitColumns(query: TopologicalQuery, layer: LayerView): ColumnTypes {
  const { groupBy, include = [] } = query;
  const names = propsNamedIn(groupBy);
  const { byObject, period } = groupingOf(query);
  const own: ColumnTypes = groupBy
    ? {
        ...(byObject && { id: "text" }),
        ...(groupBy.includes("feature") && { feature: "text" }),
        ...(names.length > 0 && propColumns(layer, names)),
        ...(period && { period: "time" }),
        ...{ visits: "integer", objects: "integer", duration: "integer" },
      }
    : { id: "text", feature: "text", start: "time", end: "time", entered: "boolean", left: "boolean" };
  return {
    ...own,
    ...(include.includes("distance") && { distance: "number" }),
    ...(include.includes("featureProps") && propColumns(layer)),
    ...(include.includes("geometry") && { geometry: "geometry" }),
  };
}

export async function* visitChunks(
  context: QueryContext,
  job: VisitJob,
  { include = [] }: TopologicalQuery,
  ids: readonly string[],
  layer: LayerView,
): AsyncGenerator<Chunk> {
  const [features, hasFence] = [layer.roster.ids, includesFence(include)];
  for await (const visits of context.map(visitsTask, job, job.plan.tasks)) {
    const versionOf = (i: number) => versionFrom(layer, visits.feature[i], visits.startMs[i]);
    const plain = (i: number): VisitRow => ({
      id: ids[visits.object[i]],
      feature: features[visits.feature[i]],
      start: visits.startMs[i],
      end: visits.endMs[i],
      entered: (visits.flags[i] & ENTERED) !== 0,
      left: (visits.flags[i] & LEFT) !== 0,
    });
    const full = (i: number): object =>
      Object.assign(
        plain(i),
        include.includes("distance") && { distance: visits.mm[i] / 1000 },
        hasFence && fenceFields(include, versionOf(i)),
      );
    addCounters(context.plan, visits.counters);
    yield {
      count: visits.count,
      row: include.length > 0 ? full : plain,
      extraBytes: hasFence ? (i) => BYTES_PER_CHARACTER * versionOf(i).json.length : undefined,
    };
  }
}

/** What a group includes of its fence is as that stood when its first visit began. */
export function groupChunks(
  context: QueryContext,
  job: VisitJob,
  query: TopologicalQuery,
  ids: readonly string[],
  layer: LayerView,
): AsyncGenerator<Chunk> {
  const [{ groupBy = [], include = [] }, grouping] = [query, groupingOf(query)];
  const [byFeature, names, hasFence] = [groupBy.includes("feature"), propsNamedIn(groupBy), includesFence(include)];
  const { codes, keys } =
    names.length > 0
      ? groupVersions(layer, byFeature, names)
      : { codes: byFeature ? ("rank" as const) : undefined, keys: undefined };
  const rankOf = (code: number): number => (keys ? (keys[code][0] as number) : code);
  const versionOf = ({ code, beganMs }: Group) => versionFrom(layer, rankOf(code), beganMs);
  // Whoever adds up the groups of several parts must know whose fence to keep.
  const showsBegan = hasFence && context.isPartial && !grouping.byObject;

  function rowOf(group: Group): object {
    const { object, code, periodMs, episodes, objects, durationMs, mm } = group;
    const own = keys && Object.fromEntries(names.map((name, i) => [name, keys[code][i + 1]]));
    const included = hasFence ? fenceFields(include, versionOf(group)) : {};
    return {
      ...(grouping.byObject && { id: ids[object] }),
      ...(byFeature && { feature: layer.roster.ids[rankOf(code)] }),
      ...(own && { featureProps: own }),
      ...(grouping.period && { period: periodMs }),
      visits: episodes,
      objects,
      duration: durationMs,
      ...(include.includes("distance") && { distance: mm / 1000 }),
      ...included,
      ...(own && { featureProps: { ...included.featureProps, ...own } }),
      ...(showsBegan && { beganMs: group.beganMs }),
    };
  }

  async function* parts(): AsyncGenerator<Sums> {
    for await (const sums of context.map(visitGroupsTask, { ...job, grouping, codes }, job.plan.tasks)) {
      addCounters(context.plan, sums.counters);
      yield sums;
    }
  }
  return wholeGroups(parts(), grouping, context.reserve, (count, groupAt) => ({
    count,
    row: (i) => rowOf(groupAt(i)),
    extraBytes: hasFence ? (i) => BYTES_PER_CHARACTER * versionOf(groupAt(i)).json.length : undefined,
  }));
}
