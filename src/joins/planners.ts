import type { ParsedQuery, QueryType } from "../protocol/queries.js";
import { planApproach } from "./approach/plan.js";
import type { Answer, Planner, QueryContext } from "./context.js";
import { planKnn } from "./knn/plan.js";
import { planPositions } from "./positions/plan.js";
import { planRange } from "./range/plan.js";
import { planRelation } from "./relation/plan.js";
import { planEpisodes } from "./sources/episode-queries.js";
import { planTopological } from "./topological/plan.js";

const planners: { [Type in QueryType]: Planner<ParsedQuery<Type>> } = {
  enters: planTopological,
  leaves: planTopological,
  crosses: planTopological,
  visits: planTopological,
  fixes: planRange,
  objects: planRange,
  positions: planPositions,
  trips: planEpisodes,
  stays: planEpisodes,
  knn: planKnn,
  closestApproach: planApproach,
  join: planRelation,
};

/** Answers a query from the data at hand. */
export function planLocally(query: ParsedQuery, context: QueryContext): Answer {
  return (planners[query.type] as Planner<ParsedQuery>)(query, context);
}
