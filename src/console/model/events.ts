import { computed, effect, signal, untracked } from "@preact/signals";
import type { Database, WatchEvent } from "../../client/index.js";
import { numberParam, param } from "./address.js";
import { type Catalog, replayedMs } from "./catalog.js";
import { HeldEvents } from "./held-events.js";
import { link } from "./session.js";

export type ShownEvent = WatchEvent & { watch: string; layer: string };

/** What is read. When any of it changes, reading starts over. */
interface Plan {
  watches: { name: string; layer: string }[];
  /** Of a replay. */
  range?: { fromMs: number; toMs: number };
  /** What the list is filtered by, once there are too many events to hold the others. */
  only: { watch?: string; type?: string };
  readsAll: boolean;
  restarts: number;
}

/** A watch that keeps more is read from its start only when that is asked for. */
const MOST_READ_UNASKED = 100_000;
export const MOST_HELD = 50_000;
const SHOW_EVERY_MS = 300;
const RETRY_MS = 2000;

/** The events of the chosen fleet's watches. During a replay, those of its range. */
export class Events {
  /** Newest first. */
  readonly list = signal<ShownEvent[]>([]);
  /** How many earlier events have not been read. */
  readonly unread = signal(0);
  /** Whether some that were read are not held. */
  readonly hasDropped = signal(false);
  readonly readsAll = signal(false);
  onLive: ((event: ShownEvent) => void) | undefined;
  private readonly wasCrowded = signal(false);
  private readonly restarts = signal(0);

  constructor(db: Database, catalog: Catalog) {
    const planText = computed(() => JSON.stringify(this.planFor(catalog)));
    effect(() => {
      const plan: Plan = JSON.parse(planText.value);
      return untracked(() => this.read(db, catalog, plan));
    });
  }

  private planFor(catalog: Catalog): Plan {
    const own = catalog.watches.value.filter(({ fleet }) => fleet === catalog.fleetName.value);
    const range = { fromMs: numberParam("from") ?? 0, toMs: numberParam("to") ?? 8e15 };
    return {
      watches: own.map(({ name, layer }) => ({ name, layer })),
      range: replayedMs.value === undefined ? undefined : range,
      only: this.wasCrowded.value ? { watch: param("watch"), type: param("type") } : {},
      readsAll: this.readsAll.value,
      restarts: this.restarts.value,
    };
  }

  /** Gives the function that stops it. */
  private read(db: Database, catalog: Catalog, { watches, range, only, readsAll }: Plan): () => void {
    const [stop, beganMs] = [new AbortController(), Date.now()];
    const held = new HeldEvents<ShownEvent>(replayedMs.value ?? Infinity, MOST_HELD);
    const restart = (): unknown => stop.signal.aborted || this.restarts.value++;
    const isWanted = ({ watch, type, t }: ShownEvent): boolean =>
      watch === (only.watch ?? watch) &&
      type === (only.type ?? type) &&
      (!range || (t >= range.fromMs && t <= range.toMs));
    let [fresh, unread]: [ShownEvent[], number] = [[], 0];
    const follow = async (watch: string, layer: string): Promise<void> => {
      const kept = catalog.watches.value.find(({ name }) => name === watch)?.kept ?? 0;
      const isWhole = readsAll || kept <= MOST_READ_UNASKED;
      unread += isWhole ? 0 : kept;
      for await (const event of db.subscribe(watch, { signal: stop.signal, after: isWhole ? "start" : undefined })) {
        const shown = { ...event, watch, layer };
        if (isWanted(shown)) fresh.push(shown);
        if (event.t >= beganMs && !range) this.onLive?.(shown);
      }
    };
    // A subscription outlasts a lost link, but not a watch that is replaced, nor a server that has lost its data.
    for (const { name, layer } of watches)
      follow(name, layer).catch(() => link.peek() === "closed" || setTimeout(restart, RETRY_MS));
    [this.list.value, this.unread.value, this.hasDropped.value] = [[], unread, false];
    const timer = setInterval(() => {
      if (fresh.length > 0) held.add(fresh);
      fresh = [];
      [this.list.value, this.hasDropped.value] = [held.list, held.hasDropped];
      this.wasCrowded.value ||= held.hasDropped;
      if (replayedMs.value !== undefined && held.lacks(replayedMs.value)) restart();
    }, SHOW_EVERY_MS);
    return () => {
      stop.abort();
      clearInterval(timer);
    };
  }
}
