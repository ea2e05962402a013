import { Dictionary, entryBytes } from "../indexes/dictionary.js";
import type { Footprint } from "../indexes/footprint.js";
import type { Staging } from "../indexes/staging.js";
import type { FixBatch } from "../indexes/trajectories/columns.js";
import { effectOrder, isAscending, LATEST_BYTES, noLatest, setLatest } from "../indexes/trajectories/latest.js";
import type { StoredFix } from "../indexes/trajectories/newest.js";
import { MOVE_BYTES, Moves } from "./moves.js";

export type Position = [timeMs: number, lonE7: number, latE7: number];

const NOWHERE: Position = [-Infinity, 0, 0];
const UNWATCHED = -1;

/**
 * The newest fix of each object that a fleet's watches have met. They need their own, because the events of a batch
 * are worked out before its fixes are stored.
 */
export class LastPositions implements Footprint {
  readonly ids = new Dictionary();
  private readonly latest = noLatest();
  private readonly stored: (id: string) => Position | undefined;
  private readonly storedFix: (id: string) => StoredFix | undefined;
  /** The moves of the batches that have yet to be stored. */
  private unstored: Moves[] = [];

  constructor(stored: (id: string) => Position | undefined, storedFix: (id: string) => StoredFix | undefined) {
    this.stored = stored;
    this.storedFix = storedFix;
  }

  get heapBytes(): number {
    return this.ids.heapBytes;
  }

  get bytes(): number {
    return this.heapBytes + this.ids.span * LATEST_BYTES;
  }

  of(object: number): Position {
    const { timeMs, lonE7, latE7 } = this.latest;
    return [timeMs[object], lonE7[object], latE7[object]];
  }

  /** An object that is new here begins at its newest stored fix, or without one at `otherwise`. */
  add(id: string, otherwise: Position = NOWHERE): number {
    const object = this.ids.add(id);
    const [timeMs, lonE7, latE7] = this.stored(id) ?? otherwise;
    setLatest(this.latest, object, timeMs, lonE7, latE7);
    return object;
  }

  set(object: number, position: Position): void {
    setLatest(this.latest, object, ...position);
  }

  /** Moves the objects as storing the batch will. An object that is new here is passed over unless it is watched. */
  advance(batch: FixBatch, isWatched: (id: string) => boolean, staging: Staging): Moves {
    staging.spend(batch.count * MOVE_BYTES);
    const objects = this.numberAll(batch.ids, isWatched, staging);
    const order = objects.includes(UNWATCHED) ? orderByIds(batch, staging) : effectOrder(batch, objects, this.ids.span);
    const moves = new Moves(batch, batch.count);
    const { timeMs, lonE7, latE7 } = this.latest;
    for (let i = 0; i < batch.count; i++) {
      const row = order ? order[i] : i;
      const object = objects[row];
      if (object === UNWATCHED || !(batch.time[row] > timeMs[object])) continue;
      moves.add(row, object, timeMs[object], lonE7[object], latE7[object]);
      timeMs[object] = batch.time[row];
      lonE7[object] = batch.lonE7[row];
      latE7[object] = batch.latE7[row];
    }
    this.unstored.push(moves);
    staging.onUndo(() => this.retreat(moves));
    return moves;
  }

  /** The fix by which an object moved at a time: one that has yet to be stored, or else its newest that is. */
  fixAt(object: number, timeMs: number): StoredFix | undefined {
    for (let i = this.unstored.length - 1; i >= 0; i--) {
      const row = this.unstored[i].rowAt(object, timeMs);
      if (row !== undefined) return { fixes: this.unstored[i].batch, row };
    }
    return timeMs > -Infinity ? this.storedFix(this.ids.idOf(object) as string) : undefined;
  }

  release(): void {
    if (this.unstored.length > 0) this.unstored = [];
  }

  /** The objects that were last seen before a time. Numbers differ from run to run, so they are in order of id. */
  seenBefore(cutoffMs: number): number[] {
    const { ids, latest } = this;
    const objects: number[] = [];
    for (let object = 0; object < ids.span; object++)
      if (latest.timeMs[object] < cutoffMs && ids.idOf(object) !== undefined) objects.push(object);
    return objects.sort((a, b) => ((ids.idOf(a) as string) < (ids.idOf(b) as string) ? -1 : 1));
  }

  forget(object: number): void {
    this.ids.remove(object);
    this.ids.recycle(object);
  }

  private numberAll(ids: string[], isWatched: (id: string) => boolean, staging: Staging): Int32Array {
    const objects = new Int32Array(ids.length);
    const added: number[] = [];
    staging.onUndo(() => {
      for (const object of added.reverse()) this.forget(object);
    });
    for (let row = 0, guess = 0; row < ids.length; row++) {
      let object = this.ids.numberNear(ids[row], guess);
      if (object === undefined && isWatched(ids[row])) {
        staging.spend(LATEST_BYTES, entryBytes(ids[row]));
        object = this.add(ids[row]);
        added.push(object);
      }
      objects[row] = object ?? UNWATCHED;
      guess = object ?? guess;
    }
    return objects;
  }

  private retreat({ count, object, fromMs, fromLonE7, fromLatE7 }: Moves): void {
    this.unstored.pop();
    for (let move = count - 1; move >= 0; move--)
      setLatest(this.latest, object[move], fromMs[move], fromLonE7[move], fromLatE7[move]);
  }
}

/** The order of a batch depends on all of its objects, also on those that have no number here. */
function orderByIds(batch: FixBatch, staging: Staging): Uint32Array | undefined {
  if (isAscending(batch.time)) return undefined;
  staging.borrow(batch.count * 64);
  const numbers = new Map<string, number>();
  const objects = batch.ids.map((id) => numbers.get(id) ?? numbers.set(id, numbers.size).size - 1);
  return effectOrder(batch, objects, numbers.size);
}
