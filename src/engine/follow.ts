import { setImmediate as nextTurn } from "node:timers/promises";
import { type Box, HALF_TURN, POLE } from "../geometry/plane.js";
import { PagedBits } from "../indexes/paged-bits.js";
import type { TrajectoryStore } from "../indexes/trajectories/store.js";
import type { QueryContext } from "../joins/context.js";
import { type Region, regionOf } from "../joins/positions/region.js";
import { PresentSearch } from "../joins/positions/search.js";
import type { Fix } from "../protocol/fixes.js";
import type { FollowPage, ParsedFollow } from "../protocol/follow.js";
import { LONGEST_TIMER_MS } from "../protocol/time.js";
import type { RecentFixes } from "./recent-fixes.js";

const FIXES_PER_PAGE = 4096;
const MOST_PAGE_BYTES = 2 * 2 ** 20;
const LOOKED_AT_PER_PAGE = 1 << 17;
const LEAST_EVERY_MS = 10;
const EVERYWHERE: Box = { west: -HALF_TURN, south: -POLE, east: HALF_TURN, north: POLE };

/** Gives the next page of an update at once. An update with nothing in it is one empty page. */
export interface Pager {
  nextPage(): FollowPage | Promise<FollowPage>;
}

/** What a follower reads. A fleet that does not exist has no store. */
export interface Followed {
  store(): TrajectoryStore | undefined;
  recent: RecentFixes;
  now(): number;
  run: QueryContext["run"];
}

/** One reader of `follow`. It holds a bit for each object that its client has, and no queue. */
export class Follower implements Pager {
  private readonly query: ParsedFollow;
  private readonly followed: Followed;
  private readonly region: Region | undefined;
  private readonly box: Box;
  private readonly wanted: Set<string> | undefined;
  private store: TrajectoryStore | undefined | null = null;
  private members = new PagedBits();
  /** No member's fix is older than this. */
  private oldestMs = Infinity;
  private sequence = 0;
  private removalSequence = 0;
  /** The objects that the update under way has yet to look at. */
  private waiting: Iterator<number | undefined> | undefined;

  private constructor(query: ParsedFollow, followed: Followed, region: Region | undefined) {
    this.query = query;
    this.followed = followed;
    this.region = region;
    this.box = region?.boxes.length === 1 ? region.boxes[0] : EVERYWHERE;
    this.wanted = query.ids && new Set(query.ids);
  }

  static async open(query: ParsedFollow, followed: Followed): Promise<Follower> {
    return new Follower(query, followed, query.area && (await regionOf(query.area, followed.run)));
  }

  nextPage(): FollowPage {
    const store = this.followed.store();
    const removals =
      store === this.store ? (store ? store.index.changes.removalsSince(this.removalSequence) : []) : undefined;
    if (!removals) this.beginAfresh(store);
    const page: FollowPage = { reset: !removals, set: [], gone: [] };
    if (!store) return page;
    // A number may be given to another object, so removals are taken before each page.
    const gone = new Set(removals?.filter(({ object }) => this.members.delete(object)).map(({ id }) => id));
    this.removalSequence = store.index.changes.end;
    const fromMs = this.followed.now() - (this.query.maxAge ?? Infinity);
    this.waiting ??= this.changed(store, fromMs);
    if (this.fill(page.set, gone, new PresentSearch(store, { region: this.region, where: this.query.where, fromMs })))
      this.waiting = undefined;
    else page.more = true;
    page.gone = [...gone];
    return page;
  }

  private beginAfresh(store: TrajectoryStore | undefined): void {
    this.store = store;
    this.members = new PagedBits();
    this.oldestMs = Infinity;
    this.sequence = store?.index.changes.end ?? 0;
    this.waiting = store && (this.query.ids ? this.named(store) : this.everyone(store));
  }

  private *named({ ids }: TrajectoryStore): Generator<number> {
    for (const id of this.wanted ?? []) yield ids.numberOf(id) ?? -1;
  }

  /** An undefined object marks the end of a page. */
  private *everyone(store: TrajectoryStore): Generator<number | undefined> {
    for (let first = 0, { span } = store.ids; first < span; first += LOOKED_AT_PER_PAGE) {
      if (first > 0) yield undefined;
      yield* this.nearBox(store, undefined, first, Math.min(first + LOOKED_AT_PER_PAGE, span));
    }
  }

