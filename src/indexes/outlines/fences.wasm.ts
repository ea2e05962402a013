// Questions to the block of fences. Addresses are absolute here.
import {
  BOX_BITS,
  CHAIN_BYTES,
  CHAIN_X,
  CHAIN_Y,
  CROWDED,
  FENCE_EDGES,
  FENCE_RASTER,
  FINEST_SHIFT,
  GROUP_BYTES,
  GROUP_FENCES,
  LEVEL_BITS,
  LEVEL_BYTES,
  LEVEL_TABLE,
  LEVELS,
  LIST_GROUPS,
  NODE_BOXES,
  NODE_CHILD_BYTES,
  NODE_FIRST_CHILD,
  NODE_PRESENT,
  RASTER_CELLS,
  RASTER_LAST_COLUMN,
  RASTER_LAST_ROW,
  RASTER_ROW_BYTES,
  RASTER_X_SHIFT,
  RASTER_Y_SHIFT,
  WIDEST_SHIFT,
} from "./layout";

/** Where the block is copied to. */
export const BLOCK: i32 = 1 << 18;
export const UNSURE: i32 = 2;

/** What the last `edgesMeeting` found. An edge is the address of its first x. */
const MOST_EDGES: i32 = 1024;
export const FOUND_EDGES = memory.data(4 * MOST_EDGES);
/** What leads from a vertex's x to its y. */
export const TO_Y: i32 = CHAIN_Y - CHAIN_X;
const WAITING = memory.data(4 * 128);
const EDGE_CELLS: u64 = (u64(0xaaaaaaaa) << 32) | u64(0xaaaaaaaa);

/** For each set of a vector's four lanes: the order of bytes that brings them to the front. */
const KEPT_LANES = memory.data(16 * 16, 16);
for (let lanes = 0; lanes < 16; lanes++)
  for (let left = lanes, at = KEPT_LANES + 16 * lanes; left !== 0; left &= left - 1, at += 4)
    store<i32>(at, 0x03020100 + 0x04040404 * ctz(left));

/** The width, as a power of two, of the cells for a box. */
export function shiftFor(west: i32, south: i32, east: i32, north: i32): i32 {
  return max(load<i32>(BLOCK + FINEST_SHIFT), 32 - clz((east - west) | (north - south)));
}

/** The list of the cell that holds a box's corner, or CROWDED. */
export function listAt(west: i32, south: i32, shift: i32): i32 {
  if (shift > WIDEST_SHIFT) return CROWDED;
  const level = BLOCK + LEVELS + (shift - load<i32>(BLOCK + FINEST_SHIFT)) * LEVEL_BYTES;
  const bits = load<i32>(level, LEVEL_BITS);
  const mask = (1 << bits) - 1;
  const cell = (((south >> shift) & mask) << bits) | ((west >> shift) & mask);
  return load<i32>(load<i32>(level, LEVEL_TABLE) + 4 * cell, BLOCK);
}

/** A box as its cell's list is asked about it. */
export function boxInCell(west: i32, south: i32, east: i32, north: i32, shift: i32): i32 {
  const left = (west >> shift) << shift;
  const bottom = (south >> shift) << shift;
  const unit = shift - BOX_BITS;
  const corner = ((east - left) >> unit) | (((north - bottom) >> unit) << 8);
  return corner | ((255 - ((west - left) >> unit)) << 16) | ((255 - ((south - bottom) >> unit)) << 24);
}

/** Writes each fence of a list whose outline may meet a box, from `into` on, and says where they end. */
export function fencesMeeting(list: i32, box: i32, into: usize): usize {
  const asked = i32x4.splat(box);
  const end = BLOCK + list + LIST_GROUPS + load<i32>(list, BLOCK) * GROUP_BYTES;
  for (let group = BLOCK + list + LIST_GROUPS; group < end; group += GROUP_BYTES) {
    const meets = i32x4.bitmask(i32x4.eq(i8x16.max_u(v128.load(group), asked), asked));
    const fences = i32x4.add(v128.load(group, GROUP_FENCES), i32x4.splat(BLOCK));
    v128.store(into, i8x16.swizzle(fences, v128.load(KEPT_LANES + 16 * meets)));
    into += 4 * popcnt(meets);
  }
  return into;
}

