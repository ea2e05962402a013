import type { ParsedQuery } from "../../protocol/queries.js";

/** How far apart a pair can be, before any bound is known. */
export function reachOf(query: ParsedQuery<"knn" | "join" | "closestApproach">): { metres: number; apartMs: number } {
  if (query.type !== "join") {
    const apartMs = query.type === "knn" ? (query.maxTimeApart ?? Infinity) : 0;
    return { metres: query.maxDistance ?? Infinity, apartMs };
  }
  const gapOf = (relation: string | object | undefined): number =>
    relation === undefined ? Infinity : typeof relation === "string" ? 0 : Object.values(relation)[0];
  return { metres: gapOf(query.space), apartMs: gapOf(query.time) };
}
