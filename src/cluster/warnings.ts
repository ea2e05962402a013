import { show } from "../protocol/errors.js";
import { isoTime, LATEST_MS } from "../protocol/time.js";
import { topicOfShard } from "./assignment.js";
import type { Cluster } from "./calls.js";

/** What an answer on a fleet, or on some of its objects from a time on, may lack or have wrong. */
export function warningsOn(
  { catalog, engine }: Cluster,
  fleet: string,
  ids?: readonly string[],
  fromMs: number = -Infinity,
): string[] {
  const warnings: string[] = [];
  const sinceMs = Math.max(fromMs, engine.timeRules(fleet).oldestMs);
  const gaps = [...catalog.gaps].filter(
    ([shard, { fleets, untilMs }]) =>
      topicOfShard(shard) === catalog.fleets.get(fleet) && untilMs >= sinceMs && fleets.includes(fleet),
  );
  if (gaps.length > 0) {
    const untilMs = Math.max(...gaps.map(([, gap]) => gap.untilMs));
    warnings.push(
      `the fleet ${show(fleet)} may lack fixes${untilMs < LATEST_MS ? ` from before ${isoTime(untilMs)}` : ""}: Kafka no longer had all records of ` +
        `${gaps
          .map(([shard]) => shard)
          .sort()
          .join(", ")} when a new owner read them`,
    );
  }
  const split = catalog.splits.get(fleet);
  const example = ids
    ? ids.find((id) => catalog.isSplit(fleet, id))
    : [...(split ?? [])].find((id) => id !== undefined);
  if (example !== undefined || (!ids && split?.has(undefined)))
    warnings.push(
      `objects of the fleet ${show(fleet)}${example === undefined ? "" : `, such as ${show(example)},`} are in several partitions, so they ` +
        "get no events, and may count twice or have their tracks cut; key records by object id, then erase those objects",
    );
  return warnings;
}
