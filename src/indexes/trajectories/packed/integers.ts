/*
 * A column of whole numbers, some of which may be missing. Their common factor is divided out. Each run then has a line,
 * of a base and a slope, and each fix its distance above that line in just enough bits. So a value that stays the same, a
 * counter and a steady clock all take no bits, and any fix can be read without its neighbours.
 */
import { type BitWriter, bitsAt, RUN_BITS, RUN_FIXES, widthOf, wordAt } from "./bits.js";

/** Part of the storage format. A run's header has its width, where its bits are (in units of 16), its base and its slope. */
export interface IntegerColumn {
  /** A value is `origin + code * factor`. With gaps, the code 0 stands for none. */
  origin: number;
  factor: number;
  hasGaps: boolean;
  leastBase: number;
  /** The words at which the headers and the fixes begin. */
  headersAt: number;
  fixesAt: number;
  headerBytes: number;
  widthBits: number;
  offsetBits: number;
  baseBits: number;
  slopeBits: number;
}

/** NaN where there is none. */
export function integerAt(words: Int32Array, column: IntegerColumn, row: number): number {
  const { widthBits, offsetBits, baseBits, slopeBits } = column;
  const byte = (row >> RUN_BITS) * column.headerBytes;
  const header = column.headersAt + (byte >>> 2);
  const bit = (byte & 3) << 3;
  const index = row & (RUN_FIXES - 1);
  let code = column.leastBase + bitsAt(words, header, bit + widthBits + offsetBits, baseBits);
  if (slopeBits > 0) code += index * bitsAt(words, header, bit + widthBits + offsetBits + baseBits, slopeBits);
  const width = widthBits > 0 ? wordAt(words, header, bit, widthBits) : 0;
  if (width > 0) {
    const offset = wordAt(words, header, bit + widthBits, offsetBits);
    code += bitsAt(words, column.fixesAt + (offset >>> 1), ((offset & 1) << 4) + index * width, width);
  }
  return column.hasGaps && code === 0 ? Number.NaN : column.origin + code * column.factor;
}

/** Puts the values of the rows start..end into `into`, from `at` on. */
export function readIntegers(
  words: Int32Array,
  column: IntegerColumn,
  start: number,
  end: number,
  into: Float64Array,
  at: number,
): void {
  const { origin, factor, hasGaps, widthBits, offsetBits, baseBits, slopeBits } = column;
  for (let row = start; row < end; ) {
    const byte = (row >> RUN_BITS) * column.headerBytes;
    const header = column.headersAt + (byte >>> 2);
    const bit = (byte & 3) << 3;
    const width = wordAt(words, header, bit, widthBits);
    const offset = wordAt(words, header, bit + widthBits, offsetBits);
    const base = column.leastBase + bitsAt(words, header, bit + widthBits + offsetBits, baseBits);
    const slope = bitsAt(words, header, bit + widthBits + offsetBits + baseBits, slopeBits);
    const word = column.fixesAt + (offset >>> 1);
    const last = Math.min(end, (row | (RUN_FIXES - 1)) + 1);
    for (
      let index = row & (RUN_FIXES - 1), bit = ((offset & 1) << 4) + index * width;
      row < last;
      row++, bit += width
    ) {
      const code =
        base + index++ * slope + (width < 32 ? wordAt(words, word, bit, width) : bitsAt(words, word, bit, width));
      into[at + row - start] = hasGaps && code === 0 ? Number.NaN : origin + code * factor;
    }
  }
}

/** The line and the width of each run. */
class Lines {
  readonly base: Float64Array;
  readonly slope: Float64Array;
  readonly width: Uint8Array;
  private leastBase = Infinity;
  private mostBase = -Infinity;
  private mostSlope = 0;
  private mostWidth = 0;
  private units = 0;

  constructor(runs: number) {
    this.base = new Float64Array(runs);
    this.slope = new Float64Array(runs);
    this.width = new Uint8Array(runs);
  }

  set(run: number, fixes: number, base: number, slope: number, width: number): void {
    this.base[run] = base;
    this.slope[run] = slope;
    this.width[run] = width;
    if (base < this.leastBase) this.leastBase = base;
    if (base > this.mostBase) this.mostBase = base;
    if (slope > this.mostSlope) this.mostSlope = slope;
    if (width > this.mostWidth) this.mostWidth = width;
    this.units += (fixes * width + 15) >> 4;
  }

