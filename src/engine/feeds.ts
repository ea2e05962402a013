import { show, WakelineError } from "../protocol/errors.js";
import type { EventPage } from "../protocol/watches.js";
import type { State } from "./state/state.js";
import type { Watch } from "./state/watch.js";

const EVENTS_PER_PAGE = 1000;

interface Reader {
  name: string;
  watch: Watch;
  position: number;
  /** Set while the reader has caught up and waits. */
  wake: (() => void) | undefined;
  interruption?: WakelineError;
}

/** Subscriptions. Each is only a position in its watch's log, so a slow one costs nothing and slows nobody. */
export class Feeds {
  private readonly state: State;
  private readonly readers = new Set<Reader>();
  /** Subscribers that keep up all ask for the same page, and share it. */
  private readonly lastPages = new Map<Watch, EventPage & { from: number; next: number }>();
  private isClosed = false;
  private failure: WakelineError | undefined;

  constructor(state: State) {
    this.state = state;
  }

  get count(): number {
    return this.readers.size;
  }

  /** How many events the slowest subscriber has yet to read. */
  get mostLag(): number {
    return [...this.readers].reduce((most, { watch, position }) => Math.max(most, watch.log.end - position), 0);
  }

  /** The first page has no events, only the cursor at which the subscription begins. */
  async *subscribe(name: string, after: string | undefined, signal: AbortSignal): AsyncGenerator<EventPage, void> {
    const watch = this.state.watch(name);
    const reader: Reader = {
      name,
      watch,
      position: after === undefined ? watch.log.end : watch.log.positionOf(after),
      wake: undefined,
    };
    const leave = (): void => {
      this.readers.delete(reader);
      reader.wake?.();
    };
    if (!signal.aborted) this.readers.add(reader);
    signal.addEventListener("abort", leave);
    try {
      yield { events: [], cursor: watch.log.cursorAt(reader.position) };
      while (!signal.aborted && !this.isClosed) {
        if (this.failure ?? reader.interruption) throw this.failure ?? reader.interruption;
        if (this.state.watch(name) !== watch)
          throw new WakelineError("cursor_expired", `the watch ${show(name)} was replaced; subscribe again`);
        if (reader.position < watch.log.end) {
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

  /** Call after any change to the state. */
  notify(): void {
    this.lastPages.clear();
    for (const { name, watch, position, wake } of this.readers) {
      if (position < watch.log.end || this.state.watches.get(name) !== watch) wake?.();
    }
  }

  /** Ends the present subscriptions, so that their clients try elsewhere. */
  interrupt(reason: WakelineError): void {
    for (const reader of this.readers) {
      reader.interruption = reason;
      reader.wake?.();
    }
  }

  fail(failure: WakelineError): void {
    this.failure = failure;
    for (const { wake } of this.readers) wake?.();
  }

  close(): void {
    this.isClosed = true;
    for (const { wake } of this.readers) wake?.();
  }

  private pageAt(watch: Watch, from: number): EventPage & { next: number } {
    let page = this.lastPages.get(watch);
    if (page?.from !== from) {
      page = { ...watch.log.read(from, EVENTS_PER_PAGE), from };
      this.lastPages.set(watch, page);
    }
    return page;
  }
}
