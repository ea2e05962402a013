import { type Box, emptyBox, extendBox } from "../../geometry/plane.js";
import { isEdge, type Part } from "../../geometry/shape.js";
import type { Block } from "./block.js";
import * as layout from "./layout.js";

/** Nodes or chains that lie end to end, with their boxes in cells of the raster. */
interface Tier {
  address: number;
  bytesEach: number;
  boxes: Box[];
}

function addChains(block: Block, { coords, box: whole }: Part, raster: Int32Array): Tier {
  const [xShift, yShift] = [raster[layout.RASTER_X_SHIFT >> 2], raster[layout.RASTER_Y_SHIFT >> 2]];
  const chains: Tier = { address: block.bytes, bytesEach: layout.CHAIN_BYTES, boxes: [] };
  for (let start = 0, edges = 0; start + 3 < coords.length; start += 2 * Math.max(1, edges)) {
    for (edges = 0; edges < layout.CHAIN_EDGES && isEdge(coords, start + 2 * edges); ) edges++;
    if (edges === 0) continue;
    const [address, box] = [block.allocate(layout.CHAIN_BYTES), emptyBox()];
    block.set(address, edges);
    for (let i = 0; i <= edges; i++) {
      const x = coords[start + 2 * i];
      const y = coords[start + 2 * i + 1];
      const column = (x - whole.west) >>> xShift;
      const row = (y - whole.south) >>> yShift;
      block.set(address + layout.CHAIN_X + 4 * i, x);
      block.set(address + layout.CHAIN_Y + 4 * i, y);
      extendBox(box, column, row, column, row);
    }
    chains.boxes.push(box);
  }
  return chains;
}

function addParents(block: Block, children: Tier): Tier {
  const { NODE_CHILDREN } = layout;
  const nodes: Tier = { address: block.bytes, bytesEach: layout.NODE_BYTES, boxes: [] };
  for (let first = 0; first < children.boxes.length; first += NODE_CHILDREN) {
    const [address, box] = [block.allocate(layout.NODE_BYTES), emptyBox()];
    const count = Math.min(NODE_CHILDREN, children.boxes.length - first);
    block.set(address + layout.NODE_FIRST_CHILD, children.address + first * children.bytesEach);
    block.set(address + layout.NODE_CHILD_BYTES, children.bytesEach | (~(-1 << count) << 16));
    for (let i = 0, at = address + layout.NODE_BOXES; i < count; i++, at++) {
      const { west, south, east, north } = children.boxes[first + i];
      block.setByte(at, west);
      block.setByte(at + NODE_CHILDREN, south);
      block.setByte(at + 2 * NODE_CHILDREN, 255 - east);
      block.setByte(at + 3 * NODE_CHILDREN, 255 - north);
      extendBox(box, west, south, east, north);
    }
    nodes.boxes.push(box);
  }
  return nodes;
}

/** Writes a tree over a polygon's edges, and gives its root. Edges that follow each other are near each other, so it needs no sorting. */
export function addEdges(block: Block, polygon: Part, raster: Int32Array): number {
  let tier = addParents(block, addChains(block, polygon, raster));
  while (tier.boxes.length > 1) tier = addParents(block, tier);
  return tier.address;
}
