import { limits } from "../../protocol/limits.js";

/** A reader's place: the sequence number of the next record that it needs. */
export interface Pin {
  next: number;
  onRecords?(): void;
}

/** What an array and its place in the list take beside its bytes. */
const RECORD_BYTES = 128;

/** The newest records of the log, for replicas. It keeps some at all times, and more while a reader needs them. */
export class Backlog {
  readonly pins = new Set<Pin>();
  private readonly keptBytes: number;
  private readonly records = new Map<number, Uint8Array>();
  private first = 0;
  private bytes = 0;

  constructor(keptBytes: number) {
    this.keptBytes = keptBytes;
  }

  /** Takes the next record. Readers are told by `announce`. */
  add(sequence: number, record: Uint8Array): void {
    if (this.records.size === 0) this.first = sequence;
    this.records.set(sequence, record);
    this.bytes += record.length + RECORD_BYTES;
    if (this.bytes <= this.keptBytes) return;
    const needed = Math.min(...Array.from(this.pins, ({ next }) => (next < this.first ? Infinity : next)));
    const mostBytes = (): number => (this.first < needed ? this.keptBytes : limits.replicaBacklogBytes);
    while (this.records.size > 1 && this.bytes > mostBytes()) {
      this.bytes -= (this.records.get(this.first) as Uint8Array).length + RECORD_BYTES;
      this.records.delete(this.first++);
    }
  }

  announce(): void {
    for (const pin of this.pins) pin.onRecords?.();
  }

  has(sequence: number): boolean {
    return this.records.has(sequence);
  }

  /** The records from one on, until they pass a size. */
  read(from: number, wantedBytes: number): Uint8Array[] {
    const found: Uint8Array[] = [];
    for (let bytes = 0; bytes < wantedBytes; ) {
      const record = this.records.get(from + found.length);
      if (!record) break;
      found.push(record);
      bytes += record.length + RECORD_BYTES;
    }
    return found;
  }
}
