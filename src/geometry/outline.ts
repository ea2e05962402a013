import { edgesChord } from "./edge-distance.js";
import { crossesColumn, isOnEdge, orient, POLE, wrapX } from "./plane.js";
import { isEdge, POLYGON, type Shape } from "./shape.js";
import { chordSquaredToMetres, metresToChord } from "./sphere.js";
import { boxesApartSquared, emptyBoxes, sagOf, uniteBoxes, writeUnitVector } from "./vectors.js";

export const AWAY = 0;
export const WITHIN = 1;
export const ON_OUTLINE = 2;

const ends = new Float64Array(6);

/**
 * A shape's edges under a binary tree of boxes, for distances and containment in logarithmic time. Node
 * n has the children 2n and 2n + 1, and node `leaves + e` is the edge e. A circle is its centre and a radius.
 */
export class Outline {
  readonly shape: Shape;
  readonly radiusM: number;
  readonly leaves: number;
  /** ax, ay, bx, by of each edge. */
  readonly edges: number[] = [];
  /** For each node: a box in space that holds its edges on the unit sphere. */
  readonly boxes: Float64Array;
  /** For each node: the least and the greatest x. */
  private readonly spans: Float64Array;
  /** For each edge: its part if that is a polygon, or else -1. */
  private readonly polygonOf: number[] = [];

  constructor(shape: Shape) {
    const { edges } = this;
    shape.forEach(({ kind, coords }, part) => {
      for (let at = 0; at + 3 < coords.length; at += 2) {
        if (!isEdge(coords, at)) continue;
        edges.push(coords[at], coords[at + 1], coords[at + 2], coords[at + 3]);
        this.polygonOf.push(kind === POLYGON ? part : -1);
      }
    });
    this.shape = shape;
    this.radiusM = shape[0].radiusM;
    this.leaves = 1 << (32 - Math.clz32(this.polygonOf.length - 1));
    this.boxes = emptyBoxes(2 * this.leaves);
    this.spans = new Float64Array(4 * this.leaves);
    for (let edge = 0; edge < this.leaves; edge++) this.boxEdge(edge);
    for (let node = this.leaves - 1; node > 0; node--) {
      uniteBoxes(this.boxes, node * 6, this.boxes, node * 12);
      uniteBoxes(this.boxes, node * 6, this.boxes, node * 12 + 6);
      this.spans[node * 2] = Math.min(this.spans[node * 4], this.spans[node * 4 + 2]);
      this.spans[node * 2 + 1] = Math.max(this.spans[node * 4 + 1], this.spans[node * 4 + 3]);
    }
  }

  /** Where a point lies against the edges, a circle's radius aside. Inside one polygon outranks being on another's edge. */
  locate(x: number, y: number): number {
    const { edges, spans, leaves, polygonOf } = this;
    let part = -1;
    let isInside = false;
    let isOnPart = false;
    let found = AWAY;
    // Goes through the edges in order, passing over every subtree that lies to one side of x.
    for (let node = 1; node > 0; ) {
      if (spans[node * 2] <= x && x <= spans[node * 2 + 1]) {
        if (node < leaves) {
          node *= 2;
          continue;
        }
        const at = (node - leaves) * 4;
        if (polygonOf[node - leaves] !== part) {
          if (isInside && !isOnPart) return WITHIN;
          [part, isInside, isOnPart] = [polygonOf[node - leaves], false, false];
        }
        if (isOnEdge(edges[at], edges[at + 1], edges[at + 2], edges[at + 3], x, y))
          [isOnPart, found] = [true, ON_OUTLINE];
        if (part >= 0 && crossesColumn(edges[at], edges[at + 1], edges[at + 2], edges[at + 3], x, -POLE - 1, y))
          isInside = !isInside;
      }
      while (node & 1) node >>= 1;
      if (node > 0) node++;
    }
    return isInside && !isOnPart ? WITHIN : found;
  }

  /** Whether this covers the first vertex of some part of `other`. Unless outlines cross, that is the only way to overlap. */
  holdsSomeOf(other: Outline): boolean {
    if (!this.shape.some(({ kind }) => kind === POLYGON)) return false;
    return other.shape.some(({ coords }) => this.locate(wrapX(coords[0]), coords[1]) !== AWAY);
  }

