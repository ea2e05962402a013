import { heapForRequestBytes } from "../indexes/heap.js";
import { fixAt, propBytesOf } from "../indexes/trajectories/columns.js";
import type { TrajectoryStore } from "../indexes/trajectories/store.js";
import type { Fix } from "../protocol/fixes.js";

const MOST_BYTES = Math.min(48 * 2 ** 20, heapForRequestBytes / 4);
const FIX_BYTES = 400;
const JSON_TEXT = Symbol("json");

/** A fix that several followers share, and that none may change. */
type SharedFix = Fix & { [JSON_TEXT]?: string };

/** Views overlap, so the fixes that followers have lately been sent are made, and encoded, once for all of them. */
export class RecentFixes {
  private readonly stores = new Map<TrajectoryStore, { removalCount: number; fixes: Map<number, Fix> }>();
  private bytes = 0;
  private wasUsed = false;

  newestOf(store: TrajectoryStore, object: number): { fix: Fix; bytes: number } {
    const { removalCount } = store.index.changes;
    this.wasUsed = true;
    if (this.bytes > MOST_BYTES) this.clear();
    // After a removal, a number and a time may stand for another fix.
    if (this.stores.get(store)?.removalCount !== removalCount)
      this.stores.set(store, { removalCount, fixes: new Map() });
    const known = this.stores.get(store)?.fixes as Map<number, Fix>;
    const before = known.get(object);
    if (before?.t === store.latest.timeMs[object]) return { fix: before, bytes: FIX_BYTES };
    const { fixes, row } = store.newest.of(object);
    const [fix, bytes] = [fixAt(fixes, row, store.ids.idOf(object) as string), propBytesOf(fixes, row)];
    // A large one is not kept, so that a page of those that are has a known size.
    if (bytes <= FIX_BYTES) known.set(object, fix);
    this.bytes += FIX_BYTES;
    return { fix, bytes };
  }

  /** Call now and then. */
  dropIfUnused(): void {
    if (!this.wasUsed) this.clear();
    this.wasUsed = false;
  }

  private clear(): void {
    this.stores.clear();
    this.bytes = 0;
  }
}

export function jsonOfFix(fix: SharedFix): string {
  fix[JSON_TEXT] ??= JSON.stringify(fix);
  return fix[JSON_TEXT];
}
