import type { Outline } from "../../geometry/outline.js";
import { POLYGON } from "../../geometry/shape.js";
import { metresToChord } from "../../geometry/sphere.js";
import { clearBox, sagOf, uniteBoxes, writeUnitVector } from "../../geometry/vectors.js";
import { shared, timeOrder } from "../../indexes/arrays.js";
import { arrange, boxRange, depthFor, middleOf, type Points } from "../../indexes/kd.js";
import { type Items, outlinesOf } from "../sources/items.js";
import { checkCancelled } from "../task.js";

/** The items of one stretch of time, under a k-d tree. Its subtrees at `partitionDepth` are the partitions in space. */
export interface Tree {
  start: number;
  end: number;
  /** Node n of the tree is node `base + n` of the forest. */
  base: number;
  depth: number;
  partitionDepth: number;
  /** No item of this tree or a later one starts before this; none of this or an earlier one ends after that. */
  fromMs: number;
  reachMs: number;
}

/** An index of items for nearness: cut by time into trees, each cut by space. All columns are in tree order. */
export interface Forest extends Points {
  trees: Tree[];
  owner: Uint32Array;
  startMs: Float64Array;
  endMs: Float64Array;
  /** By item, for shapes: a box in space. */
  itemBoxes: Float64Array | undefined;
  /** For each node, NODE_DOUBLES numbers: its box, the earliest start and the latest end. */
  nodes: Float64Array;
  /** For each node: where its first item in order of id and start is, and its items' one owner or else -1. */
  firstPoint: Uint32Array;
  soleOwner: Int32Array;
}

export const NODE_DOUBLES = 8;
export const NODE_FROM_MS = 6;
export const NODE_TO_MS = 7;

const LEAF_POINTS = 16;
const LEAF_SHAPES = 4;
const LEAST_ITEMS_PER_TREE = 256;
/** One task builds one partition, and this keeps that short and within the cache. */
const MOST_ITEMS_PER_PARTITION = 1 << 16;
export const FOREST_BYTES_PER_ITEM = 72;

/** A box in space that holds all of a shape, its inside too. */
export function writeShapeBox(boxes: Float64Array, at: number, outline: Outline): void {
  clearBox(boxes, at);
  uniteBoxes(boxes, at, outline.boxes, 6);
  // A polygon bulges out of the box of its outline by no more than a path across it sags.
  let pad = metresToChord(outline.radiusM);
  for (const { kind, box } of outline.shape)
    if (kind === POLYGON) pad = Math.max(pad, 2 * sagOf(box.west, box.south, box.east, box.north));
  for (let axis = 0; axis < 3; axis++) {
    boxes[at + axis] -= pad;
    boxes[at + axis + 3] += pad;
  }
}

/** Cuts items, in order of start, wherever a stretch has both enough items and enough time. */
function cutByTime({ startMs, count }: Items, order: Uint32Array | undefined, spanMs: number): number[] {
  const cuts = [0];
  for (let point = 0; order && point + LEAST_ITEMS_PER_TREE <= count; point++) {
    const first = cuts[cuts.length - 1];
    if (point - first >= LEAST_ITEMS_PER_TREE && startMs[order[point]] - startMs[order[first]] >= spanMs)
      cuts.push(point);
  }
  return [...cuts, count];
}

export interface ForestOrder {
  items: Items;
  /** About how long a stretch of time each tree covers; Infinity when time plays no part. */
  spanMs: number;
  /** For a handful of searches, one leaf that is scanned costs less than a tree that is built. */
  isFlat: boolean;
}

/** The first step of building: cuts the items into partitions, by exact counts. */
export function partitionTask({ items, spanMs, isFlat }: ForestOrder): () => Forest {
  return () => {
    const { count } = items;
    const order = spanMs < Infinity && !isFlat ? timeOrder(items.startMs, count) : undefined;
    const points = { xyz: shared(Float64Array, count * 3), item: shared(Uint32Array, count) };
    const itemBoxes = items.shapes && shared(Float64Array, count * 6);
    const outlineOf = outlinesOf(items);
    for (let point = 0; point < count; point++) {
      const item = order ? order[point] : point;
      points.item[point] = item;
      if (!itemBoxes) writeUnitVector(points.xyz, point * 3, items.lonE7[item], items.latE7[item]);
      else {
        checkCancelled();
        writeShapeBox(itemBoxes, item * 6, outlineOf(item));
        for (let axis = 0; axis < 3; axis++)
          points.xyz[point * 3 + axis] = (itemBoxes[item * 6 + axis] + itemBoxes[item * 6 + axis + 3]) / 2;
      }
    }
    const cuts = cutByTime(items, order, spanMs);
    let nodes = 0;
    const trees = cuts.slice(1).map((end, i): Tree => {
      const start = cuts[i];
      const depth = isFlat ? 0 : depthFor(end - start, itemBoxes ? LEAF_SHAPES : LEAF_POINTS);
      const tree = {
        start,
        end,
        base: nodes,
        depth,
        partitionDepth: Math.min(depth, depthFor(end - start, MOST_ITEMS_PER_PARTITION)),
        fromMs: 0,
        reachMs: 0,
      };
      nodes += 2 << depth;
      checkCancelled();
      arrange(points, start, end, tree.partitionDepth);
      return tree;
    });
    const startMs = shared(Float64Array, count);
    const columns = {
      owner: shared(Uint32Array, count),
      startMs,
      endMs: items.endMs ? shared(Float64Array, count) : startMs,
    };
    return {
      ...points,
      trees,
      ...columns,
      itemBoxes,
      nodes: shared(Float64Array, nodes * NODE_DOUBLES),
      firstPoint: shared(Uint32Array, nodes),
      soleOwner: shared(Int32Array, nodes),
    };
  };
}

