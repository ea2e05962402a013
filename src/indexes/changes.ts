import { lowerBound, withRoom } from "./arrays.js";

const LEAST_ENTRIES = 1 << 12;
const MOST_REMOVALS = 1 << 16;

export interface Removal {
  sequence: number;
  object: number;
  id: string;
}

/**
 * Which objects, or features, have changed or gone, in order. A reader keeps the `end` at which it last looked. Only an object's last
 * entry need be kept, so the log follows the size of the fleet however far a reader falls behind.
 */
export class ChangeLog {
  /** The sequence number of the next change. */
  end = 0;
  removalCount = 0;
  private objects = new Uint32Array(0);
  private sequences = new Float64Array(0);
  private count = 0;
  private compactAt = LEAST_ENTRIES;
  private span = 0;
  private removals: Removal[] = [];
  private removalsFrom = 0;

  get bytes(): number {
    return this.objects.byteLength + this.sequences.byteLength;
  }

  note(object: number): void {
    if (this.objects[this.count - 1] === object) this.count--;
    else if (this.count === this.objects.length) this.makeRoom();
    if (object >= this.span) this.span = object + 1;
    this.objects[this.count] = object;
    this.sequences[this.count++] = this.end++;
  }

  noteRemoval(object: number, id: string): void {
    if (this.removals.length === MOST_REMOVALS) {
      this.removals = this.removals.slice(MOST_REMOVALS / 2);
      this.removalsFrom = this.removals[0].sequence;
    }
    this.removalCount++;
    this.removals.push({ sequence: this.end, object, id });
    this.note(object);
  }

  /** At most so many of the objects that changed from a sequence number on, and where to read on. Valid until the next change. */
  since(sequence: number, most: number = Infinity): { objects: Uint32Array; next: number } {
    const first = lowerBound(this.sequences, sequence, 0, this.count);
    const end = Math.min(this.count, first + most);
    return { objects: this.objects.subarray(first, end), next: end < this.count ? this.sequences[end] : this.end };
  }

  /** Nothing if some are no longer known. */
  removalsSince(sequence: number): Removal[] | undefined {
    if (sequence < this.removalsFrom) return undefined;
    return this.removals.slice(this.removals.findLastIndex((removal) => removal.sequence < sequence) + 1);
  }

  private makeRoom(): void {
    if (this.count >= this.compactAt) this.compact();
    this.objects = withRoom(this.objects, this.count + 1);
    this.sequences = withRoom(this.sequences, this.objects.length);
  }

  private compact(): void {
    const { objects, sequences, count } = this;
    const isSeen = new Uint8Array(this.span);
    let first = count;
    for (let at = count - 1; at >= 0; at--) {
      if (isSeen[objects[at]]) continue;
      isSeen[objects[at]] = 1;
      objects[--first] = objects[at];
      sequences[first] = sequences[at];
    }
    objects.copyWithin(0, first, count);
    sequences.copyWithin(0, first, count);
    this.count -= first;
    // If it is still more than half full, it grows before it is compacted again.
    this.compactAt = Math.max(LEAST_ENTRIES, 2 * this.count);
  }
}
