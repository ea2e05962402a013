import { signal } from "@preact/signals";
import type { Feature } from "geojson";
import type { Database } from "../../client/index.js";

const IDS_PER_READ = 500;
const REREAD_MS = 30_000;
const MOST_HELD_PER_LAYER = 200_000;

/** The properties that may hold a fence's name. */
const nameKeysOf = ({ properties }: Feature): string[] =>
  Object.keys(properties ?? {}).filter((key) => /^(name|title|label)$/i.test(key));

/** The one that does, or that would. */
export function nameKeyOf(fence: Feature): string {
  const keys = nameKeysOf(fence);
  return keys.find((key) => fence.properties?.[key]) ?? keys[0] ?? "name";
}

export const fenceName = (fence: Feature): string => String(fence.properties?.[nameKeyOf(fence)] || fence.id);

interface Known {
  name: string;
  readMs: number;
}

const isFresh = (known: Known | undefined): boolean => known !== undefined && Date.now() - known.readMs < REREAD_MS;

/** The names of fences that are not on the map, because they have ended or their layer is hidden. Each is read when it is needed. */
export class FenceNames {
  private readonly db: Database;
  private readonly byLayer = new Map<string, Map<string, Known>>();
  private readonly wanted = new Map<string, Set<string>>();
  private readonly changes = signal(0);

  constructor(db: Database) {
    this.db = db;
  }

  /** The id stands in until the name has been read. */
  of(layer: string, id: string): string {
    void this.changes.value;
    const known = this.byLayer.get(layer)?.get(id);
    if (known && isFresh(known)) return known.name;
    if (this.wanted.size === 0) setTimeout(() => this.readWanted());
    this.wanted.set(layer, (this.wanted.get(layer) ?? new Set<string>()).add(id));
    return known?.name ?? id;
  }

  async read(layer: string, ids: Iterable<string>): Promise<void> {
    if ((this.byLayer.get(layer)?.size ?? 0) > MOST_HELD_PER_LAYER) this.byLayer.delete(layer);
    const names = this.byLayer.get(layer) ?? new Map<string, Known>();
    const unknown = [...new Set(ids)].filter((id) => !isFresh(names.get(id)));
    this.byLayer.set(layer, names);
    for (let at = 0; at < unknown.length; at += IDS_PER_READ) {
      const features = unknown.slice(at, at + IDS_PER_READ);
      const found = await this.db.getFeatures(layer, { features });
      const readMs = Date.now();
      for (const id of features) names.set(id, { name: id, readMs });
      for (const version of found.features) names.set(String(version.id), { name: fenceName(version), readMs });
      this.changes.value++;
    }
  }

  forget(layer: string): void {
    this.byLayer.delete(layer);
  }

  /** What fails is asked for again when it is next shown. */
  private async readWanted(): Promise<void> {
    for (const [layer, ids] of this.wanted) {
      while (ids.size > 0) {
        const some = [...ids];
        ids.clear();
        await this.read(layer, some).catch(() => {});
      }
      this.wanted.delete(layer);
    }
  }
}
