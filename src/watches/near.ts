import { splitAtAntimeridian } from "../geometry/plane.js";
import { distanceM, toMillimetres, widenBox } from "../geometry/sphere.js";
import { timeOrder } from "../indexes/arrays.js";
import { Quadtree } from "../indexes/positions/quadtree.js";
import { LATEST_BYTES, noLatest, setLatest } from "../indexes/trajectories/latest.js";
import { compareFields, fieldOf } from "../indexes/where.js";
import type { WatchDefinition } from "../protocol/watches.js";
import type { Detector, Effects, Position, Subject } from "./detector.js";
import type { LastPositions } from "./last-positions.js";
import type { Moves } from "./moves.js";

/** The open pairs that have an object as their `id`. */
type Saved = [other: string, sinceMs: number][];

/** A pair in two hash tables, and at times the tables themselves. */
const PAIR_HEAP_BYTES = 400;

/** One fleet's objects as of the instant at hand. The runner's own positions are already past the whole write. */
class Crowd {
  readonly positions: LastPositions;
  readonly tree = new Quadtree();
  readonly latest = noLatest();

  constructor(positions: LastPositions) {
    this.positions = positions;
  }

  get bytes(): number {
    return this.tree.bytes + (this.latest.timeMs.length * LATEST_BYTES) / 3;
  }

  idOf(object: number): string {
    return this.positions.ids.idOf(object) as string;
  }

  place(object: number, timeMs: number, x: number, y: number): void {
    setLatest(this.latest, object, timeMs, x, y);
    if (timeMs === -Infinity) this.tree.remove(object);
    else this.tree.set(object, x, y);
  }
}

/** Tells when objects meet and part. A pair is `own`, of the watch's fleet, and `other`; within one fleet `own` has the lesser id. */
export class NearDetector implements Detector<Saved> {
  private readonly definition: WatchDefinition;
  private readonly near: NonNullable<WatchDefinition["near"]>;
  private readonly wanted: Set<string> | undefined;
  private readonly own: Crowd;
  private readonly other: Crowd;
  /** When each pair met, by own and then by other; and the same pairs by other. */
  private readonly pairs = new Map<number, Map<number, number>>();
  private readonly pairsOfOther = new Map<number, Set<number>>();
  private pairCount = 0;

  constructor(definition: WatchDefinition, { positions, otherPositions }: Subject) {
    this.definition = definition;
    this.near = definition.near as NonNullable<WatchDefinition["near"]>;
    this.wanted = definition.ids && new Set(definition.ids);
    this.own = new Crowd(positions);
    this.other = otherPositions ? new Crowd(otherPositions) : this.own;
  }

  get heapBytes(): number {
    return this.pairCount * PAIR_HEAP_BYTES;
  }

  get bytes(): number {
    return this.heapBytes + this.own.bytes + (this.other === this.own ? 0 : this.other.bytes);
  }

  adopt(object: number, positions: LastPositions): void {
    this.crowdOf(positions).place(object, ...positions.of(object));
  }

  observe(moves: Moves, effects: Effects<Saved>, positions: LastPositions): void {
    const [crowd, { batch, count, object, row }] = [this.crowdOf(positions), moves];
    const times = Float64Array.from(row.subarray(0, count), (at) => batch.time[at]);
    effects.staging.onUndo(() => {
      for (let move = count - 1; move >= 0; move--)
        crowd.place(object[move], moves.fromMs[move], moves.fromLonE7[move], moves.fromLatE7[move]);
    });
    const order = timeOrder(times, count);
    for (let start = 0, end = 0; start < count; start = end) {
      // The fixes of one instant all move first.
      for (; end < count && times[order[end]] === times[order[start]]; end++) {
        const move = order[end];
        crowd.place(object[move], times[move], batch.lonE7[row[move]], batch.latE7[row[move]]);
      }
      for (let i = start; i < end; i++) this.review(crowd, object[order[i]], effects);
    }
  }

  expire(object: number, [timeMs]: Position, effects: Effects<Saved>, reason: string, positions: LastPositions): void {
    for (const [own, other] of this.sorted(this.pairsOf(this.crowdOf(positions), object)))
      this.part(
        own,
        other,
        Math.max(timeMs, this.own.latest.timeMs[own], this.other.latest.timeMs[other]),
        reason,
        effects,
      );
  }

  forget(object: number, positions: LastPositions): void {
    const crowd = this.crowdOf(positions);
    for (const [own, other] of this.pairsOf(crowd, object)) this.unpair(own, other);
    crowd.place(object, -Infinity, 0, 0);
  }

  objects(): Iterable<number> {
    return this.pairs.keys();
  }

  save(object: number): Saved | undefined {
    const pairs = this.pairs.get(object);
    return pairs && Array.from(pairs, ([other, sinceMs]) => [this.other.idOf(other), sinceMs]);
  }

  restore(object: number, saved: Saved = []): void {
    for (const other of [...(this.pairs.get(object)?.keys() ?? [])]) this.unpair(object, other);
    for (const [id, sinceMs] of saved) this.pair(object, this.other.positions.ids.numberOf(id) as number, sinceMs);
  }

  private crowdOf(positions: LastPositions): Crowd {
    return positions === this.own.positions ? this.own : this.other;
  }

