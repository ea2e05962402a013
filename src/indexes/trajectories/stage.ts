import { RUN_BITS, RUN_FIXES } from "./packed/bits.js";
import { MOST_PLACE_WORDS, MOST_RUNS, PLAIN } from "./packed/staged.js";
import type { PackedSlice, PlainSlice } from "./slice.js";
import type { Piece } from "./track.js";

/** Below this many values, a loop is quicker than a call to `set`. */
const FEW_VALUES = 24;

/** Views of the WebAssembly memory in which `unpack.wasm.ts` expects runs. */
export interface Stage {
  runBoxes: Int32Array;
  runWords: Uint32Array;
  runShapes: Uint16Array;
  places: Int32Array;
}

/** The row of the fix 0 of the run that holds a row. */
export function runStartOf({ originRow }: Piece, row: number): number {
  return row - ((row - originRow) & (RUN_FIXES - 1));
}

/** Copies in as many runs of a piece as fit, from the one that begins at a row, and gives the row at which they end. */
export function stageRuns(piece: Piece, startRow: number, stage: Stage): number {
  const { slice } = piece;
  const endRow = Math.min(piece.end, startRow + (MOST_RUNS << RUN_BITS));
  const first = piece.originRun + ((startRow - piece.originRow) >> RUN_BITS);
  const end = first + ((endRow - startRow + RUN_FIXES - 1) >> RUN_BITS);
  copyWords(slice.runBoxes, 4 * first, 4 * end, stage.runBoxes);
  if (slice.isPacked) stagePacked(slice, first, end, stage);
  else stagePlain(slice, startRow, endRow, stage);
  return endRow;
}

function copyWords(from: Int32Array, start: number, end: number, to: Int32Array): void {
  if (end - start > FEW_VALUES) to.set(from.subarray(start, end));
  else for (let i = start; i < end; i++) to[i - start] = from[i];
}

function stagePacked({ runWords, runShapes, words }: PackedSlice, first: number, end: number, stage: Stage): void {
  // Shared memory is copied eight bytes at a time only between addresses that are aligned alike.
  const from = runWords[first] & ~1;
  const to = end < runWords.length ? runWords[end] : Math.min(words.length, runWords[end - 1] + MOST_PLACE_WORDS);
  const { runWords: ownWords, runShapes: ownShapes } = stage;
  for (let run = first; run < end; run++) {
    ownWords[run - first] = runWords[run] - from;
    ownShapes[run - first] = runShapes[run];
  }
  copyWords(words, from, to, stage.places);
}

function stagePlain({ lonE7, latE7 }: PlainSlice, startRow: number, endRow: number, stage: Stage): void {
  const { places } = stage;
  for (let row = startRow, run = 0; row < endRow; run++) {
    stage.runWords[run] = run * MOST_PLACE_WORDS;
    stage.runShapes[run] = PLAIN;
    for (let at = run * MOST_PLACE_WORDS, end = Math.min(endRow, row + RUN_FIXES); row < end; at++, row++) {
      places[at] = lonE7[row];
      places[at + RUN_FIXES] = latE7[row];
    }
  }
}
