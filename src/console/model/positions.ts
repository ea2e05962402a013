import { computed, effect, signal } from "@preact/signals";
import type { Database, Fix, FollowUpdate } from "../../client/index.js";
import { type Catalog, replayedMs } from "./catalog.js";
import { report } from "./notices.js";
import { inSlices, pause } from "./slices.js";

/** An object whose last fix is older than this is drawn faint. */
export const STALE_MS = 5 * 60_000;
/** So many fixes a second are as many as a page reads without a stutter. */
const FIXES_PER_SECOND = 50_000;
const LISTS_EVERY_MS = 1000;
const RETRY_MS = 2000;

/** Where the objects of the chosen fleet are, now or at the time that is replayed. */
export class Positions {
  readonly fixes = new Map<string, Fix>();
  /** Changes about once a second, for what shows them as text. */
  readonly pulse = signal(0);
  onUpdate: ((update: FollowUpdate) => void) | undefined;

  constructor(db: Database, catalog: Catalog) {
    const isLive = computed(() => replayedMs.value === undefined);
    setInterval(() => this.pulse.value++, LISTS_EVERY_MS);
    effect(() => {
      const [fleet, stop] = [catalog.fleetName.value, new AbortController()];
      const every = Math.max(250, Math.round((1000 * (catalog.fleet.peek()?.objects ?? 0)) / FIXES_PER_SECOND));
      if (fleet === undefined) this.apply({ reset: true, set: [], gone: [] });
      else
        (isLive.value ? this.follow(db, fleet, every, stop.signal) : this.replay(db, fleet, stop.signal)).catch(
          (error) => stop.signal.aborted || report(error),
        );
      return () => stop.abort();
    });
  }

  private async follow(db: Database, fleet: string, every: number, signal: AbortSignal): Promise<void> {
    for await (const { reset, set, gone } of db.follow({ fleet }, { every, signal })) {
      this.apply({ reset, set: reset ? set : [], gone });
      if (!reset) await inSlices(set, (some) => this.apply({ reset, set: some, gone: [] }), signal);
    }
  }

  /** It asks for the next time only once it has the last, so a large fleet skips some. */
  private async replay(db: Database, fleet: string, signal: AbortSignal): Promise<void> {
    for (let shownMs: number | undefined; !signal.aborted; await pause(50)) {
      const atMs = replayedMs.peek();
      if (atMs === shownMs || atMs === undefined) continue;
      try {
        const { rows } = await db.query({ type: "positions", fleet, at: new Date(atMs) }, { signal });
        this.apply({ reset: true, set: rows, gone: [] });
        shownMs = atMs;
      } catch (error) {
        if (!signal.aborted) report(error);
        await pause(RETRY_MS);
      }
    }
  }

  private apply(update: FollowUpdate): void {
    if (update.reset) this.fixes.clear();
    for (const id of update.gone) this.fixes.delete(id);
    for (const fix of update.set) this.fixes.set(fix.id, fix);
    this.onUpdate?.(update);
    if (update.reset) this.pulse.value = this.pulse.peek() + 1;
  }
}