  get header(): Pick<
    IntegerColumn,
    "leastBase" | "headerBytes" | "widthBits" | "offsetBits" | "baseBits" | "slopeBits"
  > {
    const { leastBase } = this;
    const sizes = [this.mostWidth, this.units, this.mostBase - leastBase, this.mostSlope].map(widthOf);
    const [widthBits, offsetBits, baseBits, slopeBits] = sizes;
    const headerBytes = Math.ceil((widthBits + offsetBits + baseBits + slopeBits) / 8);
    return { leastBase, headerBytes, widthBits, offsetBits, baseBits, slopeBits };
  }

  get bytes(): number {
    return 2 * this.units + this.header.headerBytes * this.width.length;
  }
}

/** Turns values into codes, in place. */
function toCodes(values: Float64Array): Pick<IntegerColumn, "origin" | "factor" | "hasGaps"> {
  let [least, factor, hasGaps] = [Infinity, 0, false];
  for (let i = 0; i < values.length; i++) {
    const value = values[i];
    if (Number.isNaN(value)) hasGaps = true;
    else if (least === Infinity) least = value;
    else {
      let apart = Math.abs(value - least);
      if (value < least) least = value;
      if (factor !== 1 && Math.floor(apart / factor) * factor !== apart)
        while (apart > 0) [factor, apart] = [apart, factor % apart];
    }
  }
  factor ||= 1;
  const origin = (least === Infinity ? 0 : least) - (hasGaps ? factor : 0);
  for (let i = 0; i < values.length; i++) values[i] = (values[i] - origin) / factor || 0;
  return { origin, factor, hasGaps };
}

/** Level lines, or else for each run the better of that and the line through its ends, whichever takes less in all. */
function fitLines(codes: Float64Array, lengths: Uint8Array): Lines {
  const [level, sloped] = [new Lines(lengths.length), new Lines(lengths.length)];
  for (let run = 0, start = 0; run < lengths.length; start += lengths[run++]) {
    const fixes = lengths[run];
    const slope = fixes > 2 ? Math.max(0, Math.round((codes[start + fixes - 1] - codes[start]) / (fixes - 1))) : 0;
    let least = codes[start];
    let most = least;
    let lowest = least;
    let highest = least;
    for (let i = 1; i < fixes; i++) {
      const code = codes[start + i];
      const above = code - i * slope;
      if (code < least) least = code;
      if (code > most) most = code;
      if (above < lowest) lowest = above;
      if (above > highest) highest = above;
    }
    const width = widthOf(most - least);
    level.set(run, fixes, least, 0, width);
    if (widthOf(highest - lowest) < width) sloped.set(run, fixes, lowest, slope, widthOf(highest - lowest));
    else sloped.set(run, fixes, least, 0, width);
  }
  return sloped.bytes < level.bytes ? sloped : level;
}

export interface IntegerPlan {
  bytes: number;
  write(writer: BitWriter): IntegerColumn;
}

/** `values` are whole and within ±2^49, or NaN, and are overwritten. `lengths` has the number of fixes in each run. */
export function planIntegers(values: Float64Array, lengths: Uint8Array): IntegerPlan {
  const scale = toCodes(values);
  const lines = fitLines(values, lengths);
  const { base, slope, width, header } = lines;
  function write(writer: BitWriter): IntegerColumn {
    const headersAt = writer.align();
    for (let run = 0, offset = 0; run < lengths.length; run++) {
      writer.write(width[run], header.widthBits);
      writer.write(offset, header.offsetBits);
      writer.write(base[run] - header.leastBase, header.baseBits);
      writer.write(slope[run], header.slopeBits);
      writer.pad(8);
      offset += (lengths[run] * width[run] + 15) >> 4;
    }
    const fixesAt = writer.align();
    for (let run = 0, start = 0; run < lengths.length; start += lengths[run++]) {
      if (width[run] === 0) continue;
      for (let i = 0; i < lengths[run]; i++) writer.write(values[start + i] - base[run] - i * slope[run], width[run]);
      writer.pad(16);
    }
    return { ...scale, headersAt, fixesAt, ...header };
  }
  return { bytes: lines.bytes, write };
}
