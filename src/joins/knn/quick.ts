import { chordSquaredToMetres, toMillimetres } from "../../geometry/sphere.js";
import { type Forest, NODE_DOUBLES, NODE_FROM_MS, NODE_TO_MS, type Tree } from "./forest.js";

/** Beyond this, keeping a sorted list costs more than a heap. */
export const MOST_QUICK_K = 64;

/**
 * The common search: the few points nearest to a point. It ranks by raw distance, with no thought of
 * millimetres or ids, and finds one more than it needs. If that one does not tie with the last, the
 * answer stands; if it does, the full search has to settle it.
 */
export class QuickSearch {
  count = 0;
  /** Nearest first: squared chords while searching, and millimetres after `rank`. */
  readonly apart: Float64Array;
  readonly forest: Int32Array;
  readonly point: Int32Array;
  private readonly k: number;
  private readonly counters: { partitionsVisited: number; itemsMeasured: number };
  /** Nodes yet to be visited, as node, start and end, with their squared distances. */
  private readonly pending = new Int32Array(3 * 64);
  private readonly pendingApart = new Float64Array(64);

  constructor(k: number, counters: QuickSearch["counters"]) {
    this.k = k;
    this.counters = counters;
    this.apart = new Float64Array(k + 1);
    this.forest = new Int32Array(k + 1);
    this.point = new Int32Array(k + 1);
  }

  reset(boundSquared: number): void {
    this.count = 0;
    this.apart[this.k] = boundSquared;
  }

  /** `probe` is laid out as a node is: the point, and the times that qualify. Items of `selfOwner` are passed over. */
  searchTree(forestIndex: number, forest: Forest, tree: Tree, probe: Float64Array, selfOwner: number): void {
    const { pending, pendingApart, apart, k } = this;
    const { nodes, soleOwner } = forest;
    const { base } = tree;
    const firstLeaf = 1 << tree.depth;
    const partitionDepth = tree.partitionDepth;
    pending[0] = 1;
    pending[1] = tree.start;
    pending[2] = tree.end;
    pendingApart[0] = pointToNode(probe, nodes, (base + 1) * NODE_DOUBLES);
    for (let top = 0; top >= 0; top--) {
      if (pendingApart[top] >= apart[k]) continue;
      let node = pending[top * 3];
      let start = pending[top * 3 + 1];
      let end = pending[top * 3 + 2];
      // Go down the nearer side, leaving the other for later.
      while (selfOwner < 0 || soleOwner[base + node] !== selfOwner) {
        if (node >> partitionDepth === 1) this.counters.partitionsVisited++;
        if (node >= firstLeaf) {
          this.measure(forestIndex, forest, start, end, probe, selfOwner);
          break;
        }
        const at = (base + 2 * node) * NODE_DOUBLES;
        const first = pointToNode(probe, nodes, at);
        const second = pointToNode(probe, nodes, at + NODE_DOUBLES);
        const middle = (start + end) >>> 1;
        const goesSecond = second < first;
        pending[top * 3] = goesSecond ? 2 * node : 2 * node + 1;
        pending[top * 3 + 1] = goesSecond ? start : middle;
        pending[top * 3 + 2] = goesSecond ? middle : end;
        pendingApart[top++] = goesSecond ? first : second;
        if ((goesSecond ? second : first) >= apart[k]) break;
        node = goesSecond ? 2 * node + 1 : 2 * node;
        start = goesSecond ? middle : start;
        end = goesSecond ? end : middle;
      }
    }
  }

  /** Turns distances into millimetres and drops the extra point. Says whether they are all different, so that no id matters. */
  rank(maxMm: number): boolean {
    const { apart } = this;
    for (let i = 0; i < this.count; i++) {
      apart[i] = toMillimetres(chordSquaredToMetres(apart[i]));
      if (i > 0 && apart[i] === apart[i - 1]) return false;
    }
    while (this.count > this.k || (this.count > 0 && apart[this.count - 1] > maxMm)) this.count--;
    return true;
  }

  private measure(
    forestIndex: number,
    { xyz, startMs, endMs, owner }: Forest,
    start: number,
    end: number,
    probe: Float64Array,
    selfOwner: number,
  ): void {
    const { apart, forest: forests, point: points, k } = this;
    const x = probe[0];
    const y = probe[1];
    const z = probe[2];
    const isTimed = probe[NODE_FROM_MS] > -Infinity || probe[NODE_TO_MS] < Infinity;
    this.counters.itemsMeasured += end - start;
    for (let point = start; point < end; point++) {
      const dx = xyz[point * 3] - x;
      const dy = xyz[point * 3 + 1] - y;
      const dz = xyz[point * 3 + 2] - z;
      const squared = dx * dx + dy * dy + dz * dz;
      if (squared >= apart[k] || (selfOwner >= 0 && owner[point] === selfOwner)) continue;
      if (isTimed && (startMs[point] > probe[NODE_TO_MS] || endMs[point] < probe[NODE_FROM_MS])) continue;
      let place = this.count > k ? k : this.count++;
      for (; place > 0 && apart[place - 1] > squared; place--) {
        apart[place] = apart[place - 1];
        forests[place] = forests[place - 1];
        points[place] = points[place - 1];
      }
      apart[place] = squared;
      forests[place] = forestIndex;
      points[place] = point;
    }
  }
}

/**
 * The squared distance from the probe to a node's box; Infinity if the node has nothing in the probe's time.
 * Unlike `boxesApartSquared` it takes the probe for a point, which saves reading its other corner.
 */
function pointToNode(probe: Float64Array, nodes: Float64Array, at: number): number {
  if (nodes[at + NODE_FROM_MS] > probe[NODE_TO_MS] || nodes[at + NODE_TO_MS] < probe[NODE_FROM_MS]) return Infinity;
  // Twice the gap along each axis, without a branch: the distances to both sides, less the width.
  const x = Math.abs(probe[0] - nodes[at]) + Math.abs(probe[0] - nodes[at + 3]) - (nodes[at + 3] - nodes[at]);
  const y = Math.abs(probe[1] - nodes[at + 1]) + Math.abs(probe[1] - nodes[at + 4]) - (nodes[at + 4] - nodes[at + 1]);
  const z = Math.abs(probe[2] - nodes[at + 2]) + Math.abs(probe[2] - nodes[at + 5]) - (nodes[at + 5] - nodes[at + 2]);
  return (x * x + y * y + z * z) / 4;
}
