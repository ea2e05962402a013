import { expect, onTestFinished } from "vitest";
import { byText } from "./plain-scan.js";

/** Applies the updates of a `follow` until the test ends, and checks that each makes sense. */
export function mirror(db, query, every = 10) {
  const [fixes, updates, stop] = [new Map(), [], new AbortController()];
  const done = (async () => {
    for await (const update of db.follow(query, { every, signal: stop.signal })) {
      if (updates.push(update) === 1) expect(update.reset).toBe(true);
      if (update.reset) fixes.clear();
      for (const id of update.gone) fixes.delete(id);
      for (const fix of update.set) fixes.set(fix.id, fix);
      expect(new Set([...update.gone, ...update.set.map(({ id }) => id)]).size).toBe(
        update.gone.length + update.set.length,
      );
    }
  })();
  onTestFinished(() => {
    stop.abort();
    return done;
  });
  return { updates, rows: () => [...fixes.values()].sort((a, b) => byText(a.id, b.id)) };
}