  private pairsOf(crowd: Crowd, object: number): [own: number, other: number][] {
    const pairs: [number, number][] = [];
    if (crowd === this.own) for (const other of this.pairs.get(object)?.keys() ?? []) pairs.push([object, other]);
    if (crowd === this.other) for (const own of this.pairsOfOther.get(object) ?? []) pairs.push([own, object]);
    return pairs;
  }

  /** Numbers differ from run to run, so events go in order of id. */
  private sorted(pairs: [number, number][]): [number, number][] {
    const { own, other } = this;
    return pairs.sort(([a, b], [c, d]) =>
      (a === c ? other.idOf(b) < other.idOf(d) : own.idOf(a) < own.idOf(c)) ? -1 : 1,
    );
  }

  private review(crowd: Crowd, mover: number, effects: Effects<Saved>): void {
    const { distance, maxAge } = this.near;
    const [timeMs, x, y] = [crowd.latest.timeMs[mover], crowd.latest.lonE7[mover], crowd.latest.latE7[mover]];
    const isStale = (own: number, other: number): boolean =>
      Math.abs(this.own.latest.timeMs[own] - this.other.latest.timeMs[other]) > maxAge;
    const holds = (own: number, other: number, metres: number): boolean =>
      !isStale(own, other) && this.apartMm(own, other) <= toMillimetres(metres) && this.qualifies(own, other);

    const parting = this.pairsOf(crowd, mover).filter(
      ([own, other]) => !holds(own, other, distance + this.definition.margin),
    );
    for (const [own, other] of this.sorted(parting))
      this.part(own, other, timeMs, isStale(own, other) ? "stale" : undefined, effects);

    const meeting: [number, number][] = [];
    for (const box of splitAtAntimeridian(widenBox({ west: x, south: y, east: x, north: y }, distance + 0.001))) {
      (crowd === this.own ? this.other : this.own).tree.around(box, (found, foundX, foundY) => {
        if (foundX < box.west || foundX > box.east || foundY < box.south || foundY > box.north) return true;
        const isOwn = this.own === this.other ? crowd.idOf(mover) < crowd.idOf(found) : crowd === this.own;
        const [own, other] = isOwn ? [mover, found] : [found, mover];
        if (
          (found !== mover || this.own !== this.other) &&
          !this.pairs.get(own)?.has(other) &&
          holds(own, other, distance)
        )
          meeting.push([own, other]);
        return true;
      });
    }
    for (const [own, other] of this.sorted(meeting)) {
      effects.staging.spend(0, PAIR_HEAP_BYTES);
      effects.staging.onUndo(() => this.unpair(own, other));
      this.pair(own, other, timeMs);
      this.emit("near", own, other, timeMs, Number.NaN, undefined, effects);
    }
  }

  private apartMm(own: number, other: number): number {
    const [a, b] = [this.own.latest, this.other.latest];
    return toMillimetres(distanceM(a.lonE7[own], a.latE7[own], b.lonE7[other], b.latE7[other]));
  }

  private qualifies(own: number, other: number): boolean {
    const {
      wanted,
      definition: { on },
    } = this;
    const isOneFleet = this.own === this.other;
    if (wanted && !wanted.has(this.own.idOf(own)) && !(isOneFleet && wanted.has(this.own.idOf(other)))) return false;
    if (!on) return true;
    const [a, b] = (
      [
        [this.own, own],
        [this.other, other],
      ] as const
    ).map(([crowd, object]) => {
      const fix = crowd.positions.fixAt(object, crowd.latest.timeMs[object]);
      return (field: string) => fix && fieldOf(fix, crowd.idOf(object), field);
    });
    const holds = (left: typeof a, right: typeof a): boolean =>
      on.every((one) => compareFields(one, left(one.left), right(one.right)));
    return holds(a, b) || (isOneFleet && holds(b, a));
  }

  private part(own: number, other: number, timeMs: number, reason: string | undefined, effects: Effects<Saved>): void {
    const sinceMs = this.pairs.get(own)?.get(other) as number;
    effects.staging.borrow(PAIR_HEAP_BYTES);
    effects.staging.onUndo(() => this.pair(own, other, sinceMs));
    this.unpair(own, other);
    this.emit("apart", own, other, timeMs, sinceMs, reason, effects);
  }

  private emit(
    type: "near" | "apart",
    own: number,
    other: number,
    timeMs: number,
    sinceMs: number,
    reason: string | undefined,
    effects: Effects<Saved>,
  ): void {
    const { latest } = this.own;
    const details = JSON.stringify({
      other: this.other.idOf(other),
      distance: this.apartMm(own, other) / 1000,
      reason,
    });
    effects.emit(
      own,
      { type, feature: "", timeMs, x: latest.lonE7[own], y: latest.latE7[own], sinceMs, details },
      latest.timeMs[own],
    );
  }

  private pair(own: number, other: number, sinceMs: number): void {
    this.pairs.set(own, (this.pairs.get(own) ?? new Map()).set(other, sinceMs));
    this.pairsOfOther.set(other, (this.pairsOfOther.get(other) ?? new Set()).add(own));
    this.pairCount++;
  }

  private unpair(own: number, other: number): void {
    const [others, owns] = [this.pairs.get(own), this.pairsOfOther.get(other)];
    if (others?.delete(other) && others.size === 0) this.pairs.delete(own);
    if (owns?.delete(own) && owns.size === 0) this.pairsOfOther.delete(other);
    this.pairCount--;
  }
}
