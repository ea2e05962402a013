/*
 * A small picture of one fence over its own box: which cells it covers whole, and which its outline may meet. It stays in the
 * processor's cache while a track passes by, where the layer's grid does not, and settles all but the fixes in those edge cells.
 */
import { type Box, emptyBox, extendBox, POLE } from "../../geometry/plane.js";
import { CIRCLE, isEdge, type Part, POLYGON } from "../../geometry/shape.js";
import { distanceM, pathBoundM } from "../../geometry/sphere.js";
import { RASTER_CELLS, RASTER_ROW_BYTES, RASTER_X_SHIFT, RASTER_Y_SHIFT } from "./layout.js";

const [X_SHIFT, Y_SHIFT, ROW_BYTES, CELLS] = [RASTER_X_SHIFT, RASTER_Y_SHIFT, RASTER_ROW_BYTES, RASTER_CELLS].map(
  (bytes) => bytes >> 2,
);
/** In a word of 16 cells: the bits of those that are covered, and of the edge cells. */
const [COVERED, EDGE] = [0x55555555, 0xaaaaaaaa | 0];

/** Shrinks a box, which must lie in the fence's, to the edge cells in it. Says whether there are any. */
export function shrinkToOutline(raster: Int32Array, fence: Box, box: Box): boolean {
  const [xShift, yShift] = [raster[X_SHIFT], raster[Y_SHIFT]];
  const first = (box.west - fence.west) >>> xShift;
  const last = (box.east - fence.west) >>> xShift;
  const found = emptyBox();
  for (let row = (box.south - fence.south) >>> yShift; row <= (box.north - fence.south) >>> yShift; row++) {
    for (let part = first >> 4; part <= last >> 4; part++) {
      const edges = raster[CELLS + row * (raster[ROW_BYTES] >> 2) + part] & EDGE & columnsOf(part, first, last);
      if (edges === 0) continue;
      const end = 16 * part + 15;
      extendBox(found, end - (Math.clz32(edges & -edges) >> 1), row, end - (Math.clz32(edges) >> 1), row);
    }
  }
  if (found.west === Infinity) return false;
  box.west = Math.max(box.west, fence.west + found.west * 2 ** xShift);
  box.south = Math.max(box.south, fence.south + found.south * 2 ** yShift);
  box.east = Math.min(box.east, fence.west + (found.east + 1) * 2 ** xShift);
  box.north = Math.min(box.north, fence.south + (found.north + 1) * 2 ** yShift);
  return true;
}

/** The bits of the columns first..last, both included, in one word of a row. */
function columnsOf(part: number, first: number, last: number): number {
  return (part === first >> 4 ? -1 << (2 * first) : -1) & (part === last >> 4 ? -1 >>> (2 * ~last) : -1);
}

class Canvas {
  readonly words: Int32Array;
  readonly box: Box;
  /** Of a cell. */
  readonly width: number;
  readonly height: number;
  readonly columns: number;
  readonly rows: number;
  private readonly rowWords: number;

  constructor(box: Box, side: number) {
    const [xShift, yShift] = [box.east - box.west, box.north - box.south].map((span) => 32 - Math.clz32(span / side));
    this.box = box;
    this.width = 2 ** xShift;
    this.height = 2 ** yShift;
    this.columns = ((box.east - box.west) >>> xShift) + 1;
    this.rows = ((box.north - box.south) >>> yShift) + 1;
    this.rowWords = Math.ceil(this.columns / 16);
    this.words = new Int32Array(CELLS + this.rows * this.rowWords);
    this.words.set([xShift, yShift, 4 * this.rowWords, this.columns - 1, this.rows - 1]);
  }

  columnAt(x: number): number {
    return Math.floor((x - this.box.west) / this.width);
  }

  rowAt(y: number): number {
    return Math.floor((y - this.box.south) / this.height);
  }

  paint(what: number, row: number, from: number, to: number): void {
    const first = Math.max(0, from);
    const last = Math.min(this.columns - 1, to);
    for (let part = first >> 4; first <= last && part <= last >> 4; part++)
      this.words[CELLS + row * this.rowWords + part] |= what & columnsOf(part, first, last);
  }

