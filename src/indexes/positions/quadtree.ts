import { type Box, FULL_TURN, HALF_TURN, POLE } from "../../geometry/plane.js";
import { RADIANS_PER_UNIT } from "../../geometry/sphere.js";
import { withRoom } from "../arrays.js";
import { MinHeap } from "../min-heap.js";

/** The words of a point: its place, its neighbours in its leaf's list, and that leaf. */
const [X, Y, NEXT, PREVIOUS, LEAF, POINT_WORDS] = [0, 1, 2, 3, 4, 5];
/** The words of a node. It is a square 2^SHIFT wide. A leaf has a list of points, and any other four children in a row. */
const [CHILDREN, FIRST, COUNT, PARENT, WEST, SOUTH, SHIFT, NODE_WORDS] = [0, 1, 2, 3, 4, 5, 6, 7];
const NONE = -1;
const ROOT = 0;
/** By shift. A look-up is far cheaper than a power. */
const WIDTHS = Float64Array.from({ length: 33 }, (_, shift) => 2 ** shift);
const [MOST_IN_LEAF, LEAST_IN_FAMILY] = [24, 8];

/** Hears of a point. Answers false to end the search. */
export type PointVisitor = (object: number, x: number, y: number) => boolean;

/** Points that move. A move within a leaf changes two words, and one out of it climbs only as far as it must. */
export class Quadtree {
  private points = new Int32Array(0);
  private nodes = Int32Array.of(NONE, NONE, 0, NONE, -(2 ** 31), -(2 ** 31), 32);
  private usedWords = NODE_WORDS;
  private readonly freeFamilies: number[] = [];

  get bytes(): number {
    return this.points.byteLength + this.nodes.byteLength;
  }

  set(object: number, x: number, y: number): void {
    const point = object * POINT_WORDS;
    if (point + POINT_WORDS > this.points.length) this.points = withRoom(this.points, point + POINT_WORDS, NONE);
    const { points } = this;
    const left = points[point + LEAF];
    points[point + X] = x;
    points[point + Y] = y;
    if (left !== NONE && this.holds(left, x, y)) return;
    let node = ROOT;
    if (left !== NONE) {
      this.unlink(point);
      for (node = left; !this.holds(node, x, y); ) node = this.nodes[node + PARENT];
    }
    while (this.nodes[node + CHILDREN] !== NONE) node = this.childFor(node, x, y);
    this.link(point, node);
    this.splitIfFull(node);
    if (left !== NONE) this.mergeIfSparse(left);
  }

  remove(object: number): void {
    const leaf = this.points[object * POINT_WORDS + LEAF] ?? NONE;
    if (leaf === NONE) return;
    this.unlink(object * POINT_WORDS);
    this.mergeIfSparse(leaf);
  }

  /** Visits the points in a box. Says whether it got to the end. */
  within(box: Box, visit: PointVisitor): boolean {
    const { nodes, points } = this;
    const { west, south, east, north } = box;
    for (let waiting = [ROOT], node = waiting.pop(); node !== undefined; node = waiting.pop()) {
      const first = nodes[node + CHILDREN];
      if (first === NONE) {
        for (let point = nodes[node + FIRST]; point !== NONE; point = points[point + NEXT]) {
          const x = points[point + X];
          const y = points[point + Y];
          if (x >= west && x <= east && y >= south && y <= north && !visit(point / POINT_WORDS, x, y)) return false;
        }
        continue;
      }
      // The last child's corner is the middle of the node.
      const middleX = nodes[first + 3 * NODE_WORDS + WEST];
      const middleY = nodes[first + 3 * NODE_WORDS + SOUTH];
      if (south < middleY && west < middleX) waiting.push(first);
      if (south < middleY && east >= middleX) waiting.push(first + NODE_WORDS);
      if (north >= middleY && west < middleX) waiting.push(first + 2 * NODE_WORDS);
      if (north >= middleY && east >= middleX) waiting.push(first + 3 * NODE_WORDS);
    }
    return true;
  }

  /**
   * Visits the points that may be within `reach.chordSquared`, which the visitor may lower, from the nearest leaf on.
   * Says whether it got to the end.
   */
  outwards(x: number, y: number, reach: { chordSquared: number }, visit: PointVisitor): boolean {
    const { nodes, points } = this;
    const cosY = Math.cos(y * RADIANS_PER_UNIT);
    const queue = new MinHeap();
    for (queue.push(0, ROOT); queue.leastKey <= reach.chordSquared && queue.size > 0; ) {
      const node = queue.pop();
      const first = nodes[node + CHILDREN];
      for (let point = first === NONE ? nodes[node + FIRST] : NONE; point !== NONE; point = points[point + NEXT]) {
        const ownX = points[point + X];
        const ownY = points[point + Y];
        // A crowd on one spot is passed over with its leaf, so few points are ruled out here unseen by the visitor.
        const isBeyond = leastChordSquared(x, y, cosY, ownX, ownY, 0) > reach.chordSquared;
        if (!isBeyond && !visit(point / POINT_WORDS, ownX, ownY)) return false;
      }
      for (let child = first; first !== NONE && child < first + 4 * NODE_WORDS; child += NODE_WORDS) {
        if (nodes[child + CHILDREN] === NONE && nodes[child + COUNT] === 0) continue;
        const least = leastChordSquared(
          x,
          y,
          cosY,
          nodes[child + WEST],
          nodes[child + SOUTH],
          WIDTHS[nodes[child + SHIFT]],
        );
        if (least <= reach.chordSquared) queue.push(least, child);
      }
    }
    return true;
  }