/** A bit for each of four segments, between five vertices in a row, whose box meets another. */
export function segmentsMeeting(xs: usize, ys: usize, west: v128, south: v128, east: v128, north: v128): i32 {
  const ax = v128.load(xs);
  const bx = v128.load(xs, 4);
  const ay = v128.load(ys);
  const by = v128.load(ys, 4);
  const beside = v128.or(i32x4.gt_s(i32x4.min_s(ax, bx), east), i32x4.gt_s(west, i32x4.max_s(ax, bx)));
  const beyond = v128.or(i32x4.gt_s(i32x4.min_s(ay, by), north), i32x4.gt_s(south, i32x4.max_s(ay, by)));
  return i32x4.bitmask(v128.or(beside, beyond)) ^ 15;
}

/** Adds to FOUND_EDGES, which has `count`, those edges of a chain whose boxes meet another. */
function addEdges(chain: usize, count: i32, west: v128, south: v128, east: v128, north: v128): i32 {
  const low = inline.always(segmentsMeeting(chain + CHAIN_X, chain + CHAIN_Y, west, south, east, north));
  const high = inline.always(segmentsMeeting(chain + CHAIN_X + 16, chain + CHAIN_Y + 16, west, south, east, north));
  for (let left = (low | (high << 4)) & ((1 << load<i32>(chain)) - 1); left !== 0; left &= left - 1)
    store<usize>(FOUND_EDGES + 4 * count++, chain + CHAIN_X + 4 * ctz(left));
  return count;
}

/** How many edges of a plain fence have a box that meets another, which must meet the fence's; -1 if they are too many. */
export function edgesMeeting(fence: usize, west: i32, south: i32, east: i32, north: i32): i32 {
  const firstColumn = i8x16.splat(i8(255 - columnAt(fence, max(west, load<i32>(fence)))));
  const firstRow = i8x16.splat(i8(255 - rowAt(fence, max(south, load<i32>(fence, 4)))));
  const lastColumn = i8x16.splat(i8(columnAt(fence, min(east, load<i32>(fence, 8)))));
  const lastRow = i8x16.splat(i8(rowAt(fence, min(north, load<i32>(fence, 12)))));
  let count = 0;
  store<i32>(WAITING, BLOCK + load<i32>(fence, FENCE_EDGES));
  for (let top = WAITING + 4; top > WAITING; ) {
    top -= 4;
    const node = load<usize>(top);
    const beside = v128.or(
      i8x16.sub_sat_u(v128.load(node, NODE_BOXES), lastColumn),
      i8x16.sub_sat_u(v128.load(node, NODE_BOXES + 32), firstColumn),
    );
    const beyond = v128.or(
      i8x16.sub_sat_u(v128.load(node, NODE_BOXES + 16), lastRow),
      i8x16.sub_sat_u(v128.load(node, NODE_BOXES + 48), firstRow),
    );
    const meets = i8x16.bitmask(i8x16.eq(v128.or(beside, beyond), i8x16.splat(0))) & i32(load<u16>(node, NODE_PRESENT));
    const childBytes = i32(load<u16>(node, NODE_CHILD_BYTES));
    for (let left = meets; left !== 0; left &= left - 1) {
      const child = BLOCK + load<i32>(node, NODE_FIRST_CHILD) + ctz(left) * childBytes;
      if (count + 8 > MOST_EDGES) return -1;
      if (childBytes === CHAIN_BYTES)
        count = inline.always(
          addEdges(child, count, i32x4.splat(west), i32x4.splat(south), i32x4.splat(east), i32x4.splat(north)),
        );
      else {
        store<i32>(top, child);
        top += 4;
      }
    }
  }
  return count;
}

