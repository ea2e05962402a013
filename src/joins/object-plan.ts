import type { Box } from "../geometry/plane.js";
import { shared } from "../indexes/arrays.js";
import { markObjectsIn, markStepsBetween } from "../indexes/trajectories/pruning.js";
import { fixCountOf, objectSpan, type Slice } from "../indexes/trajectories/slice.js";
import type { Window } from "../protocol/time.js";
import type { QueryContext } from "./context.js";

/** What a scan of tracks reads. */
export interface TrackScope {
  slices: readonly Slice[];
  /** The objects wanted, in order of id. Results name an object by its place here: its rank. */
  objects: Uint32Array;
  window: Window;
}

interface PlanJob extends TrackScope {
  /** When set, only objects with a fix in one of these matter. */
  boxes: Box[] | undefined;
  /** Whether a step that passes through one counts too. */
  withSteps?: boolean;
  /** Whether fixes outside the window bear on the answer. */
  looksBeyond: boolean;
  workers: number;
  mostFixesPerTask: number;
}

/** Some of `ObjectPlan.ranks`: from index `start` up to `end`. */
export interface Span {
  start: number;
  end: number;
}

export interface ObjectPlan {
  /** The objects that may matter, ascending. */
  ranks: Uint32Array;
  tasks: Span[];
  /** About how many fixes they have in the window. */
  fixes: number;
}

const TASKS_PER_WORKER = 8;
const LEAST_FIXES_PER_TASK = 1 << 15;
/** Finding an object's pieces costs about as much as scanning this many fixes. */
const FIXES_PER_OBJECT = 16;

/** Cuts 0..weights.length into spans of about `target` weight. */
export function cutByWeight(weights: ArrayLike<number>, target: number): Span[] {
  const spans: Span[] = [];
  for (let start = 0, end = 0; start < weights.length; start = end) {
    for (let weight = 0; end < weights.length && weight < target; ) weight += weights[end++];
    spans.push({ start, end });
  }
  return spans;
}

export function evenSpans(length: number, size: number): Span[] {
  const whole = Math.ceil(size);
  return Array.from({ length: Math.ceil(length / whole) }, (_, i) => ({
    start: i * whole,
    end: Math.min(length, (i + 1) * whole),
  }));
}

/** The weight of a task, for there to be many more tasks than workers but none too small to be worth sending. */
export function taskWeight(total: number, workers: number, least: number, most: number): number {
  return Math.min(most, Math.max(least, total / (workers * TASKS_PER_WORKER)));
}

export function planObjectsTask(job: PlanJob): () => ObjectPlan {
  return () => {
    const { fromMs, toMsExclusive } = job.window;
    const near = job.boxes && markNear(job, job.boxes);
    const overlapping = job.slices.filter(({ minMs, maxMs }) => maxMs >= fromMs && minMs < toMsExclusive);
    const shares = overlapping.map(
      ({ minMs, maxMs }) => (Math.min(maxMs + 1, toMsExclusive) - Math.max(minMs, fromMs)) / (maxMs + 1 - minMs),
    );
    const ranks = shared(Uint32Array, job.objects.length);
    const weights = new Float64Array(job.objects.length);
    let [count, fixes] = [0, 0];
    for (let rank = 0; rank < job.objects.length; rank++) {
      const object = job.objects[rank];
      if (near && !near[object]) continue;
      let own = 0;
      for (let i = 0; i < overlapping.length; i++) own += fixCountOf(overlapping[i], object) * shares[i];
      if (own === 0 && !job.looksBeyond) continue;
      fixes += own;
      weights[count] = own + FIXES_PER_OBJECT;
      ranks[count++] = rank;
    }
    const target = taskWeight(
      fixes + count * FIXES_PER_OBJECT,
      job.workers,
      LEAST_FIXES_PER_TASK,
      job.mostFixesPerTask,
    );
    return {
      ranks: ranks.subarray(0, count),
      tasks: cutByWeight(weights.subarray(0, count), target),
      fixes: Math.round(fixes),
    };
  };
}

function markNear({ slices, window, looksBeyond, withSteps = false }: PlanJob, boxes: Box[]): Uint8Array {
  const near = new Uint8Array(objectSpan(slices));
  for (const slice of slices) {
    if (slice.minMs >= window.toMsExclusive || (slice.maxMs < window.fromMs && !looksBeyond)) continue;
    markObjectsIn(slice, boxes, withSteps, near);
  }
  if (withSteps) markStepsBetween(slices, boxes, near);
  return near;
}

/** Picks the objects that a scan must read, and cuts them into tasks. */
export async function planObjects(context: QueryContext, job: Omit<PlanJob, "workers">): Promise<ObjectPlan> {
  const plan = await context.run(planObjectsTask, { ...job, workers: context.workers });
  Object.assign(context.plan, {
    tasks: plan.tasks.length,
    slices: job.slices.length,
    objects: job.objects.length,
    objectsPruned: job.objects.length - plan.ranks.length,
  });
  return plan;
}

/** Adds a task's counters to those that `explain` shows. */
export function addCounters(plan: Record<string, unknown>, counters: object): void {
  for (const [name, count] of Object.entries(counters)) plan[name] = ((plan[name] as number | undefined) ?? 0) + count;
}
