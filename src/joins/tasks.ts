// Everything that a worker can be asked to do.
export { mergeTask } from "../indexes/trajectories/merge.js";
export { planObjectsTask } from "./object-plan.js";
export { areaTask } from "./range/filter.js";
export { fixesTask, positionsTask } from "./range/tasks.js";
export { visitGroupsTask, visitsTask } from "./topological/tasks.js";