  private holds(node: number, x: number, y: number): boolean {
    const { nodes } = this;
    return node === ROOT || ((x ^ nodes[node + WEST]) | (y ^ nodes[node + SOUTH])) >>> nodes[node + SHIFT] === 0;
  }

  private childFor(node: number, x: number, y: number): number {
    const { nodes } = this;
    const shift = nodes[node + SHIFT] - 1;
    const quarter = ((x - nodes[node + WEST]) >>> shift) + 2 * ((y - nodes[node + SOUTH]) >>> shift);
    return nodes[node + CHILDREN] + quarter * NODE_WORDS;
  }

  private link(point: number, leaf: number): void {
    const { points, nodes } = this;
    const next = nodes[leaf + FIRST];
    points[point + NEXT] = next;
    points[point + PREVIOUS] = NONE;
    points[point + LEAF] = leaf;
    if (next !== NONE) points[next + PREVIOUS] = point;
    nodes[leaf + FIRST] = point;
    nodes[leaf + COUNT]++;
  }

  private unlink(point: number): void {
    const { points, nodes } = this;
    const next = points[point + NEXT];
    const previous = points[point + PREVIOUS];
    const leaf = points[point + LEAF];
    if (next !== NONE) points[next + PREVIOUS] = previous;
    if (previous !== NONE) points[previous + NEXT] = next;
    else nodes[leaf + FIRST] = next;
    nodes[leaf + COUNT]--;
    points[point + LEAF] = NONE;
  }

  /** Points on one spot end up in a leaf one unit wide, however many they are. */
  private splitIfFull(leaf: number): void {
    if (this.nodes[leaf + COUNT] <= MOST_IN_LEAF || this.nodes[leaf + SHIFT] === 0) return;
    const first = this.freeFamilies.pop() ?? this.usedWords;
    this.usedWords = Math.max(this.usedWords, first + 4 * NODE_WORDS);
    this.nodes = withRoom(this.nodes, this.usedWords);
    const { nodes, points } = this;
    const shift = nodes[leaf + SHIFT] - 1;
    for (let quarter = 0; quarter < 4; quarter++) {
      const [west, south] = [
        nodes[leaf + WEST] + (quarter & 1) * 2 ** shift,
        nodes[leaf + SOUTH] + (quarter >> 1) * 2 ** shift,
      ];
      nodes.set([NONE, NONE, 0, leaf, west, south, shift], first + quarter * NODE_WORDS);
    }
    nodes[leaf + CHILDREN] = first;
    for (let point = nodes[leaf + FIRST]; point !== NONE; point = nodes[leaf + FIRST]) {
      this.unlink(point);
      this.link(point, this.childFor(leaf, points[point + X], points[point + Y]));
    }
    for (let quarter = 0; quarter < 4; quarter++) this.splitIfFull(first + quarter * NODE_WORDS);
  }

  private mergeIfSparse(leaf: number): void {
    const { nodes } = this;
    if (nodes[leaf + COUNT] > LEAST_IN_FAMILY) return;
    for (let parent = nodes[leaf + PARENT]; parent !== NONE; parent = nodes[parent + PARENT]) {
      const first = nodes[parent + CHILDREN];
      const end = first + 4 * NODE_WORDS;
      let count = 0;
      for (let child = first; child < end; child += NODE_WORDS)
        count += nodes[child + CHILDREN] === NONE ? nodes[child + COUNT] : Infinity;
      if (count > LEAST_IN_FAMILY) return;
      for (let child = first; child < end; child += NODE_WORDS) {
        for (let point = nodes[child + FIRST]; point !== NONE; point = nodes[child + FIRST]) {
          this.unlink(point);
          this.link(point, parent);
        }
      }
      nodes[parent + CHILDREN] = NONE;
      this.freeFamilies.push(first);
    }
  }
}

/** No point of a square is nearer than this. Each term of the haversine is taken where it is least. */
function leastChordSquared(x: number, y: number, cosY: number, west: number, south: number, size: number): number {
  const north = south + size;
  const up = y < south ? south - y : y > north ? y - north : 0;
  const direct = x < west ? west - x : x > west + size ? x - west - size : 0;
  const roundTheBack = FULL_TURN - Math.max(x - Math.max(west, -HALF_TURN), Math.min(west + size, HALF_TURN) - x);
  const sinUp = leastSin(up * (RADIANS_PER_UNIT / 2));
  if (direct === 0) return 4 * sinUp * sinUp;
  const sinAcross = leastSin(Math.min(direct, roundTheBack) * (RADIANS_PER_UNIT / 2));
  // A cosine changes no faster than its angle, which nearby is bound enough.
  const furthest = (up + size) * RADIANS_PER_UNIT;
  const leastCos =
    furthest < cosY / 100 ? cosY - furthest : Math.cos(Math.min(POLE, Math.max(-south, north)) * RADIANS_PER_UNIT);
  return 4 * (sinUp * sinUp + cosY * leastCos * sinAcross * sinAcross);
}

/** At most the sine of an angle up to a right one, and nearly that. */
function leastSin(angle: number): number {
  return angle < 0.1 ? angle * (1 - (angle * angle) / 6) : Math.sin(angle);
}
