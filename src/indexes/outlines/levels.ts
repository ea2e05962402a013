import { type Box, emptyBox } from "../../geometry/plane.js";
import { withRoom } from "../arrays.js";
import type { Block } from "./block.js";
import * as layout from "./layout.js";
import { shrinkToOutline } from "./raster.js";

export interface FiledFence {
  box: Box;
  flags: number;
  address: number;
  raster: Int32Array;
}

const [LEAST_TABLE_BITS, MOST_TABLE_BITS] = [2, 9];
const [WHOLE_SQUARE, NOTHING] = [0, -1];

export function cellsMet(fences: readonly FiledFence[], shift: number): number {
  let cells = 0;
  for (const { box } of fences)
    cells += ((box.east >> shift) - (box.west >> shift) + 2) * ((box.north >> shift) - (box.south >> shift) + 2);
  return cells;
}

const cut = emptyBox();

/** The box of a fence in the list of the cell with this corner, or NOTHING. */
function boxInCell({ box, flags, raster }: FiledFence, west: number, south: number, shift: number): number {
  const reach = 2 * (1 << shift) - 1;
  cut.west = Math.max(box.west, west);
  cut.south = Math.max(box.south, south);
  cut.east = Math.min(box.east, west + reach);
  cut.north = Math.min(box.north, south + reach);
  // The birth of a fence is a change for all that it covers, and a part may cover the outline of another.
  const isOutlineAlone = (flags & (layout.IS_DATED | layout.IS_OVERLAID)) === 0;
  const isLarge = 2 * Math.max(box.east - box.west, box.north - box.south) > reach;
  if (isOutlineAlone && isLarge && !shrinkToOutline(raster, box, cut)) return NOTHING;
  const unit = shift - layout.BOX_BITS;
  const corner = ((cut.west - west) >> unit) | (((cut.south - south) >> unit) << 8);
  return corner | ((255 - ((cut.east - west) >> unit)) << 16) | ((255 - ((cut.north - south) >> unit)) << 24);
}

/** Writes a level's table and lists, and at `at` its own fields. */
export function addLevel(block: Block, fences: readonly FiledFence[], shift: number, at: number): void {
  const wanted = Math.ceil(Math.log2(2 * cellsMet(fences, shift)) / 2);
  const bits = Math.max(LEAST_TABLE_BITS, Math.min(MOST_TABLE_BITS, 32 - shift, wanted));
  const [mask, size] = [(1 << bits) - 1, 1 << shift];
  const [counts, lastFiled] = [new Int32Array(4 ** bits), new Int32Array(4 ** bits)];
  // Three words each: a cell, a box and a fence's address.
  let filed = new Int32Array(3);
  let end = 3;
  for (const fence of fences) {
    const { box, address } = fence;
    for (let row = (box.south >> shift) - 1; row <= box.north >> shift; row++) {
      for (let column = (box.west >> shift) - 1; column <= box.east >> shift; column++) {
        const cell = ((row & mask) << bits) | (column & mask);
        const own = boxInCell(fence, column * size, row * size, shift);
        if (own === NOTHING) continue;
        // A fence that is wider than the table comes round to the same cell.
        if (filed[lastFiled[cell] + 2] === address) {
          filed[lastFiled[cell] + 1] = WHOLE_SQUARE;
          continue;
        }
        filed = withRoom(filed, end + 3);
        lastFiled[cell] = end;
        counts[cell]++;
        filed[end++] = cell;
        filed[end++] = own;
        filed[end++] = address;
      }
    }
  }
  block.set(at + layout.LEVEL_TABLE, addLists(block, counts, filed.subarray(3, end)));
  block.set(at + layout.LEVEL_BITS, bits);
}

/** Gives the address of their table. */
function addLists(block: Block, counts: Int32Array, filed: Int32Array): number {
  const [table, empty] = [block.allocate(counts.byteLength), block.allocate(layout.LIST_GROUPS)];
  for (let cell = 0; cell < counts.length; cell++) {
    const groups = (counts[cell] + 3) >> 2;
    let list = groups === 0 ? empty : layout.CROWDED;
    if (groups > 0 && counts[cell] <= layout.LONGEST_LIST) {
      list = block.allocate(layout.LIST_GROUPS + groups * layout.GROUP_BYTES);
      block.set(list, groups);
      for (let i = counts[cell]; i < 4 * groups; i++) block.set(placeIn(list, i), NOTHING);
    }
    block.set(table + 4 * cell, list);
  }
  for (let i = 0; i < filed.length; i += 3) {
    const list = block.words[(table >> 2) + filed[i]];
    if (list === layout.CROWDED) continue;
    const place = placeIn(list, --counts[filed[i]]);
    block.set(place, filed[i + 1]);
    block.set(place + layout.GROUP_FENCES, filed[i + 2]);
  }
  return table;
}

function placeIn(list: number, index: number): number {
  return list + layout.LIST_GROUPS + (index >> 2) * layout.GROUP_BYTES + 4 * (index & 3);
}
