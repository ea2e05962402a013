import { MOST_PLACE_WORDS, MOST_RUNS, PLAIN } from "./staged";

/** Where `stageRuns` puts runs. A reader loads some bytes past the last place. */
export const RUN_BOXES = memory.data(16 * MOST_RUNS, 16);
export const RUN_WORDS = memory.data(4 * MOST_RUNS, 16);
export const RUN_SHAPES = memory.data(2 * MOST_RUNS, 16);
export const PLACES = memory.data(4 * MOST_RUNS * MOST_PLACE_WORDS + 128, 16);

/** The places of the run at hand, with room for one before the first. */
export const XS = memory.data(96, 16) + 16;
export const YS = memory.data(96, 16) + 16;

const NO_BYTES = memory.data(16);
const FACTORS = memory.data<i32>([1, 10, 100, 1000]);

/** Four bytes, less the bits of the first that may belong to the fix before. */
const MOST_BITS_IN_A_LANE = 25;
/**
 * For each width, and for four fixes that begin at bit 0 or at bit 4: the order of bytes that gives each a lane, and the
 * factors that bring its first bit to bit 7. Vectors have no shift by lane.
 */
const SPREADS = memory.data(64 * (MOST_BITS_IN_A_LANE + 1), 16);
for (let width = 0; width <= MOST_BITS_IN_A_LANE; width++) {
  for (let fix = 0; fix < 8; fix++) {
    const bit = (fix & 3) * width + (fix & 4);
    const at = SPREADS + 64 * width + 8 * (fix & 4) + 4 * (fix & 3);
    store<i32>(at, 0x03020100 + 0x01010101 * (bit >> 3));
    store<i32>(at, 128 >> (bit & 7), 16);
  }
}

function fourPlaces(bytes: usize, fine: v128, fineBits: i32, least: i32, factor: i32): v128 {
  const coarse = i32x4.extend_low_i16x8_u(i16x8.extend_low_i8x16_u(v128.load32_zero(bytes)));
  const offsets = v128.or(i32x4.shl(coarse, fineBits), v128.and(fine, i32x4.splat(~(-1 << fineBits))));
  return i32x4.add(i32x4.mul(offsets, i32x4.splat(factor)), i32x4.splat(least));
}

function widthOf(code: i32): i32 {
  return code + ((code + 1) >> 5);
}

/** Puts the places of at least the fixes first..end of a run into XS and YS, as `RunPlaces` would. */
export function unpack(run: i32, first: i32, end: i32): void {
  const shape = i32(load<u16>(RUN_SHAPES + 2 * run));
  const at = PLACES + 4 * load<i32>(RUN_WORDS + 4 * run);
  if (shape === PLAIN) {
    for (let i = first; i < end; i++) {
      store<i32>(XS + 4 * i, load<i32>(at + 4 * i));
      store<i32>(YS + 4 * i, load<i32>(at + 4 * i, 64));
    }
    return;
  }
  const xWidth = widthOf(shape & 31);
  const yWidth = widthOf((shape >> 5) & 31);
  const coarseBytes = (((shape >> 10) & 15) + 4) & ~3;
  const afterX = xWidth < 8 ? at : at + coarseBytes;
  const fineAt = yWidth < 8 ? afterX : afterX + coarseBytes;
  const xAt = xWidth < 8 ? NO_BYTES : at;
  const yAt = yWidth < 8 ? NO_BYTES : afterX;
  const xFine = xWidth < 8 ? xWidth : xWidth - 8;
  const yFine = yWidth < 8 ? yWidth : yWidth - 8;
  const factor = load<i32>(FACTORS + 4 * (shape >> 14));
  const west = load<i32>(RUN_BOXES + 16 * run);
  const south = load<i32>(RUN_BOXES + 16 * run, 4);
  const width = xFine + yFine;
  if (end - first > 1 && width <= MOST_BITS_IN_A_LANE) {
    for (let i = 0; i < 16; i += 4) {
      const spread = SPREADS + 64 * width + 8 * ((i * width) & 4);
      const lanes = i8x16.swizzle(v128.load(fineAt + ((i * width) >> 3)), v128.load(spread));
      const fine = i32x4.shr_u(i32x4.mul(lanes, v128.load(spread, 16)), 7);
      v128.store(XS + 4 * i, inline.always(fourPlaces(xAt + i, fine, xFine, west, factor)));
      v128.store(YS + 4 * i, inline.always(fourPlaces(yAt + i, i32x4.shr_u(fine, xFine), yFine, south, factor)));
    }
    return;
  }
  for (let i = first; i < end; i++) {
    const bit = i * width;
    const fine = load<u64>(fineAt + (bit >> 3)) >> (bit & 7);
    store<i32>(XS + 4 * i, west + ((i32(load<u8>(xAt + i)) << xFine) | (i32(fine) & ~(-1 << xFine))) * factor);
    store<i32>(
      YS + 4 * i,
      south + ((i32(load<u8>(yAt + i)) << yFine) | (i32(fine >> xFine) & ~(-1 << yFine))) * factor,
    );
  }
}

/** A small box that holds a fix, as west, south, east and north, from only the top bits of its place. */
export function boxAround(run: i32, fix: i32): v128 {
  const shape = i32(load<u16>(RUN_SHAPES + 2 * run));
  const at = PLACES + 4 * load<i32>(RUN_WORDS + 4 * run);
  const box = v128.load(RUN_BOXES + 16 * run);
  const xFine = (shape & 31) - 8;
  const yFine = ((shape >> 5) & 31) - 8;
  if (u32(xFine) > 16 || u32(yFine) > 16) return pointBox(run, fix);
  const factor = load<i32>(FACTORS + 4 * (shape >> 14));
  const x = i32(load<u8>(at + fix));
  const y = i32(load<u8>(at + ((((shape >> 10) & 15) + 4) & ~3) + fix));
  const west = i32x4.extract_lane(box, 0) + x * (factor << xFine);
  const south = i32x4.extract_lane(box, 1) + y * (factor << yFine);
  return i32x4(west, south, west + (factor << xFine), south + (factor << yFine));
}

function pointBox(run: i32, fix: i32): v128 {
  unpack(run, fix, fix + 1);
  return i32x4(load<i32>(XS + 4 * fix), load<i32>(YS + 4 * fix), load<i32>(XS + 4 * fix), load<i32>(YS + 4 * fix));
}