  /** Notes that an edge crosses a column's line in a row. */
  cross(row: number, column: number): void {
    if (row < this.rows) this.words[CELLS + Math.max(0, row) * this.rowWords + (column >> 4)] ^= 1 << (2 * column);
  }

  /** Covers each cell that has an odd number of crossings south of it. A polar cap has no sides, so rows would not do. */
  fill(): void {
    const { words, rowWords } = this;
    for (let at = CELLS + rowWords; at < words.length; at++) words[at] ^= words[at - rowWords] & COVERED;
  }
}

/** A crossing lies in an edge cell, so its rounding bears on no other. A column's line is half a unit east, off every vertex. */
function crossColumns(canvas: Canvas, ax: number, ay: number, bx: number, by: number): void {
  const first = Math.max(0, canvas.columnAt(Math.min(ax, bx) - 0.5) + 1);
  const last = Math.min(canvas.columns - 1, canvas.columnAt(Math.max(ax, bx) - 0.5));
  for (let column = first; column <= last; column++) {
    const x = canvas.box.west + column * canvas.width + 0.5;
    canvas.cross(canvas.rowAt(ay + ((by - ay) * (x - ax)) / (bx - ax)), column);
  }
}

function drawEdge(canvas: Canvas, ax: number, ay: number, bx: number, by: number): void {
  const low = Math.min(ay, by);
  const high = Math.max(ay, by);
  const slope = ay === by ? 0 : (bx - ax) / (by - ay);
  for (
    let row = Math.max(0, canvas.rowAt(low)), last = Math.min(canvas.rows - 1, canvas.rowAt(high));
    row <= last;
    row++
  ) {
    const south = canvas.box.south + row * canvas.height;
    const from = ay === by ? ax : ax + slope * (Math.max(low, south) - ay);
    const to = ay === by ? bx : ax + slope * (Math.min(high, south + canvas.height) - ay);
    canvas.paint(EDGE, row, canvas.columnAt(Math.min(from, to) - 1), canvas.columnAt(Math.max(from, to) + 1));
  }
}

/** Covers the rounding of the trigonometry. */
const SLACK_M = 0.02;

/** Draws the square of so many cells from a column and a row on, by quarters where the rim may meet it. */
function drawCircle(canvas: Canvas, circle: Part, column: number, row: number, cells: number): void {
  if (column >= canvas.columns || row >= canvas.rows) return;
  const { box, width, height } = canvas;
  const low = box.south + row * height;
  const high = Math.min(POLE, low + cells * height);
  const reachM = pathBoundM(0, low, cells * width, high) / 2 + SLACK_M + circle.radiusM * 1e-7;
  const beyondM =
    distanceM(circle.coords[0], circle.coords[1], box.west + (column + cells / 2) * width, (low + high) / 2) -
    circle.radiusM;
  if (beyondM > reachM) return;
  if (beyondM < -reachM || cells === 1) {
    for (let own = row; own < Math.min(canvas.rows, row + cells); own++)
      canvas.paint(beyondM < -reachM ? COVERED : EDGE, own, column, column + cells - 1);
    return;
  }
  for (let quarter = 0, half = cells / 2; quarter < 4; quarter++)
    drawCircle(canvas, circle, column + (quarter & 1) * half, row + (quarter >> 1) * half, half);
}

/** It has at most `side` cells each way, which is a power of two and at least 4. */
export function rasterOf(part: Part, side: number): Int32Array {
  const [{ kind, coords }, canvas] = [part, new Canvas(part.box, side)];
  if (kind === CIRCLE) drawCircle(canvas, part, 0, 0, side);
  for (let at = 0; kind !== CIRCLE && at + 3 < coords.length; at += 2) {
    if (!isEdge(coords, at)) continue;
    drawEdge(canvas, coords[at], coords[at + 1], coords[at + 2], coords[at + 3]);
    if (kind === POLYGON) crossColumns(canvas, coords[at], coords[at + 1], coords[at + 2], coords[at + 3]);
  }
  if (kind === POLYGON) canvas.fill();
  return canvas.words;
}
