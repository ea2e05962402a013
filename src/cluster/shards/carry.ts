// Which props a fleet carries depends on where a record is in its partition, so that a rebuild gives the same fixes.
import type { Partition } from "../../connectors/kafka/options.js";
import type { StoredFleetSettings } from "../catalog.js";

/** From an offset on, a shard's records of a fleet carry these props. */
export interface CarryPeriod {
  /** That of the change in the catalog. */
  id: string;
  from: number;
  keys: string[];
}

/** A shard's periods, with the catalog's changes that are new to it. None bears on records that have been read. */
export function withNewPeriods(
  periods: CarryPeriod[],
  { carries }: StoredFleetSettings,
  shard: Partition,
  position: number,
): CarryPeriod[] {
  const own = carries.filter(({ topic }) => topic === shard.topic);
  const fresh = own.slice(own.findIndex(({ id }) => id === periods.at(-1)?.id) + 1);
  if (fresh.length === 0) return periods;
  return [
    ...periods,
    ...fresh.map(({ id, keys, ends }) => ({ id, keys, from: Math.max(position, ends[shard.partition] ?? 0) })),
  ];
}

export function carriedAt(periods: CarryPeriod[] | undefined, offset: number): string[] {
  return periods?.findLast(({ from }) => from <= offset)?.keys ?? [];
}
