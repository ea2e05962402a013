import { computed, effect, signal } from "@preact/signals";
import type { Database, WatchEvent } from "../../client/index.js";
import { numberParam } from "./address.js";
import { type Catalog, replayedMs } from "./catalog.js";

export type ShownEvent = WatchEvent & { watch: string; layer: string };

/** A watch that keeps more is read from its start only when that is asked for. */
const MOST_READ_UNASKED = 100_000;
const MOST_HELD = 50_000;
const SHOW_EVERY_MS = 300;

/** The events of the chosen fleet's watches. During a replay, those of its range. */
export class Events {
  /** Newest first. */
  readonly list = signal<ShownEvent[]>([]);
  /** How many earlier events have not been read. */
  readonly unread = signal(0);
  readonly readsAll = signal(false);
  onLive: ((event: ShownEvent) => void) | undefined;

  constructor(db: Database, catalog: Catalog) {
    const own = () => catalog.watches.value.filter(({ fleet }) => fleet === catalog.fleetName.value);
    const plan = computed(() => {
      const range = replayedMs.value === undefined ? [] : [numberParam("from") ?? 0, numberParam("to") ?? 8e15];
      return JSON.stringify([own().map(({ name, layer }) => [name, layer]), range, this.readsAll.value]);
    });
    effect(() => {
      const [watches, [fromMs = -Infinity, toMs = Infinity], readsAll] = JSON.parse(plan.value);
      const [stop, beganMs] = [new AbortController(), Date.now()];
      let [fresh, unread]: [ShownEvent[], number] = [[], 0];
      const read = async (watch: string, layer: string): Promise<void> => {
        const kept = catalog.watches.peek().find(({ name }) => name === watch)?.kept ?? 0;
        const isWhole = readsAll || kept <= MOST_READ_UNASKED;
        unread += isWhole ? 0 : kept;
        for await (const event of db.subscribe(watch, { signal: stop.signal, after: isWhole ? "start" : undefined })) {
          const shown = { ...event, watch, layer };
          if (event.t >= fromMs && event.t <= toMs) fresh.push(shown);
          if (event.t >= beganMs && toMs === Infinity) this.onLive?.(shown);
        }
      };
      // A watch that is removed leaves the plan at the next refresh.
      for (const [watch, layer] of watches) read(watch, layer).catch(() => {});
      [this.list.value, this.unread.value] = [[], unread];
      const timer = setInterval(() => {
        if (fresh.length > 0)
          this.list.value = [...fresh.reverse(), ...this.list.peek()].sort((a, b) => b.t - a.t).slice(0, MOST_HELD);
        fresh = [];
      }, SHOW_EVERY_MS);
      return () => {
        stop.abort();
        clearInterval(timer);
      };
    });
  }
}
