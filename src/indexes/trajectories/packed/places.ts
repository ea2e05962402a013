/*
 * The places of a run are offsets from the corner of its box, less the decimals that none of them uses. The top 8 bits of
 * each offset stand apart as bytes, first those of x and then those of y, so that four fixes are held against a box in one
 * subtraction. The low bits of x and y follow, a fix at a time. An axis of under 8 bits has only those.
 */
import { shared } from "../../arrays.js";
import { type BitWriter, RUN_FIXES, widthOf } from "./bits.js";

/** Part of the storage format. */
export interface PackedPlaces {
  /** West, south, east and north of each run. */
  runBoxes: Int32Array;
  /** The word at which each run's places begin. */
  runWords: Uint32Array;
  /** For each run, from the low bits up: the width of x (5), that of y (5), its fixes less one (4), and its unused decimals (2). */
  runShapes: Uint16Array;
}

export const COARSE_BITS = 8;
export const FACTORS = Int32Array.of(1, 10, 100, 1000);

/** Five bits hold a width, since 31 is taken as 32. */
const axisWidth = (code: number): number => code + ((code + 1) >> 5);

export const xWidthOf = (shape: number): number => axisWidth(shape & 31);
export const yWidthOf = (shape: number): number => axisWidth((shape >> 5) & 31);
export const fixesOf = (shape: number): number => ((shape >> 10) & 15) + 1;

/** The offsets of the run at hand from the corner of its box, with zeros after its last fix. */
const [xOffsets, yOffsets] = [new Int32Array(RUN_FIXES), new Int32Array(RUN_FIXES)];

function fillOffsets(
  offsets: Int32Array,
  axis: Int32Array,
  start: number,
  end: number,
  least: number,
  factor: number,
): void {
  if (factor === 1) for (let i = start; i < end; i++) offsets[i - start] = axis[i] - least;
  else for (let i = start; i < end; i++) offsets[i - start] = (axis[i] - least) / factor;
  for (let i = end - start; i < RUN_FIXES; i++) offsets[i] = 0;
}

function writeCoarse(writer: BitWriter, offsets: Int32Array, fixes: number, width: number): void {
  const shift = width - COARSE_BITS;
  for (let i = 0; shift >= 0 && i < fixes; i += 4) {
    const low = (offsets[i] >>> shift) | ((offsets[i + 1] >>> shift) << 8);
    writer.writeWord(low | ((offsets[i + 2] >>> shift) << 16) | ((offsets[i + 3] >>> shift) << 24), 32);
  }
}

function writeFine(writer: BitWriter, fixes: number, xFine: number, yFine: number): void {
  for (let i = 0; i < fixes; i++) {
    const x = xOffsets[i] & ~(-1 << xFine);
    const y = yOffsets[i] & ~(-1 << yFine);
    if (xFine + yFine <= 32) writer.writeWord(x | (y << xFine), xFine + yFine);
    else {
      writer.writeWord(x, xFine);
      writer.writeWord(y, yFine);
    }
  }
}

function unusedDecimals(x: Int32Array, y: Int32Array, start: number, end: number): number {
  let decimals = FACTORS.length - 1;
  for (let i = start; i < end && decimals > 0; i++)
    while (x[i] % FACTORS[decimals] !== 0 || y[i] % FACTORS[decimals] !== 0) decimals--;
  return decimals;
}

/** Puts the box of the fixes start..end at an index of `boxes`. */
export function boxRun(x: Int32Array, y: Int32Array, start: number, end: number, boxes: Int32Array, at: number): void {
  let west = x[start];
  let south = y[start];
  let east = west;
  let north = south;
  for (let i = start + 1; i < end; i++) {
    west = Math.min(west, x[i]);
    east = Math.max(east, x[i]);
    south = Math.min(south, y[i]);
    north = Math.max(north, y[i]);
  }
  boxes[at] = west;
  boxes[at + 1] = south;
  boxes[at + 2] = east;
  boxes[at + 3] = north;
}

export function packPlaces(x: Int32Array, y: Int32Array, lengths: Uint8Array, writer: BitWriter): PackedPlaces {
  const runs = lengths.length;
  const [runBoxes, runWords, runShapes] = [
    shared(Int32Array, 4 * runs),
    shared(Uint32Array, runs),
    shared(Uint16Array, runs),
  ];
  for (let run = 0, start = 0; run < runs; start += lengths[run++]) {
    const end = start + lengths[run];
    boxRun(x, y, start, end, runBoxes, 4 * run);
    const west = runBoxes[4 * run];
    const south = runBoxes[4 * run + 1];
    const decimals = unusedDecimals(x, y, start, end);
    const factor = FACTORS[decimals];
    const xCode = Math.min(31, widthOf((runBoxes[4 * run + 2] - west) / factor));
    const yCode = Math.min(31, widthOf((runBoxes[4 * run + 3] - south) / factor));
    runShapes[run] = xCode | (yCode << 5) | ((end - start - 1) << 10) | (decimals << 14);
    runWords[run] = writer.align();
    fillOffsets(xOffsets, x, start, end, west, factor);
    fillOffsets(yOffsets, y, start, end, south, factor);
    writeCoarse(writer, xOffsets, end - start, axisWidth(xCode));
    writeCoarse(writer, yOffsets, end - start, axisWidth(yCode));
    writeFine(writer, end - start, fineBitsOf(axisWidth(xCode)), fineBitsOf(axisWidth(yCode)));
  }
  return { runBoxes, runWords, runShapes };
}

export function fineBitsOf(width: number): number {
  return width < COARSE_BITS ? width : width - COARSE_BITS;
}
