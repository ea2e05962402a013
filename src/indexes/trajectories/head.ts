import { radixOrder, reordered, timeOrder, withRoom } from "../arrays.js";
import type { FixColumns } from "./columns.js";
import { FixBuilder } from "./fix-builder.js";
import type { Slice } from "./slice.js";
import { SliceWriter } from "./slice-writer.js";

/** The newest fixes, in order of arrival, until they are sealed into a slice. */
export class Head {
  minMs = Infinity;
  private maxMs = -Infinity;
  private readonly fixes: FixBuilder;
  private objects: Uint32Array;
  private hasLateFixes = false;
  /** Rows plus one, hashed by object and time. Filled only when a late fix asks, so ordered streams never pay. */
  private slots = new Uint32Array(0);
  private hashedRows = 0;

  constructor(capacity: number = 16) {
    this.fixes = new FixBuilder(capacity);
    this.objects = new Uint32Array(capacity);
  }

  get count(): number {
    return this.fixes.count;
  }

  get bytes(): number {
    return this.fixes.bytes + this.objects.byteLength + this.slots.byteLength;
  }

  get heapBytes(): number {
    return this.fixes.heapBytes;
  }

  add(object: number, source: FixColumns, row: number, late: boolean): void {
    const at = this.fixes.count;
    this.fixes.pushFrom(source, row);
    if (at === this.objects.length) this.objects = withRoom(this.objects, at + 1);
    this.objects[at] = object;
    const timeMs = this.fixes.time[at];
    if (timeMs < this.minMs) this.minMs = timeMs;
    if (timeMs > this.maxMs) this.maxMs = timeMs;
    if (late) this.hasLateFixes = true;
  }

  has(object: number, timeMs: number): boolean {
    if (timeMs < this.minMs || timeMs > this.maxMs) return false;
    if (this.slots.length < this.count * 2) {
      this.slots = new Uint32Array(2 ** Math.ceil(Math.log2(this.count * 4)));
      this.hashedRows = 0;
    }
    for (; this.hashedRows < this.count; this.hashedRows++) {
      this.slots[this.slotOf(this.objects[this.hashedRows], this.fixes.time[this.hashedRows])] = this.hashedRows + 1;
    }
    return this.slots[this.slotOf(object, timeMs)] !== 0;
  }

  /** The fixes so far, without a copy. Later ones do not change them. */
  view(): FixColumns {
    return this.fixes.view();
  }

  holdsAt(row: number, object: number, timeMs: number): boolean {
    return row < this.count && this.objects[row] === object && this.fixes.time[row] === timeMs;
  }

  seal(): Slice {
    const fixes = this.fixes.view();
    const writer = new SliceWriter({ count: fixes.count, minMs: this.minMs, maxMs: this.maxMs }, [fixes]);
    writer.fill(fixes, this.sortedRows(), this.objects);
    return writer.finish();
  }

  private sortedRows(): Uint32Array {
    return this.hasLateFixes
      ? reordered(timeOrder(this.fixes.time, this.count), this.objects)
      : radixOrder(this.objects, this.count);
  }

  /** The slot that holds this fix, or the empty one where it belongs. */
  private slotOf(object: number, timeMs: number): number {
    const mask = this.slots.length - 1;
    const mixed = Math.imul(Math.imul(object, 0x9e3779b1) ^ (timeMs | 0) ^ (timeMs / 2 ** 32), 0x85ebca6b);
    for (let slot = (mixed ^ (mixed >>> 15)) & mask; ; slot = (slot + 1) & mask) {
      const row = this.slots[slot] - 1;
      if (row < 0 || (this.objects[row] === object && this.fixes.time[row] === timeMs)) return slot;
    }
  }
}
