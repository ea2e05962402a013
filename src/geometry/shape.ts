import { type Box, emptyBox, extendBox, FULL_TURN, HALF_TURN } from "./plane.js";
import { widenBox } from "./sphere.js";

export const POINT = 0;
export const LINE = 1;
export const POLYGON = 2;
export const CIRCLE = 3;
export type PartKind = typeof POINT | typeof LINE | typeof POLYGON | typeof CIRCLE;

/** One point, line, polygon or circle. */
export interface Part {
  kind: PartKind;
  /**
   * x, y pairs. Each pair with the next is an edge, and a pair of NaN separates chains of edges. A chain
   * that passes ±180° runs on beyond it and stands again a full turn away, so that between ±180° plain
   * planar geometry is right. A point, or a circle's centre, is one edge of no length.
   */
  coords: Float64Array;
  radiusM: number;
  /** Holds all of the part that lies between ±180°. */
  box: Box;
}

/** A geometry, ready for computing. It covers what any of its parts covers. */
export type Shape = Part[];

export function pointPart(x: number, y: number): Part {
  return chainsPart(POINT, [[x, y, x, y]]);
}

export function circlePart(x: number, y: number, radiusM: number): Part {
  const box = widenBox({ west: x, south: y, east: x, north: y }, radiusM);
  if (box.west <= -HALF_TURN || box.east >= HALF_TURN) Object.assign(box, { west: -HALF_TURN, east: HALF_TURN });
  return { kind: CIRCLE, coords: Float64Array.of(x, y, x, y), radiusM, box };
}

/** A part from chains whose x is continuous. Each is repeated at every full turn that brings it within `reachX` of 0. */
export function chainsPart(kind: PartKind, chains: number[][], reachX: number = HALF_TURN): Part {
  const copies: { chain: number[]; shiftX: number }[] = [];
  const box = emptyBox();
  let length = -2;
  for (const chain of chains) {
    const own = emptyBox();
    for (let i = 0; i < chain.length; i += 2) extendBox(own, chain[i], chain[i + 1], chain[i], chain[i + 1]);
    const lastTurn = Math.floor((reachX - own.west) / FULL_TURN);
    for (let turn = Math.ceil((-reachX - own.east) / FULL_TURN); turn <= lastTurn; turn++) {
      const shiftX = turn * FULL_TURN;
      copies.push({ chain, shiftX });
      length += chain.length + 2;
      extendBox(box, own.west + shiftX, own.south, own.east + shiftX, own.north);
    }
  }
  const coords = new Float64Array(length).fill(Number.NaN);
  let at = 0;
  for (const { chain, shiftX } of copies) {
    for (let i = 0; i < chain.length; i += 2) {
      coords[at++] = chain[i] + shiftX;
      coords[at++] = chain[i + 1];
    }
    at += 2;
  }
  box.west = Math.max(box.west, -HALF_TURN);
  box.east = Math.min(box.east, HALF_TURN);
  return { kind, coords, radiusM: 0, box };
}

export function isEdge(coords: Float64Array, at: number): boolean {
  return !Number.isNaN(coords[at] + coords[at + 2]);
}

export function shapeBox(shape: Shape): Box {
  const whole = emptyBox();
  for (const { box } of shape) extendBox(whole, box.west, box.south, box.east, box.north);
  return whole;
}
