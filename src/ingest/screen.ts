// The rules that turn down a fix which is well formed: `drop` and `maxSpeed`.
import { distanceM, METRES_PER_UNIT } from "../geometry/sphere.js";
import { firstWhere, timeOrder, withRoom } from "../indexes/arrays.js";
import type { Staging } from "../indexes/staging.js";
import { type FixBatch, latAt, lonAt } from "../indexes/trajectories/columns.js";
import { keptRows } from "../indexes/trajectories/fix-builder.js";
import { isAscending } from "../indexes/trajectories/latest.js";
import { JUMPS_HEAP_BYTES, type TrajectoryStore } from "../indexes/trajectories/store.js";
import { compileWhere, rowTest } from "../indexes/where.js";
import { show } from "../protocol/errors.js";
import type { FixRules } from "../protocol/fleets.js";
import { limits } from "../protocol/limits.js";
import { isoTime } from "../protocol/time.js";
import type { ParsedWrite } from "./collector.js";

export interface Refusals {
  counts: { dropped?: number; jump?: number };
  /** The first few, by their row in the batch. */
  first: { row: number; code: "dropped" | "jump"; message: string }[];
}

export const NO_REFUSALS: Refusals = { counts: {}, first: [] };

/** Counts refusals among a write's rejections. */
export function withRefusals(write: ParsedWrite, { counts, first }: Refusals): ParsedWrite {
  if (first.length === 0) return write;
  const { kind = "index", of } = write.positions ?? {};
  const errors = [...write.errors, ...first.map(({ row, ...error }) => ({ [kind]: of?.[row] ?? row, ...error }))];
  return { ...write, rejections: { ...write.rejections, ...counts }, errors: errors.slice(0, limits.errorsPerWrite) };
}

const [KEPT, DROPPED, JUMP] = [0, 1, 2];
/** The fields of a fix that has passed. Each links to its object's one before it in time. */
const [TIME, X, Y, BEFORE, FIELDS] = [0, 1, 2, 3, 4];
const NONE = -1;
const PASSED_BYTES = 2 * 8 * FIELDS;

function isWithin(
  maxSpeed: number,
  fromMs: number,
  fromX: number,
  fromY: number,
  toMs: number,
  x: number,
  y: number,
): boolean {
  const reachM = (maxSpeed * (toMs - fromMs)) / 1000;
  return (
    (Math.abs(x - fromX) + Math.abs(y - fromY)) * METRES_PER_UNIT <= reachM || distanceM(fromX, fromY, x, y) <= reachM
  );
}

/** Screens the batches of one fleet. It remembers the fixes that it has let pass, for use until they are stored. */
export class Screen {
  private readonly order: "time" | "arrival";
  private passed = new Float64Array(0);
  private length = 0;
  /** By id: where in `passed` its newest fix is. */
  private readonly newest = new Map<string, number>();
  private readonly jumps = new Map<string, number[]>();
  /** The time, x and y of the fix before the one at hand. */
  private readonly previous = new Float64Array(3);
  /** The time of its object's newest stored fix. */
  private storedMs = -Infinity;
  private guess = 0;

  /** `order` is that in which a batch's fixes count as stored. Arrival gives the same however a stream is cut into batches. */
  constructor(order: "time" | "arrival") {
    this.order = order;
  }

  pass(
    batch: FixBatch,
    { drop = [], maxSpeed }: FixRules,
    store: TrajectoryStore | undefined,
    staging: Staging,
  ): { batch: FixBatch; refusals: Refusals } {
    if (batch.isCopy) return { batch, refusals: NO_REFUSALS };
    const verdicts = new Uint8Array(batch.count);
    for (const where of drop) {
      const test = rowTest(compileWhere(where), batch);
      for (let row = 0; test && row < batch.count; row++) if (test(row)) verdicts[row] = DROPPED;
    }
    const jumps = maxSpeed === undefined ? [] : this.findJumps(batch, maxSpeed, store, verdicts, staging);
    const isWhole = verdicts.every((verdict) => verdict === KEPT);
    const kept = isWhole ? batch : keptRows(batch, (row) => verdicts[row] === KEPT);
    return {
      batch: jumps.length > 0 ? { ...kept, jumps } : kept,
      refusals: isWhole ? NO_REFUSALS : refusalsOf(batch, verdicts, maxSpeed),
    };
  }

  /** For a reader that stores nothing: keeps only each object's newest fix. */
  forgetOlder(): void {
    if (this.length < 4 * FIELDS * this.newest.size) return;
    const { passed } = this;
    [this.passed, this.length] = [new Float64Array(FIELDS * this.newest.size), 0];
    for (const [id, at] of this.newest)
      this.newest.set(id, this.add(passed[at + TIME], passed[at + X], passed[at + Y], NONE));
  }