function columnAt(fence: usize, x: i32): i32 {
  return (x - load<i32>(fence)) >>> load<i32>(fence, FENCE_RASTER + RASTER_X_SHIFT);
}

function rowAt(fence: usize, y: i32): i32 {
  return (y - load<i32>(fence, 4)) >>> load<i32>(fence, FENCE_RASTER + RASTER_Y_SHIFT);
}

/** What `orient` in geometry/plane.ts gives, to the last bit, or 0 where that would need more than doubles. */
export function orient(ax: f64, ay: f64, bx: f64, by: f64, px: f64, py: f64): f64 {
  const left = (bx - ax) * (py - ay);
  const area = left - (by - ay) * (px - ax);
  return abs(left) < 4503599627370496.0 || abs(area) > 65536.0 ? area : 0;
}

/** 1 or 0 for whether a plain fence covers a point, by the edges south of it; UNSURE if it may be on one. */
export function covers(fence: usize, x: i32, y: i32): i32 {
  if (x < load<i32>(fence) || y < load<i32>(fence, 4) || x > load<i32>(fence, 8) || y > load<i32>(fence, 12)) return 0;
  const count = inline.always(edgesMeeting(fence, x, i32.MIN_VALUE, x, y));
  let inside = 0;
  for (let i = 0; i < count; i++) {
    const edge = load<usize>(FOUND_EDGES + 4 * i);
    const ax = load<i32>(edge);
    const bx = load<i32>(edge, 4);
    const side = inline.always(orient(ax, load<i32>(edge + TO_Y), bx, load<i32>(edge + TO_Y, 4), x, y));
    if (side === 0) return UNSURE;
    inside ^= (i32(ax > x) ^ i32(bx > x)) & i32(side > 0 === bx > ax);
  }
  return count < 0 ? UNSURE : inside;
}

/** Whether a box, which must meet the fence's, meets an edge cell of its raster. */
export function mayMeetOutline(fence: usize, west: i32, south: i32, east: i32, north: i32): bool {
  const left = load<i32>(fence);
  const bottom = load<i32>(fence, 4);
  const xShift = load<i32>(fence, FENCE_RASTER + RASTER_X_SHIFT);
  const yShift = load<i32>(fence, FENCE_RASTER + RASTER_Y_SHIFT);
  const rowBytes = load<i32>(fence, FENCE_RASTER + RASTER_ROW_BYTES);
  const first = (max(west, left) - left) >>> xShift;
  const last = (min(east, load<i32>(fence, 8)) - left) >>> xShift;
  const start = fence + ((max(south, bottom) - bottom) >>> yShift) * rowBytes;
  const end = fence + ((min(north, load<i32>(fence, 12)) - bottom) >>> yShift) * rowBytes;
  // From any byte on, eight hold at least 29 cells.
  for (let column = first; column <= last; column += 29) {
    let cells: u64 = 0;
    for (let row = start; row <= end; row += rowBytes)
      cells |= load<u64>(row + (column >> 2), FENCE_RASTER + RASTER_CELLS);
    if ((cells >> (2 * (column & 3))) & (EDGE_CELLS >> (62 - 2 * min(28, last - column)))) return true;
  }
  return false;
}

/** The two bits of a point's cell; none if it is outside the raster. */
export function cellAt(fence: usize, x: i32, y: i32): i32 {
  const column = columnAt(fence, x);
  const row = rowAt(fence, y);
  const isWithin =
    i32(u32(column) <= load<u32>(fence, FENCE_RASTER + RASTER_LAST_COLUMN)) &
    i32(u32(row) <= load<u32>(fence, FENCE_RASTER + RASTER_LAST_ROW));
  const byte = (row * load<i32>(fence, FENCE_RASTER + RASTER_ROW_BYTES) + (column >>> 2)) & -isWithin;
  return (i32(load<u8>(fence + byte, FENCE_RASTER + RASTER_CELLS)) >> (2 * (column & 3))) & 3 & -isWithin;
}

