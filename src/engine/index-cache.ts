import { columnBytes } from "../indexes/arrays.js";

interface Entry {
  owner: object;
  key: string;
  value: unknown;
  bytes: number;
}

const MOST_ENTRIES = 4096;

/** Indexes that queries have built and later ones may use, dropped in order of last use. */
export class IndexCache {
  bytes = 0;
  /** Least recently used first. */
  private readonly entries = new Set<Entry>();
  private readonly byOwner = new WeakMap<object, Map<string, Entry>>();
  private readonly roomBytes: () => number;
  private readonly onDropped: (bytes: number) => void;

  constructor(roomBytes: () => number, onDropped: (bytes: number) => void) {
    this.roomBytes = roomBytes;
    this.onDropped = onDropped;
  }

  get(owner: object, key: string): { value: unknown } | undefined {
    const entry = this.byOwner.get(owner)?.get(key);
    if (entry && this.entries.delete(entry)) this.entries.add(entry);
    return entry;
  }

  put<Value>(owner: object, key: string, value: Value): Value {
    const entry = { owner, key, value, bytes: columnBytes(value) + key.length };
    const owned = this.byOwner.get(owner) ?? new Map<string, Entry>();
    if (owned.has(key) || entry.bytes > this.roomBytes()) return value;
    this.byOwner.set(owner, owned.set(key, entry));
    this.entries.add(entry);
    this.bytes += entry.bytes;
    this.trim();
    return value;
  }

  trim(mostBytes?: number): void {
    if (this.entries.size === 0) return;
    const room = mostBytes ?? this.roomBytes();
    for (const entry of this.entries) {
      if (this.bytes <= room && this.entries.size <= MOST_ENTRIES) return;
      this.drop(entry);
    }
  }

  /** Drops what was derived from data that has since been merged, changed or deleted. */
  keepOnly(owners: Iterable<object>): void {
    if (this.entries.size === 0) return;
    const alive = new Set(owners);
    for (const entry of this.entries) if (!alive.has(entry.owner)) this.drop(entry);
  }

  private drop(entry: Entry): void {
    this.entries.delete(entry);
    this.byOwner.get(entry.owner)?.delete(entry.key);
    this.bytes -= entry.bytes;
    this.onDropped(entry.bytes);
  }
}
