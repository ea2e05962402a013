import { timeAt } from "./columns.js";
import { endRowOf, entryOf, firstRunOf, rowAtOrAfter, type Slice } from "./slice.js";

/** Consecutive rows of one object in one slice. */
export interface Piece {
  slice: Slice;
  sliceIndex: number;
  start: number;
  end: number;
  /** The object's first row in the slice, and the run that begins there. */
  originRow: number;
  originRun: number;
}

/** One number that names a fix among the slices of a query. */
export function fixRef(sliceIndex: number, row: number): number {
  return sliceIndex * 2 ** 32 + row;
}

export function refSlice(ref: number): number {
  return Math.floor(ref / 2 ** 32);
}

export function refRow(ref: number): number {
  return ref >>> 0;
}

function firstMs(piece: Piece): number {
  return timeAt(piece.slice, piece.start);
}

function lastMs(piece: Piece): number {
  return timeAt(piece.slice, piece.end - 1);
}

/** The slices' own spans mostly tell, which spares two reads that miss the cache. */
function beginsBeforeEnd(piece: Piece, other: Piece): boolean {
  return piece.slice.minMs < other.slice.maxMs && firstMs(piece) < lastMs(other);
}

/**
 * Reads one object's track across slices as pieces in time order. Slices may overlap in time, which is
 * what lets late fixes and bulk history in without rewriting anything.
 */
export class TrackReader {
  /** The first `count` are the pieces of the last `read`. They are reused by the next. */
  pieces: Piece[] = [];
  count = 0;
  /** The fix that the last `timeBefore` or `timeFrom` found. */
  foundRef = 0;
  private readonly slices: readonly Slice[];
  private readonly newestFirst: number[];

  constructor(slices: readonly Slice[]) {
    this.slices = slices;
    this.newestFirst = [...slices.keys()].sort((a, b) => slices[b].maxMs - slices[a].maxMs);
  }

  /** Finds the pieces within a window, in time order, and says how many fixes they hold. */
  read(object: number, fromMs: number, toMsExclusive: number): number {
    const fixes = this.find(object, fromMs, toMsExclusive);
    for (let i = 1; i < this.count; i++) {
      if (beginsBeforeEnd(this.pieces[i], this.pieces[i - 1])) {
        this.interleave();
        break;
      }
    }
    return fixes;
  }

  /** As `read`, with the pieces in no order. */
  find(object: number, fromMs: number, toMsExclusive: number): number {
    let fixes = 0;
    this.count = 0;
    for (let sliceIndex = 0; sliceIndex < this.slices.length; sliceIndex++) {
      const slice = this.slices[sliceIndex];
      if (slice.maxMs < fromMs || slice.minMs >= toMsExclusive) continue;
      const entry = entryOf(slice, object);
      if (entry < 0) continue;
      const originRow = slice.rowStart[entry];
      const start = rowAtOrAfter(slice, Math.max(fromMs, slice.floorMs), originRow, endRowOf(slice, entry));
      const end = rowAtOrAfter(slice, toMsExclusive, start, endRowOf(slice, entry));
      if (start === end) continue;
      this.addPiece(sliceIndex, start, end, originRow, firstRunOf(slice, entry));
      fixes += end - start;
    }
    return fixes;
  }

  /** The time of the object's last fix before `timeMs`, or -Infinity. */
  timeBefore(object: number, timeMs: number): number {
    let bestMs = -Infinity;
    for (const sliceIndex of this.newestFirst) {
      const slice = this.slices[sliceIndex];
      if (slice.maxMs <= bestMs) break;
      const entry = slice.minMs < timeMs ? entryOf(slice, object) : -1;
      if (entry < 0) continue;
      const row = rowAtOrAfter(slice, timeMs, slice.rowStart[entry], endRowOf(slice, entry)) - 1;
      if (row < slice.rowStart[entry]) continue;
      const foundMs = timeAt(slice, row);
      if (foundMs <= bestMs || foundMs < slice.floorMs) continue;
      bestMs = foundMs;
      this.foundRef = fixRef(sliceIndex, row);
    }
    return bestMs;
  }

  /** The time of the object's first fix at or after `timeMs`, or Infinity. */
  timeFrom(object: number, timeMs: number): number {
    let bestMs = Infinity;
    for (let sliceIndex = 0; sliceIndex < this.slices.length; sliceIndex++) {
      const slice = this.slices[sliceIndex];
      const entry = slice.maxMs >= timeMs && slice.minMs < bestMs ? entryOf(slice, object) : -1;
      if (entry < 0) continue;
      const end = endRowOf(slice, entry);
      const row = rowAtOrAfter(slice, Math.max(timeMs, slice.floorMs), slice.rowStart[entry], end);
      if (row === end || timeAt(slice, row) >= bestMs) continue;
      bestMs = timeAt(slice, row);
      this.foundRef = fixRef(sliceIndex, row);
    }
    return bestMs;
  }

  private addPiece(sliceIndex: number, start: number, end: number, originRow: number, originRun: number): void {
    const slice = this.slices[sliceIndex];
    if (this.count === this.pieces.length) {
      this.pieces.push({ slice, sliceIndex, start, end, originRow, originRun });
      this.count++;
      return;
    }
    const piece = this.pieces[this.count++];
    piece.slice = slice;
    piece.sliceIndex = sliceIndex;
    piece.start = start;
    piece.end = end;
    piece.originRow = originRow;
    piece.originRun = originRun;
  }

  /** Cuts pieces that overlap in time into ones that follow each other. */
  private interleave(): void {
    const waiting = this.pieces.slice(0, this.count).map((piece) => ({ ...piece }));
    waiting.sort((a, b) => firstMs(b) - firstMs(a));
    this.count = 0;
    for (let piece = waiting.pop(); piece; piece = waiting.pop()) {
      const { slice, start } = piece;
      const untilMs = waiting.length > 0 ? firstMs(waiting[waiting.length - 1]) : Infinity;
      const end = rowAtOrAfter(slice, untilMs, start + 1, piece.end);
      this.addPiece(piece.sliceIndex, start, end, piece.originRow, piece.originRun);
      if (end === piece.end) continue;
      piece.start = end;
      let at = waiting.length;
      for (; at > 0 && firstMs(waiting[at - 1]) < firstMs(piece); at--) waiting[at] = waiting[at - 1];
      waiting[at] = piece;
    }
  }
}
