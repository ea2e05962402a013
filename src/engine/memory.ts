import { getHeapStatistics } from "node:v8";
import { tooLargeForMemory } from "../joins/task.js";
import { WakelineError } from "../protocol/errors.js";
import { IndexCache } from "./index-cache.js";
import { machineBytes } from "./settings.js";
import type { State } from "./state/state.js";
import { collectGarbage } from "./workers/garbage.js";
import type { Pool } from "./workers/pool.js";

const MiB = 2 ** 20;
/** Queries get at least this beyond the limit, so that they go on when memory is full. */
const LEAST_QUERY_BYTES = 256 * MiB;
const LEAST_GARBAGE_BYTES = 16 * MiB;
const MOST_GARBAGE_BYTES = 256 * MiB;
const MOST_HEAP_SHARE = 0.85;

function sumBytes(parts: Map<string, { bytes: number }>): number {
  let sum = 0;
  for (const { bytes } of parts.values()) sum += bytes;
  return sum;
}

/** Keeps count of memory: what the data takes, what queries have claimed, and what waits to be freed. */
export class Memory {
  readonly limitBytes: number;
  queryBytes = 0;
  /** Takes only room that data and queries leave, and gives it back when they need it. */
  readonly indexes = new IndexCache(
    () => (this.limitBytes - this.dataBytes) / 2,
    (bytes) => this.noteGarbage(bytes),
  );
  private garbageBytes = 0;
  private readonly state: State;
  private readonly pools: Pool[];

  constructor(limitBytes: number, state: State, pools: Pool[]) {
    this.limitBytes = limitBytes;
    this.state = state;
    this.pools = pools;
  }

  byKind(): Record<"fixes" | "fences" | "events", number> {
    return {
      fixes: sumBytes(this.state.fleets),
      fences: sumBytes(this.state.layers),
      events: sumBytes(this.state.watches),
    };
  }

  get dataBytes(): number {
    const { fixes, fences, events } = this.byKind();
    return fixes + fences + events;
  }

  /** What one more query may use: the room under the limit, and a quarter as much again as the limit. */
  get spareBytes(): number {
    const beyond = Math.max(LEAST_QUERY_BYTES, Math.min(this.limitBytes / 4, (machineBytes() - this.limitBytes) / 2));
    return Math.max(0, this.limitBytes - this.dataBytes) + beyond - this.queryBytes;
  }

  checkRoomToWrite(): void {
    this.indexes.trim();
    const remedy = "delete some data, set --retain, or raise";
    if (this.dataBytes >= this.limitBytes) {
      throw new WakelineError(
        "memory_full",
        `the data has reached --max-memory (${Math.round((10 * this.limitBytes) / MiB) / 10} MiB); ${remedy} the limit`,
      );
    }
    // Ids, features and events live on the JavaScript heap, which has a limit of its own.
    if (this.dataBytes > LEAST_QUERY_BYTES && isHeapFull()) {
      throw new WakelineError(
        "memory_full",
        `the JavaScript heap is nearly full; ${remedy} Node's --max-old-space-size`,
      );
    }
  }

  reserve(bytes: number): void {
    if (bytes > this.spareBytes) throw tooLargeForMemory();
    this.queryBytes += bytes;
    this.indexes.trim(this.limitBytes - this.dataBytes - this.queryBytes);
  }

  release(bytes: number): void {
    this.queryBytes -= bytes;
    this.noteGarbage(bytes);
  }

  /** Notes shared memory that is no longer used. Collecting pauses every thread, so it waits until it is worth it. */
  noteGarbage(bytes: number): void {
    this.garbageBytes += bytes;
    const worthBytes = Math.max(4 * LEAST_GARBAGE_BYTES, Math.min(MOST_GARBAGE_BYTES, this.dataBytes / 8));
    if (this.garbageBytes > worthBytes) setImmediate(() => this.reclaim());
  }

  reclaim(leastBytes: number = LEAST_GARBAGE_BYTES): void {
    if (this.garbageBytes < leastBytes) return;
    this.garbageBytes = 0;
    for (const pool of this.pools) pool.collectGarbage();
    collectGarbage();
  }
}

function isHeapFull(): boolean {
  const isOver = (): boolean => {
    const { used_heap_size, heap_size_limit } = getHeapStatistics();
    return used_heap_size > heap_size_limit * MOST_HEAP_SHARE;
  };
  if (!isOver()) return false;
  collectGarbage();
  return isOver();
}
