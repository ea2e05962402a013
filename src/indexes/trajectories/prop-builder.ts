import type { Scalar } from "../../protocol/fixes.js";
import { sharedCopy, withRoom } from "../arrays.js";
import { packTexts } from "../texts.js";
import { BOOLEAN, NUMBER, type PropColumns, PropTables, TEXT } from "./props.js";

/** Props that grow a row at a time. */
export class PropBuilder {
  private start: Uint32Array;
  private tag = new Uint32Array(16);
  private value = new Float64Array(16);
  private rows: number;
  private entries = 0;
  private readonly tables = new PropTables();

  /** Begins after `emptyRows` rows that have no props. */
  constructor(emptyRows: number) {
    this.rows = emptyRows;
    this.start = new Uint32Array(emptyRows + 16);
  }

  get heapBytes(): number {
    return this.tables.heapBytes;
  }

  get bytes(): number {
    return this.rows * 4 + this.entries * 12 + this.heapBytes;
  }

  add(key: string, value: Scalar): void {
    const { tables } = this;
    if (typeof value === "string") this.addEntry(tables.tagOf(key, TEXT), tables.textOf(value));
    else this.addEntry(tables.tagOf(key, typeof value === "number" ? NUMBER : BOOLEAN), Number(value));
  }

  /** Adds the props of one row of `source` to the open row. */
  addFrom(source: PropColumns, row: number): void {
    const { tables } = this;
    const known = tables.renumberingOf(source);
    for (let entry = source.start[row]; entry < source.start[row + 1]; entry++) {
      const tag = source.tag[entry];
      const value = source.value[entry];
      this.addEntry(
        tables.tagFrom(source, tag, known),
        (tag & 3) === TEXT ? tables.textFrom(source, value, known) : value,
      );
    }
  }

  endRow(): void {
    this.start = withRoom(this.start, this.rows + 2);
    this.start[++this.rows] = this.entries;
  }

  /** The rows so far, without a copy. */
  view(): PropColumns {
    const { keys, kinds, texts } = this.tables;
    const [tag, value] = [this.tag.subarray(0, this.entries), this.value.subarray(0, this.entries)];
    return { start: this.start.subarray(0, this.rows + 1), tag, value, keys, kinds, texts };
  }

  /** The rows so far in shared memory, or nothing if none has a prop. */
  share(): PropColumns | undefined {
    if (this.entries === 0) return undefined;
    const { start, tag, value, keys, kinds } = this.view();
    const texts = packTexts(this.tables.texts, true);
    return { start: sharedCopy(start), tag: sharedCopy(tag), value: sharedCopy(value), keys, kinds, texts };
  }

  private addEntry(tag: number, value: number): void {
    if (this.entries === this.tag.length) {
      this.tag = withRoom(this.tag, this.entries + 1);
      this.value = withRoom(this.value, this.entries + 1);
    }
    this.tag[this.entries] = tag;
    this.value[this.entries++] = value;
  }
}
