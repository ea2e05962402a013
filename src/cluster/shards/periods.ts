// Which rules a fleet has depends on where a record is in its partition, so that a rebuild gives the same fixes.
import type { Partition } from "../../connectors/kafka/options.js";
import type { FixRules } from "../../protocol/fleets.js";
import type { StoredFleetSettings } from "../catalog.js";

/** From an offset on, a shard's records of a fleet have these rules. */
export interface RulePeriod {
  /** That of the change in the catalog. */
  id: string;
  from: number;
  rules: FixRules;
}

/** A shard's periods, with the catalog's changes that are new to it. None bears on records that have been read. */
export function withNewPeriods(
  periods: RulePeriod[],
  { changes }: StoredFleetSettings,
  shard: Partition,
  position: number,
): RulePeriod[] {
  const own = changes.filter(({ topic }) => topic === shard.topic);
  const fresh = own.slice(own.findIndex(({ id }) => id === periods.at(-1)?.id) + 1);
  if (fresh.length === 0) return periods;
  return [
    ...periods,
    ...fresh.map(({ id, rules, ends }) => ({ id, rules, from: Math.max(position, ends[shard.partition] ?? 0) })),
  ];
}

export function rulesAt(periods: RulePeriod[] | undefined, offset: number): FixRules {
  return periods?.findLast(({ from }) => from <= offset)?.rules ?? {};
}
