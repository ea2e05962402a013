import { withRoom } from "../indexes/arrays.js";
import type { Footprint } from "../indexes/footprint.js";
import { MinHeap } from "../indexes/min-heap.js";

/** An object's clock showed `fixMs` when the server's uptime was `arrivedMs`, and has run with that since. */
export interface ObjectClock {
  fixMs: number;
  arrivedMs: number;
}

const [FIX, ARRIVED, TARGET, QUEUED, FIELDS] = [0, 1, 2, 3, 4];
const HOLD_MS = 1000;
export const TIMER_BYTES = 2 * 8 * FIELDS;
export const TIMER_HEAP_BYTES = 24;

/**
 * One timer for each object, by that object's clock. A fix mostly moves its timer later, which costs no work in the
 * heap: the entry that is there is filed anew when its old time comes.
 */
export class Timers implements Footprint {
  private fields = new Float64Array(0);
  private readonly heap = new MinHeap();

  get heapBytes(): number {
    return this.heap.size * TIMER_HEAP_BYTES;
  }

  get bytes(): number {
    return this.fields.byteLength + this.heapBytes;
  }

  get isEmpty(): boolean {
    return this.heap.size === 0;
  }

  /** NaN for an object that has no clock. */
  fixMsOf(object: number): number {
    return this.fields[object * FIELDS + FIX] ?? Number.NaN;
  }

  arrivedMsOf(object: number): number {
    return this.fields[object * FIELDS + ARRIVED] ?? Number.NaN;
  }

  isWaiting(object: number): boolean {
    return !Number.isNaN(this.fields[object * FIELDS + TARGET] ?? Number.NaN);
  }

  /** The objects that have a clock. */
  *objects(): Generator<number> {
    for (let object = 0; object * FIELDS < this.fields.length; object++)
      if (!Number.isNaN(this.fixMsOf(object))) yield object;
  }

  clockOf(object: number): ObjectClock | undefined {
    return Number.isNaN(this.fixMsOf(object))
      ? undefined
      : { fixMs: this.fixMsOf(object), arrivedMs: this.arrivedMsOf(object) };
  }

  /** It is due when the object's clock reaches `targetMs`, and never if that is NaN. */
  set(object: number, fixMs: number, arrivedMs: number, targetMs: number): void {
    const at = object * FIELDS;
    if (at >= this.fields.length) this.fields = withRoom(this.fields, at + FIELDS, Number.NaN);
    this.fields[at + FIX] = fixMs;
    this.fields[at + ARRIVED] = arrivedMs;
    this.fields[at + TARGET] = targetMs;
    this.file(object);
  }

  clear(object: number): void {
    if (object * FIELDS < this.fields.length) this.set(object, Number.NaN, Number.NaN, Number.NaN);
  }

  isAnyDue(uptimeMs: number): boolean {
    const { heap, fields } = this;
    for (let key = heap.leastKey; key <= uptimeMs; key = heap.leastKey) {
      const object = heap.pop();
      if (fields[object * FIELDS + QUEUED] !== key) continue;
      fields[object * FIELDS + QUEUED] = Number.NaN;
      this.file(object);
      if (this.dueMsOf(object) === key) return true;
    }
    return false;
  }

  /**
   * Stops and gives the timers that are due, earliest first and then by id. It takes about `most`, but never only some
   * of one instant, since which those are would depend on how objects happen to be numbered. The clock of an object that
   * `isHeld` is set back a little instead.
   */
  takeDue(uptimeMs: number, most: number, idOf: (object: number) => string, isHeld: (id: string) => boolean): number[] {
    const due: { object: number; key: number; id: string }[] = [];
    while (this.heap.leastKey <= (due.length < most ? uptimeMs : (due.at(-1)?.key ?? -Infinity))) {
      const [key, object] = [this.heap.leastKey, this.heap.pop()];
      if (this.fields[object * FIELDS + QUEUED] !== key) continue;
      this.fields[object * FIELDS + QUEUED] = Number.NaN;
      if (this.dueMsOf(object) === key && isHeld(idOf(object)))
        this.fields[object * FIELDS + ARRIVED] += uptimeMs - key + HOLD_MS;
      if (this.dueMsOf(object) !== key) this.file(object);
      else {
        this.fields[object * FIELDS + TARGET] = Number.NaN;
        due.push({ object, key, id: idOf(object) });
      }
    }
    return due.sort((a, b) => a.key - b.key || (a.id < b.id ? -1 : 1)).map(({ object }) => object);
  }

  private dueMsOf(object: number): number {
    const at = object * FIELDS;
    return this.fields[at + ARRIVED] + this.fields[at + TARGET] - this.fields[at + FIX];
  }

  private file(object: number): void {
    const dueMs = this.dueMsOf(object);
    if (Number.isNaN(dueMs) || dueMs >= this.fields[object * FIELDS + QUEUED]) return;
    this.fields[object * FIELDS + QUEUED] = dueMs;
    this.heap.push(dueMs, object);
  }
}
