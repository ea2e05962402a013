/** The memory that something takes: in all, and the part of that which is on the JavaScript heap. */
export interface Footprint {
  readonly bytes: number;
  readonly heapBytes: number;
}

/** The running total of many footprints. Whoever changes one counts it again, so no write has to visit them all. */
export class Tally implements Footprint {
  bytes = 0;
  heapBytes = 0;
  private readonly counted = new WeakMap<Footprint, Footprint>();

  count(part: Footprint): void {
    const { bytes, heapBytes } = part;
    this.drop(part);
    this.counted.set(part, { bytes, heapBytes });
    this.bytes += bytes;
    this.heapBytes += heapBytes;
  }

  drop(part: Footprint): void {
    const before = this.counted.get(part);
    if (!before) return;
    this.counted.set(part, NOTHING);
    this.bytes -= before.bytes;
    this.heapBytes -= before.heapBytes;
  }
}

export const NOTHING: Footprint = { bytes: 0, heapBytes: 0 };
