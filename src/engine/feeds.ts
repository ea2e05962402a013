import { show, WakelineError } from "../protocol/errors.js";
import type { EventPage } from "../protocol/watches.js";
import type { State } from "./state/state.js";
import type { Watch } from "./state/watches.js";

const EVENTS_PER_PAGE = 1000;

interface Reader {
  watch: Watch;
  position: number;
  /** Set while the reader has caught up and waits. */
  wake: (() => void) | undefined;
  interruption?: WakelineError;
}

/** Subscriptions. Each is only a position in its watch's log, so a slow one costs nothing and slows nobody. */
export class Feeds {
  private readonly state: State;
  /** By the name of their watch. */
  private readonly readers = new Map<string, Set<Reader>>();
  /** Subscribers that keep up all ask for the same page, and share it. */
  private readonly lastPages = new Map<string, EventPage & { from: number; next: number }>();
  private isClosed = false;
  private failure: WakelineError | undefined;

  constructor(state: State) {
    this.state = state;
  }

  get count(): number {
    return this.all.length;
  }

  /** How many events the slowest subscriber has yet to read. */
  get mostLag(): number {
    return this.all.reduce((most, { watch, position }) => Math.max(most, watch.log.end - position), 0);
  }

  /** The first page has no events, only the cursor at which the subscription begins. */
  async *subscribe(name: string, after: string | undefined, signal: AbortSignal): AsyncGenerator<EventPage, void> {
    const watch = this.state.watches.get(name);
    const reader: Reader = {
      watch,
      position: after === undefined ? watch.log.readableEnd : watch.log.positionOf(after),
      wake: undefined,
    };
    const leave = (): void => {
      const others = this.readers.get(name);
      if (others?.delete(reader) && others.size === 0 && this.readers.delete(name)) this.lastPages.delete(name);
      reader.wake?.();
    };
    if (!signal.aborted) this.readers.set(name, (this.readers.get(name) ?? new Set()).add(reader));
    signal.addEventListener("abort", leave);
    try {
      yield { events: [], cursor: watch.log.cursorAt(reader.position) };
      while (!signal.aborted && !this.isClosed) {
        if (this.failure ?? reader.interruption) throw this.failure ?? reader.interruption;
        if (this.state.watches.get(name) !== watch)
          throw new WakelineError("cursor_expired", `the watch ${show(name)} was replaced; subscribe again`);
        if (reader.position < watch.log.readableEnd) {
          const page = this.pageAt(watch, reader.position);
          reader.position = page.next;
          if (page.events.length > 0) yield page;
        } else {
          await new Promise<void>((resolve) => {
            reader.wake = resolve;
          });
          reader.wake = undefined;
        }
      }
    } finally {
      signal.removeEventListener("abort", leave);
      leave();
    }
  }

  /** Call when a watch has new events, or is gone. */
  notify(name: string): void {
    this.lastPages.delete(name);
    for (const { wake } of this.readers.get(name) ?? []) wake?.();
  }

  /** Ends the present subscriptions, so that their clients try elsewhere. */
  interrupt(reason: WakelineError): void {
    for (const reader of this.all) {
      reader.interruption = reason;
      reader.wake?.();
    }
  }

  fail(failure: WakelineError): void {
    this.failure = failure;
    for (const { wake } of this.all) wake?.();
  }

  close(): void {
    this.isClosed = true;
    for (const { wake } of this.all) wake?.();
  }

  private get all(): Reader[] {
    return [...this.readers.values()].flatMap((readers) => [...readers]);
  }

  private pageAt(watch: Watch, from: number): EventPage & { next: number } {
    let page = this.lastPages.get(watch.name);
    if (page?.from !== from) {
      page = { ...watch.log.read(from, EVENTS_PER_PAGE), from };
      this.lastPages.set(watch.name, page);
    }
    return page;
  }
}
