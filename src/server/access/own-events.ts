import { setTimeout as sleep } from "node:timers/promises";
import type { EventPage, WatchEvent } from "../../protocol/watches.js";

const CURSOR_AFTER_MS = 1000;

/**
 * A subscription's pages, without the events of others. Soon after it has passed over some, an empty page brings the cursor.
 * Without that, a quiet object's cursor would expire with their events, though its reader had missed nothing.
 */
export async function* ownEvents(
  pages: AsyncGenerator<EventPage, void>,
  isOwn: (event: WatchEvent) => boolean,
): AsyncGenerator<EventPage, void> {
  let [unsent, due]: [string | undefined, Promise<undefined> | undefined] = [undefined, undefined];
  let next = pages.next();
  try {
    for (;;) {
      const step: Awaited<typeof next> | undefined = await (due ? Promise.race([due, next]) : next);
      if (!step) {
        if (unsent) yield { events: [], cursor: unsent };
        [unsent, due] = [undefined, undefined];
        continue;
      }
      if (step.done) return;
      const [page, events] = [step.value, step.value.events.filter(isOwn)];
      if (events.length > 0 || page.events.length === 0) yield { ...page, events };
      unsent = events.at(-1) === page.events.at(-1) ? undefined : page.cursor;
      if (unsent) due ??= sleep(CURSOR_AFTER_MS, undefined, { ref: false });
      next = pages.next();
    }
  } finally {
    // A page may still be awaited. That ends with the subscription's signal.
    pages.return().catch(() => {});
  }
}