  private *changed(store: TrajectoryStore, fromMs: number): Generator<number | undefined> {
    const { changes } = store.index;
    for (const { end } = changes; this.sequence < end; ) {
      const { objects, next } = changes.since(this.sequence, LOOKED_AT_PER_PAGE);
      // An object that was in an earlier part of the log may have moved again since.
      const seen = new Set<number>();
      this.sequence = next;
      for (const object of this.nearBox(store, objects, 0, objects.length))
        if (seen.size < seen.add(object).size) yield object;
      if (next < end) yield undefined;
    }
    if (this.oldestMs >= fromMs) return;
    const aged: number[] = [];
    this.oldestMs = Infinity;
    for (const object of this.members) {
      const timeMs = store.latest.timeMs[object];
      if (timeMs < fromMs) aged.push(object);
      else this.oldestMs = Math.min(this.oldestMs, timeMs);
    }
    yield* aged;
  }

  /** The objects that are members or may become so, among a part of a list, or without one among a range of numbers. */
  private nearBox(
    { latest: { lonE7, latE7 }, ids }: TrajectoryStore,
    list: Uint32Array | undefined,
    start: number,
    end: number,
  ): number[] {
    const { west, south, east, north } = this.box;
    const { members, wanted } = this;
    const objects: number[] = [];
    for (let i = start; i < end; i++) {
      const object = list ? list[i] : i;
      const x = lonE7[object];
      const y = latE7[object];
      // One branch that is nearly always taken the same way, where four would be guessed wrong half of the time.
      const isNear = (+(x >= west) & +(x <= east) & +(y >= south) & +(y <= north)) === 1;
      if (members.has(object) || (isNear && (!wanted || wanted.has(ids.idOf(object) as string)))) objects.push(object);
    }
    return objects;
  }

  /** Says whether the update is whole. */
  private fill(set: Fix[], gone: Set<string>, search: PresentSearch): boolean {
    const { ids, latest } = search.store;
    for (let bytes = 0, count = 0; count < FIXES_PER_PAGE && bytes < MOST_PAGE_BYTES; count++) {
      const { done, value: object } = (this.waiting as Iterator<number | undefined>).next();
      if (done || object === undefined) return done === true;
      const id = ids.idOf(object);
      if (id === undefined || this.wanted?.has(id) === false) continue;
      if (search.passes(object, latest.lonE7[object], latest.latE7[object])) {
        const newest = this.followed.recent.newestOf(search.store, object);
        bytes += newest.bytes;
        set.push(newest.fix);
        if (gone.size > 0) gone.delete(id);
        this.members.add(object);
        this.oldestMs = Math.min(this.oldestMs, latest.timeMs[object]);
      } else if (this.members.delete(object)) gone.add(id);
    }
    return false;
  }
}

/** The pages that have something in them, with at most one update in `everyMs`. Each is made only when it is asked for. */
export async function* paced(pager: Pager, everyMs: number, signal: AbortSignal): AsyncGenerator<FollowPage, void> {
  // One listener serves all pauses, since adding one for each costs more than a small update does.
  let [timer, wake]: [NodeJS.Timeout | undefined, () => void] = [undefined, () => {}];
  const interrupt = (): void => {
    clearTimeout(timer);
    wake();
  };
  signal.addEventListener("abort", interrupt, { once: true });
  for (let isBegun = false; !signal.aborted; ) {
    const page = await pager.nextPage();
    const isEmpty = !page.reset && page.set.length + page.gone.length === 0;
    const dueMs = performance.now() + Math.max(LEAST_EVERY_MS, everyMs);
    if (!isEmpty || (isBegun && !page.more)) yield page;
    isBegun = page.more === true && (isBegun || !isEmpty);
    if (page.more) await nextTurn();
    else if (!signal.aborted)
      await new Promise<void>((resolve) => {
        wake = resolve;
        timer = setTimeout(resolve, Math.min(LONGEST_TIMER_MS, Math.max(1, Math.ceil(dueMs - performance.now()))));
      });
  }
}
