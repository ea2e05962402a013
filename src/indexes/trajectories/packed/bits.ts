import { sharedCopy, withRoom } from "../../arrays.js";

/** A run is this many consecutive fixes of one object; an object's last run in a slice may be shorter. */
export const RUN_BITS = 4;
export const RUN_FIXES = 1 << RUN_BITS;

const WORD = 2 ** 32;

/** How many bits a whole number up to 2^53 takes. */
export function widthOf(most: number): number {
  return most < WORD ? 32 - Math.clz32(most) : 64 - Math.clz32(most / WORD);
}

/** The number in up to 32 bits that begin so many bits after a word, as a signed word. */
export function wordAt(words: Int32Array, word: number, bit: number, width: number): number {
  const at = word + (bit >>> 5);
  const value = (words[at] >>> bit) | ((words[at + 1] << 1) << ~bit);
  return width === 32 ? value : value & ~(-1 << width);
}

/** The same for up to 53 bits, without a sign. */
export function bitsAt(words: Int32Array, word: number, bit: number, width: number): number {
  if (width < 32) return wordAt(words, word, bit, width);
  return (wordAt(words, word, bit, 32) >>> 0) + wordAt(words, word + 1, bit, width - 32) * WORD;
}

/** Writes numbers end to end, from the low bits of each word up. */
export class BitWriter {
  private words = new Int32Array(1024);
  private word = 0;
  private bit = 0;

  /** Goes on to the next whole word, and gives its index. */
  align(): number {
    this.pad(32);
    return this.word;
  }

  /** Goes on to a multiple of so many bits. */
  pad(bits: 8 | 16 | 32): void {
    this.write(0, -this.bit & (bits - 1));
  }

  write(value: number, width: number): void {
    this.writeWord(value | 0, Math.min(32, width));
    if (width > 32) this.writeWord(Math.floor(value / WORD), width - 32);
  }

  /** For up to 32 bits, given as a signed word. */
  writeWord(value: number, width: number): void {
    if (this.word + 2 > this.words.length) this.words = withRoom(this.words, this.word + 2);
    const { words, word, bit } = this;
    words[word] |= value << bit;
    words[word + 1] = (value >>> 1) >>> ~bit;
    this.word += (bit + width) >> 5;
    this.bit = (bit + width) & 31;
  }

  /** A reader always loads two words, and the filter of places a few more, so some spare ones follow. */
  finish(): Int32Array {
    const length = this.align() + 8;
    return sharedCopy(withRoom(this.words, length), length);
  }
}
