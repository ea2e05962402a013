import type { Fix } from "../protocol/fixes.js";
import { limits } from "../protocol/limits.js";
import { getJson, type ObjectStore, putJson } from "./object-store.js";

export type PropType = "number" | "text" | "boolean";

/** The props that have no column, as JSON: those of another type than their column, of a name in use, or past the limit. */
export const OTHER_PROPS = "other_props";
export const FIX_COLUMNS = ["id", "t", "lon", "lat", "speed", "heading"] as const;
/** DuckDB and Spark take no notice of case, and both make columns of the folders' names. */
const RESERVED = [...FIX_COLUMNS, "geometry", "fleet", "date", OTHER_PROPS];

export const typeOf = (value: unknown): PropType => (typeof value === "string" ? "text" : (typeof value as PropType));
export const columnsKey = (fleet: string): string => `_columns/${fleet}.json`;

/** The columns that a fleet's props have. Each keeps the type of its first value, so that all files can be read as one. */
export class PropColumns {
  readonly types: Map<string, PropType>;
  private readonly taken: Set<string>;

  private constructor(types: [string, PropType][]) {
    this.types = new Map(types);
    this.taken = new Set([...RESERVED, ...types.map(([key]) => key.toLowerCase())]);
  }

  /** The fleet's columns, with any that some fixes add. */
  static async covering(store: ObjectStore, fleet: string, fixes: readonly Fix[]): Promise<PropColumns> {
    const stored = (await getJson<[string, PropType][]>(store, columnsKey(fleet))) ?? [];
    const columns = new PropColumns(stored);
    for (const { props } of fixes) for (const key in props) columns.add(key, props[key]);
    if (columns.types.size > stored.length) await putJson(store, columnsKey(fleet), [...columns.types]);
    return columns;
  }

  private add(key: string, value: unknown): void {
    if (this.types.has(key) || this.types.size >= limits.archiveColumns) return;
    // Parquet's readers take a dot for a path, and ours keeps columns in an object.
    if (this.taken.has(key.toLowerCase()) || key === "" || key.includes(".") || key in Object.prototype) return;
    this.types.set(key, typeOf(value));
    this.taken.add(key.toLowerCase());
  }
}
