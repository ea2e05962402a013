import { wordAt } from "./bits.js";
import { COARSE_BITS, FACTORS, fineBitsOf, fixesOf, type PackedPlaces, xWidthOf, yWidthOf } from "./places.js";

const NO_BYTES = -1;
/** Four bytes, less the bits of the first that may belong to the fix before. */
const MOST_BITS_IN_A_LOAD = 25;
const ALL = 0xffff;
/** The lowest and the highest bit of each byte of a word. */
const [LOWS, HIGHS] = [0x01010101, 0x80808080 | 0];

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

  /** A bit for at least each fix that lies in a box, or with `ofSteps`, whose step from the one before may meet it. The box must meet the run's. */
  mayMeet(west: number, south: number, east: number, north: number, ofSteps: boolean): number {
    const across = this.between(this.xAt, west - this.west, east - this.west, this.xFine, ofSteps);
    return across && across & this.between(this.yAt, south - this.south, north - this.south, this.yFine, ofSteps);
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

  /** Compares seven bits of each fix, so that the eighth can take the borrow of its subtraction. */
  private between(at: number, low: number, high: number, fineBits: number, ofSteps: boolean): number {
    if (at === NO_BYTES) return ALL;
    const { words } = this;
    const unit = this.factor * (2 << fineBits);
    const lows = Math.imul(low > 0 ? (low / unit) | 0 : 0, LOWS);
    const highs = Math.imul(Math.min(127, (high / unit) | 0), LOWS) | HIGHS;
    let mask = 0;
    // Nothing is known of the fix before the run.
    let wasAbove = 0x80;
    let wasBelow = 0x80;
    for (let word = 0; word < 4; word++) {
      const offsets = (words[at + word] >>> 1) & ~HIGHS;
      const above = ((offsets | HIGHS) - lows) | 0;
      const below = (highs - offsets) | 0;
      const meets = ofSteps ? (above | (above << 8) | wasAbove) & (below | (below << 8) | wasBelow) : above & below;
      wasAbove = above >>> 24;
      wasBelow = below >>> 24;
      // The product gathers the four high bits side by side.
      mask |= (Math.imul((meets >>> 7) & LOWS, 0x01020408) >>> 24) << (word << 2);
    }
    return mask;
  }
}