  /** Gives the objects whose last jumps have changed. */
  private findJumps(
    batch: FixBatch,
    maxSpeed: number,
    store: TrajectoryStore | undefined,
    verdicts: Uint8Array,
    staging: Staging,
  ): [string, number[]][] {
    const { newest, previous, jumps } = this;
    const [first, changed] = [this.length, new Map<string, number[] | undefined>()];
    staging.spend(batch.count * PASSED_BYTES);
    staging.onUndo(() => {
      // A fix without a time is never before another, so it is passed over.
      for (let at = first; at < this.length; at += FIELDS) this.passed[at + TIME] = Number.NaN;
      for (const [id, before] of changed) before ? jumps.set(id, before) : jumps.delete(id);
    });
    const setJumps = (id: string, places: number[]): void => {
      if (!changed.has(id)) changed.set(id, jumps.get(id));
      staging.spend(0, JUMPS_HEAP_BYTES);
      jumps.set(id, places);
    };
    const chains = new Map<string, number[]>();
    const order = this.order === "time" && !isAscending(batch.time) ? timeOrder(batch.time, batch.count) : undefined;
    for (let i = 0; i < batch.count; i++) {
      const row = order ? order[i] : i;
      if (verdicts[row] !== KEPT) continue;
      const id = batch.ids[row];
      const timeMs = batch.time[row];
      const x = batch.lonE7[row];
      const y = batch.latE7[row];
      let [before, later] = [newest.get(id) ?? NONE, NONE];
      let [chain, place] = [chains.size > 0 ? chains.get(id) : undefined, 0];
      if (chain || (before !== NONE && !(this.passed[before + TIME] <= timeMs))) {
        const own = chain ?? this.chainOf(id);
        chains.set(id, own);
        [chain, place] = [own, firstWhere(own.length, (at) => this.passed[own[at] + TIME] > timeMs)];
        [before, later] = [own[place - 1] ?? NONE, own[place] ?? NONE];
      }
      // The store will count it as a duplicate.
      if (!this.findPrevious(id, timeMs, before, store)) continue;
      const isLate = later !== NONE || this.storedMs > timeMs;
      const known = jumps.size > 0 || store?.jumps.size ? (jumps.get(id) ?? store?.jumps.get(id)) : undefined;
      if (!isWithin(maxSpeed, previous[TIME], previous[X], previous[Y], timeMs, x, y)) {
        const last = isLate ? [] : [...inARow(known ?? [], previous[TIME], timeMs), timeMs, x, y];
        if (last.length < 9 || ![0, 3].every((at) => isWithin(maxSpeed, ...(last.slice(at, at + 6) as Step)))) {
          verdicts[row] = JUMP;
          const isKnown = known?.some((value, at) => at % 3 === 0 && value === timeMs);
          if (!isLate && !isKnown) setJumps(id, [...last, ...inARow(known ?? [], timeMs, Infinity)].slice(-6));
          continue;
        }
      }
      if (known?.length && !isLate) setJumps(id, []);
      const at = this.add(timeMs, x, y, before);
      chain?.splice(place, 0, at);
      if (later === NONE) newest.set(id, at);
      else this.passed[later + BEFORE] = at;
    }
    return Array.from(changed.keys(), (id) => [id, jumps.get(id) as number[]]);
  }

  /** Where in `passed` an object's fixes are, in time order. */
  private chainOf(id: string): number[] {
    const chain: number[] = [];
    for (let at = this.newest.get(id) ?? NONE; at !== NONE; at = this.passed[at + BEFORE] | 0)
      if (!Number.isNaN(this.passed[at + TIME])) chain.push(at);
    return chain.reverse();
  }

  /** Sets `storedMs`, and `previous`, to a fix that is for ever ago if there is none. Says whether the time is free. */
  private findPrevious(id: string, timeMs: number, before: number, store: TrajectoryStore | undefined): boolean {
    const { previous, passed } = this;
    for (let field = TIME; field <= Y; field++) previous[field] = before === NONE ? 0 : passed[before + field];
    if (before === NONE) previous[TIME] = -Infinity;
    const object = store?.ids.numberNear(id, this.guess);
    this.storedMs = store && object !== undefined ? store.latest.timeMs[object] : -Infinity;
    if (previous[TIME] === timeMs || !store || object === undefined) return previous[TIME] < timeMs;
    const { latest } = store;
    this.guess = object;
    if (latest.timeMs[object] < timeMs) {
      if (latest.timeMs[object] < previous[TIME]) return true;
      previous[TIME] = latest.timeMs[object];
      previous[X] = latest.lonE7[object];
      previous[Y] = latest.latE7[object];
      return true;
    }
    if (store.hasFix(id, timeMs)) return false;
    const stored = store.fixBefore(id, timeMs);
    if (stored && stored.timeMs > previous[TIME])
      previous.set([stored.timeMs, lonAt(stored.fixes, stored.row), latAt(stored.fixes, stored.row)]);
    return true;
  }

  private add(timeMs: number, x: number, y: number, before: number): number {
    const at = this.length;
    this.length += FIELDS;
    if (this.length > this.passed.length) this.passed = withRoom(this.passed, this.length);
    this.passed[at + TIME] = timeMs;
    this.passed[at + X] = x;
    this.passed[at + Y] = y;
    this.passed[at + BEFORE] = before;
    return at;
  }
}

type Step = [fromMs: number, fromX: number, fromY: number, toMs: number, x: number, y: number];

/** The known jumps that lie between two times. One that is sent again is not before itself, and so never counts twice. */
function inARow(known: number[], afterMs: number, beforeMs: number): number[] {
  return known.filter((_, at) => known[at - (at % 3)] > afterMs && known[at - (at % 3)] < beforeMs);
}

function refusalsOf({ ids, time }: FixBatch, verdicts: Uint8Array, maxSpeed: number | undefined): Refusals {
  const refusals: Refusals = { counts: {}, first: [] };
  for (let row = 0; row < verdicts.length; row++) {
    if (verdicts[row] === KEPT) continue;
    const code = verdicts[row] === JUMP ? "jump" : "dropped";
    refusals.counts[code] = (refusals.counts[code] ?? 0) + 1;
    if (refusals.first.length === limits.errorsPerWrite) continue;
    const why =
      code === "jump" ? `needs over maxSpeed (${maxSpeed} m/s) to get from the one before it` : "passes a test of drop";
    refusals.first.push({ row, code, message: `the fix of ${show(ids[row])} at ${isoTime(time[row])} ${why}` });
  }
  return refusals;
}
