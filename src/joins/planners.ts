import type { ParsedQuery, QueryType } from "../protocol/queries.js";
import type { Planner } from "./context.js";
import { planPositions, planRange } from "./range/plan.js";
import { planTopological } from "./topological/plan.js";

export const planners: { [Type in QueryType]: Planner<ParsedQuery<Type>> } = {
  enters: planTopological,
  leaves: planTopological,
  crosses: planTopological,
  visits: planTopological,
  fixes: planRange,
  objects: planRange,
  positions: planPositions,
};
