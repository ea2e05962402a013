import { nextStep } from "../../indexes/steps.js";
import type { TrajectoryStore } from "../../indexes/trajectories/store.js";
import type { QueryContext } from "../context.js";
import { byDistance, type Conditions, type Found, MOST_LOOKED_AT, millimetresTo, PresentSearch } from "./search.js";
import type { Nearness } from "./tasks.js";

const LOOKED_AT_PER_STEP = 1 << 12;
/** How many are kept beyond the nearest `k`, to take the place of those that move away during the sweep. */
const SPARE = 1024;

/** The objects that pass, of those looked at so far. Once there are too many, only those that rank no lower than `worst`. */
class Candidates {
  readonly byObject = new Map<number, Found>();
  worst: Found | undefined;
  private readonly search: PresentSearch;
  private readonly near: Nearness | undefined;

  constructor(search: PresentSearch, near: Nearness | undefined) {
    this.search = search;
    this.near = near;
  }

  look(object: number): void {
    const { search, near, worst, byObject } = this;
    const { ids, latest } = search.store;
    const id = ids.idOf(object);
    const x = latest.lonE7[object];
    const y = latest.latE7[object];
    if (id === undefined || !search.passes(object, x, y)) return;
    const mm = near ? millimetresTo(near.x, near.y, x, y) : 0;
    if ((near && mm > near.maxMm) || (worst && (mm > worst.mm || (mm === worst.mm && id > worst.id)))) return;
    byObject.set(object, { object, id, mm });
    if (!near || byObject.size < 2 * (near.k + SPARE)) return;
    const ranked = this.ranked();
    for (const dropped of ranked.splice(near.k + SPARE)) byObject.delete(dropped.object);
    this.worst = ranked.at(-1);
  }

  ranked(): Found[] {
    return [...this.byObject.values()].sort(byDistance);
  }
}

/**
 * Looks at every object of a fleet, in steps between which writes go on, and then again at those that changed
 * meanwhile. So `use` gets the answer of one moment, the last. It gets nothing if that answer is a large one.
 */
export async function sweep<Result>(
  context: QueryContext,
  fleet: string,
  conditions: Conditions,
  near: Nearness | undefined,
  use: (found: Found[], store: TrajectoryStore) => Result,
): Promise<Result | undefined> {
  const store = context.store(fleet);
  const [{ changes }, { span }] = [store.index, store.ids];
  const candidates = new Candidates(new PresentSearch(store, conditions), near);
  // The steps grow, so that no rate of writes can outrun them.
  for (let first = 0, sequence = changes.end, most = LOOKED_AT_PER_STEP; ; ) {
    if (first < span) {
      for (const end = Math.min(span, first + most); first < end; first++) candidates.look(first);
    } else {
      const { objects, next } = changes.since(sequence, most);
      for (const object of objects) {
        candidates.byObject.delete(object);
        candidates.look(object);
      }
      [sequence, most] = [next, most + LOOKED_AT_PER_STEP / 16];
    }
    if (candidates.byObject.size > MOST_LOOKED_AT) return undefined;
    if (first === span && sequence === changes.end) break;
    await nextStep();
    context.signal().throwIfAborted();
    if (context.store(fleet) !== store) return undefined;
  }
  const found = candidates.ranked().slice(0, near?.k);
  return candidates.worst && near && found.length < near.k ? undefined : use(found, store);
}
