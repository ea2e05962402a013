import type { Settings } from "./settings.js";
import type { Command } from "./state/commands.js";
import type { State } from "./state/state.js";

const EXPIRED_VERSIONS_PER_COMMAND = 2000;

/** The commands that drop versions which ended longer ago than --retain-features. */
export function featureExpiries({ layers }: State, { retainFeatures, now }: Settings): Command[] {
  if (retainFeatures === undefined) return [];
  const cutoffMs = now() - retainFeatures;
  return [...layers]
    .filter(([, layer]) => layer.endedBefore(cutoffMs, 1).length > 0)
    .map(([layer]) => ({ kind: "expireFeatures", layer, cutoffMs, most: EXPIRED_VERSIONS_PER_COMMAND }));
}

/** Those that drop the events which are too old or too many. */
export function eventExpiries({ watches }: State, { retainEvents, maxEvents, now }: Settings): Command[] {
  return [...watches.byName.values()].flatMap(({ name, log }) => {
    const before = log.expiredUpTo(now() - retainEvents, maxEvents);
    return before > log.start ? { kind: "expireEvents", name, before: log.cursorAt(before) } : [];
  });
}
