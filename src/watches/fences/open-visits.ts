import { withRoom } from "../../indexes/arrays.js";
import { Dictionary } from "../../indexes/dictionary.js";
import type { Footprint } from "../../indexes/footprint.js";

/** A visit that a watch has announced and not yet closed. Immutable, and part of the storage format. */
export interface OpenVisit {
  feature: string;
  sinceMs: number;
  initial: boolean;
  dwelt: boolean;
  /** Its enter was erased, so it ends at the next fix. */
  erased?: true;
}

export const NO_VISITS: readonly OpenVisit[] = [];
/** Its row, in columns that may have just doubled. That is also more than the event that will close it. */
export const VISIT_BYTES = 34;
/** An object's place in a hash table that may have just doubled. */
export const VISITOR_HEAP_BYTES = 60;

const [INITIAL, DWELT, ERASED] = [1, 2, 4];
const END = -1;

/** The open visits of one watch: for each object a linked list of rows, off the heap. */
export class OpenVisits implements Footprint {
  private readonly firstRows = new Map<number, number>();
  private readonly features = new Dictionary();
  /** By the number of a feature: how many rows name it. */
  private uses = new Uint32Array(0);
  private feature = new Uint32Array(0);
  private sinceMs = new Float64Array(0);
  private marks = new Uint8Array(0);
  private nextRow = new Int32Array(0);
  /** Rows ever used. Those that are free again form a list of their own. */
  private rows = 0;
  private freeRow = END;
  private count = 0;

  get heapBytes(): number {
    return this.firstRows.size * VISITOR_HEAP_BYTES + this.features.heapBytes;
  }

  get bytes(): number {
    return this.heapBytes + Math.max(this.count, this.rows / 2) * VISIT_BYTES;
  }

  objects(): Iterable<number> {
    return this.firstRows.keys();
  }

  of(object: number): readonly OpenVisit[] {
    const first = this.firstRows.get(object);
    if (first === undefined) return NO_VISITS;
    const visits: OpenVisit[] = [];
    for (let row = first; row !== END; row = this.nextRow[row]) {
      visits.push({
        feature: this.features.idOf(this.feature[row]) as string,
        sinceMs: this.sinceMs[row],
        initial: (this.marks[row] & INITIAL) !== 0,
        dwelt: (this.marks[row] & DWELT) !== 0,
        ...((this.marks[row] & ERASED) !== 0 && { erased: true }),
      });
    }
    return visits;
  }

  set(object: number, visits: readonly OpenVisit[]): void {
    const before = this.firstRows.get(object) ?? END;
    let first = END;
    for (let i = visits.length - 1; i >= 0; i--) first = this.addRow(visits[i], first);
    for (let row = before; row !== END; ) row = this.removeRow(row);
    if (first === END) this.firstRows.delete(object);
    else this.firstRows.set(object, first);
    if (this.count === 0 && this.rows > 1024) this.shrink();
  }

  private addRow({ feature, sinceMs, initial, dwelt, erased }: OpenVisit, next: number): number {
    const row = this.freeRow === END ? this.rows++ : this.freeRow;
    if (row === this.freeRow) this.freeRow = this.nextRow[row];
    else if (row === this.feature.length) this.grow();
    const number = this.features.numberOf(feature) ?? this.features.add(feature);
    this.uses = withRoom(this.uses, number + 1);
    this.uses[number]++;
    this.feature[row] = number;
    this.sinceMs[row] = sinceMs;
    this.marks[row] = (initial ? INITIAL : 0) | (dwelt ? DWELT : 0) | (erased ? ERASED : 0);
    this.nextRow[row] = next;
    this.count++;
    return row;
  }

  /** Gives the row that followed it. */
  private removeRow(row: number): number {
    const [number, next] = [this.feature[row], this.nextRow[row]];
    if (--this.uses[number] === 0) {
      this.features.remove(number);
      this.features.recycle(number);
    }
    this.nextRow[row] = this.freeRow;
    this.freeRow = row;
    this.count--;
    return next;
  }

  private grow(): void {
    this.feature = withRoom(this.feature, this.rows);
    this.sinceMs = withRoom(this.sinceMs, this.rows);
    this.marks = withRoom(this.marks, this.rows);
    this.nextRow = withRoom(this.nextRow, this.rows);
  }

  private shrink(): void {
    [this.feature, this.sinceMs] = [new Uint32Array(0), new Float64Array(0)];
    [this.marks, this.nextRow] = [new Uint8Array(0), new Int32Array(0)];
    [this.rows, this.freeRow] = [0, END];
  }
}
