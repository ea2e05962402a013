import { boxesApartSquared, clearBox, uniteBoxes } from "../../geometry/vectors.js";
import { arrange, boxRange, depthFor, middleOf, type Points } from "../../indexes/kd.js";
import { MOTION_DOUBLES, type Pieces, STRAY } from "./pieces.js";

export const LEAF_PIECES = 16;
/** In the order of the tree, each piece has its motion and then its reach. */
const [REACH, PLACE_DOUBLES] = [7, 8];

/** Keeps two motions that are alike from dividing by zero. It is the square of a length well below `ROUNDING`. */
const TINY = 1e-28;
/** Under a millimetre. */
const ROUNDING = 1e-10;

/** A k-d tree over the pieces of one interval. A piece's place is its index in the order of the tree. */
export class PieceTree {
  compared = 0;
  /** What the last `from` or `compare` found, as places. */
  readonly found: Int32Array;
  readonly nodes: Float64Array;
  depth = 0;
  private readonly pieces: Pieces;
  private readonly points: Points;
  private readonly motions: Float64Array;
  /** For each node: the greatest reach of its pieces. */
  private readonly reaches: Float64Array;
  private readonly pending = new Int32Array(3 * 64);

  constructor(pieces: Pieces) {
    const capacity = pieces.object.length;
    const nodes = 2 << depthFor(capacity, LEAF_PIECES);
    this.pieces = pieces;
    this.points = { xyz: new Float64Array(capacity * 3), item: new Uint32Array(capacity) };
    this.motions = new Float64Array(capacity * PLACE_DOUBLES);
    this.nodes = new Float64Array(nodes * 6);
    this.reaches = new Float64Array(nodes);
    this.found = new Int32Array(capacity + 1);
  }

  pieceAt(place: number): number {
    return this.points.item[place];
  }

  /** `reaches` is by piece. With `isFlat` there is one leaf. */
  build(reaches: Float64Array | undefined, isFlat: boolean): void {
    const { boxes, motions, count } = this.pieces;
    const { xyz, item } = this.points;
    for (let piece = 0; piece < count; piece++) {
      item[piece] = piece;
      for (let axis = 0; axis < 3; axis++)
        xyz[piece * 3 + axis] = boxes[piece * 6 + axis] + boxes[piece * 6 + axis + 3];
    }
    this.depth = isFlat ? 0 : depthFor(count, LEAF_PIECES);
    arrange(this.points, 0, count, this.depth);
    for (let place = 0; place < count; place++) {
      for (let i = 0; i < MOTION_DOUBLES; i++)
        this.motions[place * PLACE_DOUBLES + i] = motions[item[place] * MOTION_DOUBLES + i];
      this.motions[place * PLACE_DOUBLES + REACH] = reaches ? reaches[item[place]] : 0;
    }
    this.describe(1, 0, count, 0);
  }

  /** Finds the pieces from a place on that may come within `reach`, or their own reach, of a piece of `others`. Says how many. */
  from(first: number, others: Pieces, piece: number, reach: number): number {
    const { pending, nodes, reaches } = this;
    const firstLeaf = 1 << this.depth;
    let count = 0;
    pending[0] = 1;
    pending[1] = 0;
    pending[2] = this.pieces.count;
    for (let top = 0; top >= 0; top -= 3) {
      const node = pending[top];
      const start = pending[top + 1];
      const end = pending[top + 2];
      if (node >= firstLeaf) {
        count = this.compare(Math.max(first, start), end, others.motions, piece, reach, count);
        continue;
      }
      const middle = (start + end) >>> 1;
      for (let child = 2 * node, side = 0; side < 2; side++, child++) {
        const within = Math.max(reach, reaches[child]);
        pending[top] = child;
        pending[top + 1] = side ? middle : start;
        pending[top + 2] = side ? end : middle;
        top +=
          3 *
          (+(boxesApartSquared(others.boxes, piece * 6, nodes, child * 6) <= within * within) &
            +(pending[top + 2] > first));
      }
    }
    return count;
  }

  /** Adds to `found` the places start..end whose even motions come near enough to a piece's. No branch depends on a motion. */
  compare(start: number, end: number, own: Float64Array, piece: number, reach: number, before: number): number {
    const { motions, found } = this;
    const at = piece * MOTION_DOUBLES;
    const fromX = own[at];
    const fromY = own[at + 1];
    const fromZ = own[at + 2];
    const toX = own[at + 3];
    const toY = own[at + 4];
    const toZ = own[at + 5];
    const stray = own[at + STRAY];
    let count = before;
    this.compared += end - start;
    for (let place = start, i = start * PLACE_DOUBLES; place < end; place++, i += PLACE_DOUBLES) {
      const x = fromX - motions[i];
      const y = fromY - motions[i + 1];
      const z = fromZ - motions[i + 2];
      const dx = toX - motions[i + 3] - x;
      const dy = toY - motions[i + 4] - y;
      const dz = toZ - motions[i + 5] - z;
      // Sums and absolute values stand in for clamping and for the greater of two.
      const length = dx * dx + dy * dy + dz * dz + TINY;
      const along = -(x * dx + y * dy + z * dz);
      const share = (Math.abs(along) - Math.abs(along - length) + length) / (2 * length);
      const nearX = x + share * dx;
      const nearY = y + share * dy;
      const nearZ = z + share * dz;
      const other = motions[i + REACH];
      const within = (reach + other + Math.abs(reach - other)) / 2 + stray + motions[i + STRAY] + ROUNDING;
      found[count] = place;
      count += +(nearX * nearX + nearY * nearY + nearZ * nearZ <= within * within);
    }
    return count;
  }

  private describe(node: number, start: number, end: number, depth: number): void {
    const { nodes, reaches } = this;
    if (depth === this.depth) {
      boxRange(nodes, node * 6, this.points, start, end, this.pieces.boxes);
      reaches[node] = 0;
      for (let place = start; place < end; place++)
        reaches[node] = Math.max(reaches[node], this.motions[place * PLACE_DOUBLES + REACH]);
      return;
    }
    this.describe(2 * node, start, middleOf(start, end), depth + 1);
    this.describe(2 * node + 1, middleOf(start, end), end, depth + 1);
    clearBox(nodes, node * 6);
    uniteBoxes(nodes, node * 6, nodes, node * 12);
    uniteBoxes(nodes, node * 6, nodes, node * 12 + 6);
    reaches[node] = Math.max(reaches[2 * node], reaches[2 * node + 1]);
  }
}
