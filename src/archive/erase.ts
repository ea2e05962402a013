import type { Fix } from "../protocol/fixes.js";
import type { ObjectStore } from "./object-store.js";
import { anyOf, readPart, readWhole } from "./part-file.js";
import { fleetPrefix, laneOf, listParts, type Part } from "./parts.js";
import { columnsKey } from "./prop-columns.js";
import { swap } from "./swaps.js";

/** The fixes of an object within a window, or without `id` of a whole fleet. It is part of the storage format. */
export interface Erasure {
  fleet: string;
  id?: string;
  fromMs?: number;
  toMs?: number;
  /** In a cluster, the partition whose files it bears on. */
  shard?: string;
}

async function eraseFrom(store: ObjectStore, fleet: string, part: Part, erasures: Erasure[]): Promise<void> {
  const byId = new Map<string | undefined, Erasure[]>();
  for (const erasure of erasures) byId.set(erasure.id, [...(byId.get(erasure.id) ?? []), erasure]);
  if (byId.has(undefined)) return store.remove(part.key);
  const isErased = ({ id, t }: Fix): boolean =>
    byId.get(id)?.some(({ fromMs = -Infinity, toMs = Infinity }) => fromMs <= t && t < toMs) === true;
  for await (const fixes of readPart(store, part, anyOf(byId.keys() as Iterable<string>), true)) {
    if (!fixes.some(isErased)) continue;
    const kept = (await readWhole(store, part)).filter((fix) => !isErased(fix));
    return void (await swap(store, fleet, [part], kept));
  }
}

/** Rewrites only the files that have such fixes. Doing it twice does no harm. */
export async function erase(store: ObjectStore, erasures: readonly Erasure[]): Promise<void> {
  for (const fleet of new Set(erasures.map((erasure) => erasure.fleet))) {
    const ofFleet = erasures.filter((erasure) => erasure.fleet === fleet);
    for (const part of await listParts(store, fleetPrefix(fleet))) {
      const bearing = ofFleet.filter(
        ({ shard, fromMs = -Infinity, toMs = Infinity }) =>
          laneOf(shard) === part.lane && fromMs <= part.maxMs && part.minMs < toMs,
      );
      if (bearing.length > 0) await eraseFrom(store, fleet, part, bearing);
    }
    const isDropped = ofFleet.some(({ id }) => id === undefined);
    if (isDropped && (await listParts(store, fleetPrefix(fleet))).length === 0) await store.remove(columnsKey(fleet));
  }
}