interface Partition {
  tree: number;
  node: number;
  start: number;
  end: number;
}

export function partitionsOf({ trees }: Forest): Partition[] {
  const below = (tree: number, node: number, start: number, end: number, depth: number): Partition[] => {
    if (depth === 0) return [{ tree, node, start, end }];
    return [
      ...below(tree, 2 * node, start, middleOf(start, end), depth - 1),
      ...below(tree, 2 * node + 1, middleOf(start, end), end, depth - 1),
    ];
  };
  return trees.flatMap(({ start, end, partitionDepth }, tree) => below(tree, 1, start, end, partitionDepth));
}

/** The second step: builds partitions, in place. Any number of these tasks can run at once. */
export function buildPartitionsTask({
  forest,
  items,
}: {
  forest: Forest;
  items: Items;
}): (partitions: Partition[]) => null {
  return (partitions) => {
    for (const { tree, node, start, end } of partitions) {
      const { base, depth, partitionDepth } = forest.trees[tree];
      arrange(forest, start, end, depth - partitionDepth);
      for (let point = start; point < end; point++) {
        forest.owner[point] = items.owner[forest.item[point]];
        forest.startMs[point] = items.startMs[forest.item[point]];
        if (items.endMs) forest.endMs[point] = items.endMs[forest.item[point]];
      }
      describe(forest, base, node, start, end, depth - partitionDepth);
    }
    return null;
  };
}

function describe(forest: Forest, base: number, node: number, start: number, end: number, depth: number): void {
  if (depth > 0) {
    describe(forest, base, 2 * node, start, middleOf(start, end), depth - 1);
    describe(forest, base, 2 * node + 1, middleOf(start, end), end, depth - 1);
    describeFromChildren(forest, base, node);
    return;
  }
  const { nodes, item, owner } = forest;
  const at = (base + node) * NODE_DOUBLES;
  boxRange(nodes, at, forest, start, end, forest.itemBoxes);
  let [fromMs, toMs, first, sole] = [Infinity, -Infinity, start, owner[start] | 0];
  for (let point = start; point < end; point++) {
    if (forest.startMs[point] < fromMs) fromMs = forest.startMs[point];
    if (forest.endMs[point] > toMs) toMs = forest.endMs[point];
    if (item[point] < item[first]) first = point;
    if (owner[point] !== sole) sole = -1;
  }
  nodes[at + NODE_FROM_MS] = fromMs;
  nodes[at + NODE_TO_MS] = toMs;
  forest.firstPoint[base + node] = first;
  forest.soleOwner[base + node] = sole;
}

function describeFromChildren({ nodes, firstPoint, soleOwner, item }: Forest, base: number, node: number): void {
  const [own, child] = [base + node, base + 2 * node];
  const [at, first, second] = [own * NODE_DOUBLES, child * NODE_DOUBLES, (child + 1) * NODE_DOUBLES];
  clearBox(nodes, at);
  uniteBoxes(nodes, at, nodes, first);
  uniteBoxes(nodes, at, nodes, second);
  nodes[at + NODE_FROM_MS] = Math.min(nodes[first + NODE_FROM_MS], nodes[second + NODE_FROM_MS]);
  nodes[at + NODE_TO_MS] = Math.max(nodes[first + NODE_TO_MS], nodes[second + NODE_TO_MS]);
  firstPoint[own] = firstPoint[item[firstPoint[child]] < item[firstPoint[child + 1]] ? child : child + 1];
  soleOwner[own] = soleOwner[child] === soleOwner[child + 1] ? soleOwner[child] : -1;
}

/** The last step, which is small: the nodes above the partitions. */
export function finishForest(forest: Forest): Forest {
  let reachMs = -Infinity;
  for (const tree of forest.trees) {
    for (let node = (1 << tree.partitionDepth) - 1; node > 0; node--) describeFromChildren(forest, tree.base, node);
    reachMs = Math.max(reachMs, forest.nodes[(tree.base + 1) * NODE_DOUBLES + NODE_TO_MS]);
    Object.assign(tree, { fromMs: forest.nodes[(tree.base + 1) * NODE_DOUBLES + NODE_FROM_MS], reachMs });
  }
  return forest;
}