/** The columns, or the rows, of eight coordinates. Read without a sign, one outside the raster is past its last. */
function eightCells(at: usize, least: v128, shift: i32): v128 {
  const low = i32x4.shr_u(i32x4.sub(v128.load(at), least), shift);
  const high = i32x4.shr_u(i32x4.sub(v128.load(at, 16), least), shift);
  return i16x8.narrow_i32x4_s(low, high);
}

const BYTE_AT = memory.data(32, 16);

/** The bytes at four of the places in BYTE_AT. */
function fourBytes(cells: usize, at: usize): i32 {
  const low = i32(load<u8>(cells + load<i16>(at))) | (i32(load<u8>(cells + load<i16>(at, 2))) << 8);
  return low | (i32(load<u8>(cells + load<i16>(at, 4))) << 16) | (i32(load<u8>(cells + load<i16>(at, 6))) << 24);
}

/** For 16 points: in the low half a bit for each whose cell is covered, and in the high half for each in an edge cell. */
export function cellsAt(fence: usize, xs: usize, ys: usize): i32 {
  const west = v128.load32_splat(fence);
  const south = v128.load32_splat(fence, 4);
  const xShift = load<i32>(fence, FENCE_RASTER + RASTER_X_SHIFT);
  const yShift = load<i32>(fence, FENCE_RASTER + RASTER_Y_SHIFT);
  const low = eightCells(xs, west, xShift);
  const high = eightCells(xs + 32, west, xShift);
  const lowRows = eightCells(ys, south, yShift);
  const highRows = eightCells(ys + 32, south, yShift);
  const lastColumn = v128.load16_splat(fence, FENCE_RASTER + RASTER_LAST_COLUMN);
  const lastRow = v128.load16_splat(fence, FENCE_RASTER + RASTER_LAST_ROW);
  const zero = i16x8.splat(0);
  const isLowWithin = i16x8.eq(v128.or(i16x8.sub_sat_u(low, lastColumn), i16x8.sub_sat_u(lowRows, lastRow)), zero);
  const isHighWithin = i16x8.eq(v128.or(i16x8.sub_sat_u(high, lastColumn), i16x8.sub_sat_u(highRows, lastRow)), zero);
  const within = i8x16.bitmask(i8x16.narrow_i16x8_s(isLowWithin, isHighWithin));
  if (within === 0) return 0;
  const rowBytes = v128.load16_splat(fence, FENCE_RASTER + RASTER_ROW_BYTES);
  v128.store(BYTE_AT, v128.and(i16x8.add(i16x8.mul(lowRows, rowBytes), i16x8.shr_u(low, 2)), isLowWithin));
  v128.store(BYTE_AT, v128.and(i16x8.add(i16x8.mul(highRows, rowBytes), i16x8.shr_u(high, 2)), isHighWithin), 16);
  const cells = fence + FENCE_RASTER + RASTER_CELLS;
  const bytes = i32x4(
    inline.always(fourBytes(cells, BYTE_AT)),
    inline.always(fourBytes(cells, BYTE_AT + 8)),
    inline.always(fourBytes(cells, BYTE_AT + 16)),
    inline.always(fourBytes(cells, BYTE_AT + 24)),
  );
  const inByte = i8x16.narrow_i16x8_u(v128.and(low, i16x8.splat(3)), v128.and(high, i16x8.splat(3)));
  const coveredBit = i8x16.swizzle(i32x4.splat(0x40100401), inByte);
  const edgeBit = i8x16.add(coveredBit, coveredBit);
  const covered = i8x16.bitmask(i8x16.eq(v128.and(bytes, coveredBit), coveredBit));
  const edges = i8x16.bitmask(i8x16.eq(v128.and(bytes, edgeBit), edgeBit));
  return (covered & within) | ((edges & within) << 16);
}
