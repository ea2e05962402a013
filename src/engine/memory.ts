import { type Footprint, NOTHING } from "../indexes/footprint.js";
import { collectGarbageSoon, heapForDataBytes, heapForRequestBytes } from "../indexes/heap.js";
import { type Allowance, allowanceOf, UNLIMITED } from "../indexes/staging.js";
import { tooLargeForMemory } from "../joins/task.js";
import { WakelineError } from "../protocol/errors.js";
import { inMiB } from "../protocol/limits.js";
import { IndexCache } from "./index-cache.js";
import { machineBytes } from "./settings.js";
import { type Command, commandKinds } from "./state/commands.js";
import type { State } from "./state/state.js";
import type { Pool } from "./workers/pool.js";

const MiB = 2 ** 20;
/** Queries get at least this beyond the limit, so that they go on when memory is full. */
const LEAST_QUERY_BYTES = 256 * MiB;
/** While there is any room, one write may take an eighth of the limit, or this if that is more. */
const LEAST_WRITE_BYTES = 16 * MiB;
const LEAST_GARBAGE_BYTES = 16 * MiB;
const MOST_GARBAGE_BYTES = 256 * MiB;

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
  private lastDataBytes = 0;
  private readonly state: State;
  private readonly pools: Pool[];

  constructor(limitBytes: number, state: State, pools: Pool[]) {
    this.limitBytes = limitBytes;
    this.state = state;
    this.pools = pools;
    this.lastDataBytes = state.bytes;
  }

  byKind(): Record<keyof State["usage"], number> {
    const { fixes, fences, events } = this.state.usage;
    return { fixes: fixes.bytes, fences: fences.bytes, events: events.bytes };
  }

  get dataBytes(): number {
    return this.state.bytes;
  }

  get isHeapFull(): boolean {
    return this.state.heapBytes >= heapForDataBytes;
  }

  /** What one more query may use: the room under the limit, and a quarter as much again as the limit. */
  get spareBytes(): number {
    const beyond = Math.max(LEAST_QUERY_BYTES, Math.min(this.limitBytes / 4, (machineBytes() - this.limitBytes) / 2));
    return Math.max(0, this.limitBytes - this.dataBytes) + beyond - this.queryBytes;
  }

  /** What a command may take, after others that have been staged. */
  allowanceFor(command: Command, staged: Footprint = NOTHING): Allowance {
    if (commandKinds[command.kind].isFreeing || ["bookmark", "sinkProgress", "tick"].includes(command.kind))
      return UNLIMITED;
    // A shard looks for room before it publishes a batch's events, and cannot turn back after that.
    if ("shard" in command) return allowanceOf(UNLIMITED);
    if (!["putWatch", "updateWatch", "putFleet", "putSink"].includes(command.kind))
      return this.allowanceToWrite(staged);
    // A watch or a setting is small as a rule, so it is let in for as long as the data is no further over the limit than one write.
    const { bytes, heapBytes } = this.room(staged);
    if (bytes + this.writeBytes <= 0 || heapBytes + heapForRequestBytes / 2 <= 0) this.checkRoom(staged);
    return allowanceOf({ bytes: bytes + this.writeBytes, heapBytes: heapBytes + heapForRequestBytes / 2 });
  }

  /** What one write of fixes or features may take: the room that is left, or a fixed share if that is more. */
  allowanceToWrite(staged: Footprint = NOTHING): Allowance {
    this.indexes.trim();
    this.checkRoom(staged);
    const { bytes, heapBytes } = this.room(staged);
    return allowanceOf({
      bytes: Math.max(bytes, this.writeBytes),
      heapBytes: Math.max(heapBytes, heapForRequestBytes / 2),
    });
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

  /** Call after each group of commands. What they have freed is garbage. */
  noteChange(isFreeing: boolean): void {
    if (isFreeing) this.noteGarbage(Math.max(0, this.lastDataBytes - this.dataBytes));
    this.lastDataBytes = this.dataBytes;
  }

  reclaim(leastBytes: number = LEAST_GARBAGE_BYTES): void {
    if (this.garbageBytes < leastBytes) return;
    this.garbageBytes = 0;
    for (const pool of this.pools) pool.collectGarbage();
    collectGarbageSoon();
  }

  private get writeBytes(): number {
    return Math.max(LEAST_WRITE_BYTES, this.limitBytes / 8);
  }

  private room(staged: Footprint): Footprint {
    const { bytes, heapBytes } = this.state;
    return {
      bytes: this.limitBytes - bytes - staged.bytes,
      heapBytes: heapForDataBytes - heapBytes - staged.heapBytes,
    };
  }

  private checkRoom(staged: Footprint): void {
    const { bytes, heapBytes } = this.room(staged);
    const remedy = "delete some data, set --retain, or raise";
    if (bytes <= 0) {
      const message = `the data has reached --max-memory (${inMiB(this.limitBytes)}); ${remedy} the limit`;
      throw new WakelineError("memory_full", message, true, { limit: "maxMemory" });
    }
    if (heapBytes <= 0) {
      const message = `ids, prop names, features and visits have reached their limit on the JavaScript heap (${inMiB(heapForDataBytes)}); ${remedy} Node's --max-old-space-size`;
      throw new WakelineError("memory_full", message, true, { limit: "heap" });
    }
  }
}