  private boxEdge(edge: number): void {
    const node = this.leaves + edge;
    if (edge >= this.polygonOf.length) {
      this.spans.set([Infinity, -Infinity], node * 2);
      return;
    }
    const ax = this.edges[edge * 4];
    const ay = this.edges[edge * 4 + 1];
    const bx = this.edges[edge * 4 + 2];
    const by = this.edges[edge * 4 + 3];
    const sag = sagOf(ax, ay, bx, by) + 1e-15;
    writeUnitVector(ends, 0, ax, ay);
    writeUnitVector(ends, 3, bx, by);
    for (let axis = 0; axis < 3; axis++) {
      this.boxes[node * 6 + axis] = Math.min(ends[axis], ends[axis + 3]) - sag;
      this.boxes[node * 6 + axis + 3] = Math.max(ends[axis], ends[axis + 3]) + sag;
    }
    this.spans[node * 2] = Math.min(ax, bx);
    this.spans[node * 2 + 1] = Math.max(ax, bx);
  }
}

function edgesMeet(a: number[], i: number, b: number[], j: number): boolean {
  const ax = a[i];
  const ay = a[i + 1];
  const bx = a[i + 2];
  const by = a[i + 3];
  const cx = b[j];
  const cy = b[j + 1];
  const dx = b[j + 2];
  const dy = b[j + 3];
  if (Math.max(ax, bx) < Math.min(cx, dx) || Math.max(cx, dx) < Math.min(ax, bx)) return false;
  if (Math.max(ay, by) < Math.min(cy, dy) || Math.max(cy, dy) < Math.min(ay, by)) return false;
  return (
    orient(ax, ay, bx, by, cx, cy) * orient(ax, ay, bx, by, dx, dy) <= 0 &&
    orient(cx, cy, dx, dy, ax, ay) * orient(cx, cy, dx, dy, bx, by) <= 0
  );
}

/** Stands for "closer than anything else can be", where edges are apart by less than the arithmetic can show. */
const HAIR = 1e-30;

/** The least chord between the edges under two nodes, if that is under `best`. It is 0 only where they truly meet. */
function nodesChord(a: Outline, i: number, b: Outline, j: number, best: number): number {
  if (best === 0 || boxesApartSquared(a.boxes, i * 6, b.boxes, j * 6) > best * best) return best;
  if (i >= a.leaves && j >= b.leaves) {
    const p = (i - a.leaves) * 4;
    const q = (j - b.leaves) * 4;
    const e = a.edges;
    const f = b.edges;
    if (edgesMeet(e, p, f, q)) return 0;
    return best <= HAIR
      ? best
      : Math.max(HAIR, edgesChord(e[p], e[p + 1], e[p + 2], e[p + 3], f[q], f[q + 1], f[q + 2], f[q + 3], best));
  }
  if (i >= a.leaves || (j < b.leaves && extentOf(b.boxes, j * 6) > extentOf(a.boxes, i * 6)))
    return nodesChord(b, j, a, i, best);
  const nearer =
    boxesApartSquared(a.boxes, i * 12, b.boxes, j * 6) <= boxesApartSquared(a.boxes, i * 12 + 6, b.boxes, j * 6)
      ? 2 * i
      : 2 * i + 1;
  return nodesChord(a, nearer ^ 1, b, j, nodesChord(a, nearer, b, j, best));
}

function extentOf(boxes: Float64Array, at: number): number {
  return boxes[at + 3] - boxes[at] + boxes[at + 4] - boxes[at + 1] + boxes[at + 5] - boxes[at + 2];
}

/** The least distance in metres between two shapes: 0 exactly where they meet, and Infinity if it is well over `withinM`. */
export function outlinesApartM(a: Outline, b: Outline, withinM: number): number {
  const radiiM = a.radiusM + b.radiusM;
  const reach = withinM + radiiM === 0 ? HAIR : metresToChord(withinM + radiiM) * (1 + 1e-5) + 1e-9;
  if (a.holdsSomeOf(b) || b.holdsSomeOf(a)) return 0;
  const chord = nodesChord(a, 1, b, 1, reach);
  return chord >= reach ? Infinity : Math.max(0, chordSquaredToMetres(chord * chord) - radiiM);
}
