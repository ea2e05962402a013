// A column of doubles: decimals scaled to integers, or else codes into a table.
import { sharedCopy, withRoom } from "../../arrays.js";
import type { BitWriter } from "./bits.js";
import { type IntegerColumn, integerAt, planIntegers, readIntegers } from "./integers.js";

/** Part of the storage format. */
export interface NumberColumn {
  codes: IntegerColumn;
  /** A value is its code divided by this power of ten. With 0, the code is an index into the slice's `doubles`. */
  scale: number;
}

/** The arrays that all packed columns of a slice share. */
export interface PackedData {
  words: Int32Array;
  doubles: Float64Array;
}

/** NaN where there is none. */
export function numberAt({ words, doubles }: PackedData, { codes, scale }: NumberColumn, row: number): number {
  const code = integerAt(words, codes, row);
  return scale > 0 || Number.isNaN(code) ? code / scale : doubles[code];
}

export function readNumbers(
  data: PackedData,
  column: NumberColumn,
  start: number,
  end: number,
  into: Float64Array,
  at: number,
): void {
  const { scale } = column;
  readIntegers(data.words, column.codes, start, end, into, at);
  for (let i = at; scale !== 1 && i < at + end - start; i++)
    into[i] = scale > 0 || Number.isNaN(into[i]) ? into[i] / scale : data.doubles[into[i]];
}

const SCALES = [1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9];
const MOST_INTEGER = 2 ** 49;
const SAMPLES = 512;
/** A table is tried beside decimals, and is searched for repeats, only up to this size. */
const MOST_DISTINCT = 4096;

function isExactAt(value: number, scale: number): boolean {
  const scaled = Math.round(value * scale);
  return scaled / scale === value && Math.abs(scaled) <= MOST_INTEGER && !Object.is(value, -0);
}

/** The power of ten that makes nearly all of a sample whole, or 0 if there is none. */
function scaleOf(values: Float64Array): number {
  const needed: number[] = [];
  for (let i = 0, stride = Math.ceil(values.length / SAMPLES); i < values.length; i += stride) {
    while (Number.isNaN(values[i])) i++;
    if (i < values.length) needed.push(SCALES.find((scale) => isExactAt(values[i], scale)) ?? Infinity);
  }
  const scale = needed.sort((a, b) => a - b)[Math.floor(0.98 * needed.length)] ?? 1;
  return scale < Infinity ? scale : 0;
}

/** Packs the numbers of one slice, a column at a time. */
export class NumberPacker {
  private readonly writer: BitWriter;
  private readonly lengths: Uint8Array;
  private doubles = new Float64Array(0);
  private count = 0;
  private codes: Float64Array | undefined;

  constructor(writer: BitWriter, lengths: Uint8Array) {
    this.writer = writer;
    this.lengths = lengths;
  }

  /** For codes, which no table would make smaller. `values` is overwritten. */
  packWhole(values: Float64Array): NumberColumn {
    return { codes: planIntegers(values, this.lengths).write(this.writer), scale: 1 };
  }

  /** `values` is overwritten. `onOdd` takes the few that the column cannot hold, each with its index. */
  pack(values: Float64Array, onOdd: (index: number, value: number) => void): NumberColumn {
    const [scale, before] = [scaleOf(values), this.count];
    const codes = this.tabulate(values, scale > 0 ? MOST_DISTINCT : Infinity);
    const tabled = codes && planIntegers(codes, this.lengths);
    const odd: [index: number, value: number][] = [];
    for (let i = 0; scale > 0 && i < values.length; i++) {
      const isOdd = !Number.isNaN(values[i]) && !isExactAt(values[i], scale);
      if (isOdd) odd.push([i, values[i]]);
      values[i] = isOdd ? Number.NaN : Math.round(values[i] * scale);
    }
    const scaled = scale > 0 ? planIntegers(values, this.lengths) : undefined;
    if (tabled && tabled.bytes + 8 * (this.count - before) < (scaled?.bytes ?? Infinity) + 16 * odd.length)
      return { codes: tabled.write(this.writer), scale: 0 };
    this.count = before;
    for (const [index, value] of odd) onOdd(index, value);
    return { codes: (scaled as NonNullable<typeof scaled>).write(this.writer), scale };
  }

  finish(): Float64Array {
    return sharedCopy(this.doubles, this.count);
  }

  /** Adds the values to the table in order of first use, and gives their codes; nothing if it would take more than `most`. */
  private tabulate(values: Float64Array, most: number): Float64Array | undefined {
    this.codes ??= new Float64Array(values.length);
    const [codes, before, known] = [this.codes, this.count, new Map<number, number>()];
    for (let i = 0; i < values.length; i++) {
      const value = values[i];
      if (Number.isNaN(value)) codes[i] = value;
      else if (Object.is(value, values[i - 1])) codes[i] = codes[i - 1];
      else {
        // A map takes -0 for 0.
        const key = Object.is(value, -0) ? Number.NaN : value;
        codes[i] = known.get(key) ?? this.count;
        if (codes[i] < this.count) continue;
        if (this.count - before >= most) return undefined;
        if (known.size < MOST_DISTINCT) known.set(key, this.count);
        this.doubles = withRoom(this.doubles, this.count + 1);
        this.doubles[this.count++] = value;
      }
    }
    return codes;
  }
}
