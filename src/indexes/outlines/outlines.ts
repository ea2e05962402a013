import { randomUUID } from "node:crypto";
import { HALF_TURN } from "../../geometry/plane.js";
import { type Part, type PartKind, POLYGON } from "../../geometry/shape.js";
import { chordSquaredToMetres } from "../../geometry/sphere.js";
import { sharedCopy } from "../arrays.js";
import * as arena from "../polygons/arena.js";
import type { GridSnapshot } from "../polygons/grid.js";
import { Block } from "./block.js";
import { addEdges } from "./edges.js";
import * as layout from "./layout.js";
import { addLevel, cellsMet, type FiledFence } from "./levels.js";
import { rasterOf } from "./raster.js";

/** Some fences, laid out as `layout.ts` describes. */
export interface Outlines {
  /** Differs between any two. */
  key: string;
  words: Int32Array;
  hasDates: boolean;
}

interface Fence extends Part, FiledFence {
  feature: number;
  fromMs: number;
  toMs: number;
}

/** Each worker has a copy. */
const MOST_BYTES = 64 * 2 ** 20;
/** About how many cells the rasters have together, and the least and most each way for one. A row and a column must each fit a byte. */
const [RASTER_CELLS, LEAST_SIDE, MOST_SIDE] = [1 << 25, 16, 256];
/** About 1.4 km, and about how many cells all fences may meet at the finest level. */
const [LEAST_SHIFT, FINEST_CELLS] = [17, 1 << 17];
/** Of a feature with more parts than this, all are taken to overlap. */
const MOST_PARTS_COMPARED = 256;

function fenceAt(doubles: Float64Array, part: number, side: number): Fence {
  const [west, south, east, north] = doubles.subarray(part + arena.WEST, part + arena.NORTH + 1);
  const fence: Fence = {
    kind: doubles[part + arena.KIND] as PartKind,
    coords: doubles.subarray(part + arena.COORDS, part + arena.COORDS + doubles[part + arena.LENGTH]),
    radiusM: chordSquaredToMetres(doubles[part + arena.CHORD_SQUARED]),
    box: { west, south, east, north },
    feature: doubles[part + arena.FEATURE],
    fromMs: doubles[part + arena.FROM_MS],
    toMs: doubles[part + arena.TO_MS],
    flags: 0,
    address: 0,
    raster: NO_RASTER,
  };
  fence.raster = rasterOf(fence, side);
  if (fence.fromMs > -Infinity || fence.toMs < Infinity) fence.flags |= layout.IS_DATED;
  if (fence.kind === POLYGON && west > -HALF_TURN && east < HALF_TURN) fence.flags |= layout.IS_PLAIN;
  return fence;
}

const NO_RASTER = new Int32Array(0);

/** The parts of a version stand together, and the versions of a feature are never alive at once. */
function markOverlaid(fences: readonly Fence[]): void {
  for (let start = 0, end = 0; start < fences.length; start = end) {
    while (fences[end]?.feature === fences[start].feature && fences[end].fromMs === fences[start].fromMs) end++;
    const parts = fences.slice(start, end);
    for (const part of parts) {
      const { west, south, east, north } = part.box;
      const meets = ({ box }: Fence): boolean =>
        box !== part.box && box.west <= east && box.east >= west && box.south <= north && box.north >= south;
      if (parts.length > MOST_PARTS_COMPARED || parts.some(meets)) part.flags |= layout.IS_OVERLAID;
    }
  }
}

const lifespan = new Float64Array(2);
const lifespanWords = new Int32Array(lifespan.buffer);

function addFence(block: Block, fence: Fence): void {
  const { box, raster } = fence;
  const at = block.allocate(layout.FENCE_RASTER + raster.byteLength);
  fence.address = at;
  lifespan.set([fence.fromMs, fence.toMs]);
  block.words.set([box.west, box.south, box.east, box.north, fence.feature, fence.flags], at >> 2);
  block.words.set(lifespanWords, (at + layout.FENCE_FROM_MS) >> 2);
  block.words.set(raster, (at + layout.FENCE_RASTER) >> 2);
  if (fence.flags & layout.IS_PLAIN) block.set(at + layout.FENCE_EDGES, addEdges(block, fence, raster));
}

/** Of some parts in a grid, those of each version together. Nothing if they are too large. */
export function outlinesOf(grid: GridSnapshot, parts: Uint32Array): Outlines | undefined {
  const doubles = new Float64Array(grid.buffer);
  if (parts.reduce((bytes, part) => bytes + 6 * doubles[part + arena.LENGTH], 0) > MOST_BYTES) return undefined;
  const fitting = 2 ** Math.round(Math.log2(RASTER_CELLS / parts.length) / 2);
  const side = Math.max(LEAST_SIDE, Math.min(MOST_SIDE, fitting));
  const fences = Array.from(parts, (part) => fenceAt(doubles, part, side));
  markOverlaid(fences);

  let finest = LEAST_SHIFT;
  while (finest < layout.WIDEST_SHIFT && cellsMet(fences, finest) > FINEST_CELLS + 6 * fences.length) finest++;
  const [block, levels] = [new Block(), layout.WIDEST_SHIFT - finest + 1];
  block.allocate(layout.LEVELS + levels * layout.LEVEL_BYTES);
  block.set(layout.FINEST_SHIFT, finest);
  for (const fence of fences) addFence(block, fence);
  for (let level = 0; level < levels && block.bytes <= MOST_BYTES; level++)
    addLevel(block, fences, finest + level, layout.LEVELS + level * layout.LEVEL_BYTES);
  if (block.bytes > MOST_BYTES) return undefined;
  const hasDates = fences.some(({ flags }) => flags & layout.IS_DATED);
  return { key: randomUUID(), words: sharedCopy(block.words, block.bytes >> 2), hasDates };
}
