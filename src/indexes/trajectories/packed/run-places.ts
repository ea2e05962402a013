import { wordAt } from "./bits.js";
import { COARSE_BITS, FACTORS, fineBitsOf, fixesOf, type PackedPlaces, xWidthOf, yWidthOf } from "./places.js";

const NO_BYTES = -1;
/** Four bytes, less the bits of the first that may belong to the fix before. */
const MOST_BITS_IN_A_LOAD = 25;

/** Reads the places of one packed run at a time. */
export class RunPlaces {
  private words: Int32Array = new Int32Array(0);
  private viewed = this.words;
  private view: DataView = new DataView(this.words.buffer);
  private west = 0;
  private south = 0;
  private factor = 1;
  /** The words at which the bytes of each axis begin, and the low bits. */
  private xAt = 0;
  private yAt = 0;
  private fineAt = 0;
  private xFine = 0;
  private yFine = 0;

  open(fixes: PackedPlaces & { words: Int32Array }, run: number): this {
    const shape = fixes.runShapes[run];
    const xWidth = xWidthOf(shape);
    const yWidth = yWidthOf(shape);
    const coarseWords = (fixesOf(shape) + 3) >> 2;
    let at = fixes.runWords[run] | 0;
    this.xAt = xWidth < COARSE_BITS ? NO_BYTES : at;
    if (xWidth >= COARSE_BITS) at += coarseWords;
    this.yAt = yWidth < COARSE_BITS ? NO_BYTES : at;
    this.fineAt = yWidth < COARSE_BITS ? at : at + coarseWords;
    this.xFine = fineBitsOf(xWidth);
    this.yFine = fineBitsOf(yWidth);
    this.factor = FACTORS[shape >> 14];
    this.west = fixes.runBoxes[4 * run];
    this.south = fixes.runBoxes[4 * run + 1];
    this.words = fixes.words;
    return this;
  }

  x(index: number): number {
    const { xFine } = this;
    const fine = wordAt(this.words, this.fineAt, index * (xFine + this.yFine), xFine);
    return (this.west + Math.imul((this.byteAt(this.xAt, index) << xFine) | fine, this.factor)) | 0;
  }

  y(index: number): number {
    const { xFine, yFine } = this;
    const fine = wordAt(this.words, this.fineAt, index * (xFine + yFine) + xFine, yFine);
    return (this.south + Math.imul((this.byteAt(this.yAt, index) << yFine) | fine, this.factor)) | 0;
  }

  /** Puts the places of the fixes first..end into two columns, from `at` on. */
  unpack(first: number, end: number, x: Int32Array, y: Int32Array, at: number): void {
    const { xFine, yFine, west, south, factor } = this;
    const width = (xFine + yFine) | 0;
    if (this.xAt === NO_BYTES || this.yAt === NO_BYTES || width > MOST_BITS_IN_A_LOAD) {
      for (let i = first; i < end; i++) {
        x[at + i - first] = this.x(i);
        y[at + i - first] = this.y(i);
      }
      return;
    }
    const view = this.viewOf(this.words);
    const xByte = this.xAt << 2;
    const yByte = this.yAt << 2;
    const fineByte = this.fineAt << 2;
    const xMask = ~(-1 << xFine);
    const yMask = ~(-1 << yFine);
    // Each `| 0` spares a check for overflow.
    for (let i = first | 0, to = at | 0, bit = Math.imul(first, width); i < (end | 0); i = (i + 1) | 0) {
      const fine = view.getInt32((fineByte + (bit >> 3)) | 0, true) >> (bit & 7);
      x[to] = west + Math.imul((view.getUint8((xByte + i) | 0) << xFine) | (fine & xMask), factor);
      y[to] = south + Math.imul((view.getUint8((yByte + i) | 0) << yFine) | ((fine >> xFine) & yMask), factor);
      to = (to + 1) | 0;
      bit = (bit + width) | 0;
    }
  }

  private viewOf(words: Int32Array): DataView {
    if (words !== this.viewed) {
      this.viewed = words;
      this.view = new DataView(words.buffer, words.byteOffset, words.byteLength);
    }
    return this.view;
  }

  private byteAt(at: number, index: number): number {
    return at === NO_BYTES ? 0 : (this.words[at + (index >> 2)] >> (index << 3)) & 0xff;
  }
}
