import type { Box } from "../../geometry/plane.js";
import { distanceM, metresToChord, toMillimetres } from "../../geometry/sphere.js";
import type { PointVisitor } from "../../indexes/positions/quadtree.js";
import { nextStep } from "../../indexes/steps.js";
import type { NewestFixes, StoredFix } from "../../indexes/trajectories/newest.js";
import type { TrajectoryStore } from "../../indexes/trajectories/store.js";
import { type FixTest, fixTest } from "../../indexes/where.js";
import type { Area, Where } from "../../protocol/values.js";
import type { QueryContext } from "../context.js";
import { plainRegion, type Region, regionOf } from "./region.js";

/** A search gives up after so many objects, so that it holds up no write. */
export const MOST_LOOKED_AT = 1 << 14;
const FILED_PER_TURN = 1 << 14;

export interface Found {
  object: number;
  id: string;
  /** In a search by distance. */
  mm: number;
}

export interface Conditions {
  ids?: string[];
  region?: Region;
  where?: Where;
  fromMs: number;
}

export const byId = (a: Pick<Found, "id">, b: Pick<Found, "id">): number => (a.id < b.id ? -1 : 1);
export const byDistance = (a: Found, b: Found): number => a.mm - b.mm || byId(a, b);
export const millimetresTo = (x: number, y: number, toX: number, toY: number): number =>
  toMillimetres(distanceM(x, y, toX, toY));
/** Generous, since distances are ranked only once they are rounded. */
const reachOf = (mm: number): number => metresToChord((mm + 1) / 1000) ** 2 * (1 + 1e-9);

/** Searches a fleet's present positions on the main thread. A search gives nothing if it is too large for that. */
export class PresentSearch {
  readonly store: TrajectoryStore;
  readonly newest: NewestFixes;
  lookedAt = 0;
  readonly conditions: Conditions;
  private readonly mostLookedAt: number;
  private readonly test: FixTest | undefined;

  /** Only a search by place, and without `ids`, needs the store's index to be up to date. */
  constructor(store: TrajectoryStore, conditions: Conditions, mostLookedAt: number = MOST_LOOKED_AT) {
    this.mostLookedAt = mostLookedAt;
    this.store = store;
    this.conditions = conditions;
    this.newest = store.newest;
    this.test = fixTest(conditions.where);
  }

  fixOf({ object }: Found): StoredFix {
    return this.newest.of(object);
  }

  passes(object: number, x: number, y: number): boolean {
    const { region, fromMs } = this.conditions;
    if ((region && !region.covers(x, y)) || (fromMs > -Infinity && this.store.latest.timeMs[object] < fromMs))
      return false;
    if (!this.test) return true;
    return this.test(this.newest.tableOf(object), this.newest.rowOf(object));
  }

  /** All that pass, in order of id. With `boxes`, those outside them may be left out. */
  all(boxes: Box[] | undefined = this.conditions.region?.boxes): Found[] | undefined {
    const found = new Map<number, Found>();
    const visit = this.counted((object, x, y) => {
      if (this.passes(object, x, y)) found.set(object, this.found(object, 0));
    });
    const isWhole =
      boxes && !this.conditions.ids ? boxes.every((box) => this.store.index.tree.within(box, visit)) : this.scan(visit);
    return isWhole ? [...found.values()].sort(byId) : undefined;
  }

  /** The nearest `k` within `maxMm` that pass, and pass `isWanted` too. */
  nearest(x: number, y: number, k: number, maxMm: number, isWanted?: (object: number) => boolean): Found[] | undefined {
    const found: Found[] = [];
    const reach = { chordSquared: reachOf(maxMm) };
    let [boundMm, trimAt] = [maxMm, k];
    const visit = this.counted((object, ownX, ownY) => {
      if (isWanted?.(object) === false || !this.passes(object, ownX, ownY)) return;
      const mm = millimetresTo(x, y, ownX, ownY);
      if (mm > boundMm || found.push(this.found(object, mm)) < trimAt) return;
      found.sort(byDistance).length = k;
      boundMm = found[k - 1].mm;
      reach.chordSquared = reachOf(boundMm);
      trimAt = Math.ceil(1.5 * k) + 1;
    });
    const { ids, region } = this.conditions;
    // Outside its area a search would find nothing, and go on for ever if the area holds fewer than it wants.
    const inRegion = region && !ids && this.all();
    if (region && !inRegion) this.lookedAt = 0;
    const isWhole = inRegion
      ? this.visitEach(
          inRegion.map(({ object }) => object),
          visit,
        )
      : ids
        ? this.scan(visit)
        : this.store.index.tree.outwards(x, y, reach, visit);
    return isWhole ? found.sort(byDistance).slice(0, k) : undefined;
  }

  private found(object: number, mm: number): Found {
    return { object, id: this.store.ids.idOf(object) as string, mm };
  }

  private counted(look: (object: number, x: number, y: number) => void): PointVisitor {
    return (object, x, y) => {
      look(object, x, y);
      return ++this.lookedAt <= this.mostLookedAt;
    };
  }

  private scan(visit: PointVisitor): boolean {
    const [{ ids: wanted }, { ids }] = [this.conditions, this.store];
    if ((wanted?.length ?? ids.span) > this.mostLookedAt) return false;
    const objects = wanted ? new Set(wanted.map((id) => ids.numberOf(id) ?? -1)) : ids.list().keys();
    return this.visitEach(objects, visit);
  }

  private visitEach(objects: Iterable<number>, visit: PointVisitor): boolean {
    const { ids, latest } = this.store;
    for (const object of objects)
      if (ids.idOf(object) !== undefined && !visit(object, latest.lonE7[object], latest.latE7[object])) return false;
    return true;
  }
}

/**
 * Runs `search` on a fleet as it stands, once its index has caught up. That is done a little at a time, between
 * writes. `isByPlace` says that the search needs the index even without an area.
 */
export async function searchPresent<Result>(
  context: QueryContext,
  { fleet, ids, area, where }: { fleet: string; ids?: string[]; area?: Area; where?: Where },
  { fromMs, isByPlace }: { fromMs: number; isByPlace: boolean },
  search: (present: PresentSearch) => Result | Promise<Result>,
): Promise<Result> {
  let store = context.store(fleet);
  const region = area && (await regionOf(area, context.run));
  if (area) store = context.store(fleet);
  // The steps grow, so that no rate of writes can outrun them.
  for (
    let most = FILED_PER_TURN;
    !ids && (area || isByPlace) && !store.catchUpIndex(most);
    most += FILED_PER_TURN / 16
  ) {
    await nextStep();
    context.signal().throwIfAborted();
    store = context.store(fleet);
  }
  return search(new PresentSearch(store, { ids, region, where, fromMs }));
}

/** As `searchPresent`, if nothing must be waited for. */
export function searchAtOnce(
  store: TrajectoryStore,
  { ids, area, where }: { ids?: string[]; area?: Area; where?: Where },
  { fromMs, isByPlace }: { fromMs: number; isByPlace: boolean },
): PresentSearch | undefined {
  const region = area && plainRegion(area);
  if ((area && !region) || (!ids && (area || isByPlace) && !store.catchUpIndex(FILED_PER_TURN))) return undefined;
  return new PresentSearch(store, { ids, region, where, fromMs }, MOST_LOOKED_AT / 8);
}
