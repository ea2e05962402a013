import { shared } from "../../indexes/arrays.js";
import { checkCancelled } from "../task.js";

export type Score = "max" | "min" | "sum" | "avg";

/**
 * The k nearest so far of every left object, which all workers read and write. Bounds only ever fall, so
 * whichever order tasks run in, the board ends the same. Object o owns the places from `o * k`, best first.
 */
export interface Board {
  k: number;
  counts: Uint32Array;
  /** Micrometres: finer than ranks need, so that a pair's first nearest instant is told from its neighbours. */
  microns: Float64Array;
  right: Int32Array;
  atMs: Float64Array;
  /** In centimetres, rounded up, since a worker must read them whole without the lock. */
  boundsCm: Int32Array;
  /** With `top`: the score so far of each object that has k neighbours, as a bound on any one distance that can matter. */
  scoresCm: Int32Array;
  locks: Int32Array;
}

export const UNBOUNDED_CM = 2 ** 31 - 1;

export function boardBytes(objects: number, k: number): number {
  return objects * (16 + k * 20);
}

/** `boundsMm` is what an earlier round has found. */
export function newBoard(objects: number, k: number, boundsMm?: Float64Array): Board {
  const boundsCm = shared(Int32Array, objects).fill(UNBOUNDED_CM);
  if (boundsMm) boundsCm.set(boundsMm.map(toCm));
  return {
    k,
    counts: shared(Uint32Array, objects),
    microns: shared(Float64Array, objects * k),
    right: shared(Int32Array, objects * k),
    atMs: shared(Float64Array, objects * k),
    boundsCm,
    scoresCm: shared(Int32Array, objects).fill(UNBOUNDED_CM),
    locks: shared(Int32Array, objects),
  };
}

export const toMm = (microns: number): number => Math.floor(microns / 1000 + 0.5);
export const toCm = (mm: number): number => Math.min(UNBOUNDED_CM, Math.floor(mm / 10) + 1);

/** In millimetres, for an object that has k neighbours. An average ranks as its sum does. */
export function scoreMm({ k, microns }: Board, left: number, by: Score): number {
  if (by === "min" || by === "max") return toMm(microns[left * k + (by === "min" ? 0 : k - 1)]);
  return microns.subarray(left * k, left * k + k).reduce((sum, value) => sum + toMm(value), 0);
}

export function offer(
  board: Board,
  left: number,
  right: number,
  microns: number,
  atMs: number,
  by: Score | undefined,
): void {
  while (Atomics.compareExchange(board.locks, left, 0, 1) !== 0) checkCancelled();
  if (insert(board, left, right, microns, atMs) && board.counts[left] === board.k) {
    board.boundsCm[left] = toCm(toMm(board.microns[(left + 1) * board.k - 1]));
    if (by) board.scoresCm[left] = toCm(scoreMm(board, left, by));
  }
  Atomics.store(board.locks, left, 0);
}

function insert(board: Board, left: number, right: number, microns: number, atMs: number): boolean {
  const first = left * board.k;
  const end = first + board.counts[left];
  const mm = toMm(microns);
  const beats = (place: number): boolean =>
    mm < toMm(board.microns[place]) || (mm === toMm(board.microns[place]) && right < board.right[place]);
  let place = first;
  while (place < end && board.right[place] !== right) place++;
  if (place < end) {
    if (microns > board.microns[place] || (microns === board.microns[place] && atMs >= board.atMs[place])) return false;
  } else if (board.counts[left] < board.k) board.counts[left]++;
  else if (!beats(--place)) return false;
  for (; place > first && beats(place - 1); place--) {
    board.microns[place] = board.microns[place - 1];
    board.right[place] = board.right[place - 1];
    board.atMs[place] = board.atMs[place - 1];
  }
  board.microns[place] = microns;
  board.right[place] = right;
  board.atMs[place] = atMs;
  return true;
}
