import { splitAtAntimeridian } from "../geometry/plane.js";
import { distanceM, toMillimetres, widenBox } from "../geometry/sphere.js";
import { timeOrder, withRoom } from "../indexes/arrays.js";
import { Quadtree } from "../indexes/positions/quadtree.js";
import { LATEST_BYTES, noLatest, setLatest } from "../indexes/trajectories/latest.js";
import { compareFields, fieldOf } from "../indexes/where.js";
import type { WatchDefinition } from "../protocol/watches.js";
import type { Detector, Effects, Position, Subject } from "./detector.js";
import type { LastPositions } from "./last-positions.js";
import type { Moves } from "./moves.js";
import { NO_PAIR, OTHER, OWN, PAIR_BYTES, Pairs, type Role } from "./pairs.js";

/** The open pairs that have an object as their `id`. */
type Saved = [other: string, sinceMs: number][];

/** An object that the one at hand meets or parts from. */
interface Partner {
  id: string;
  own: number;
  other: number;
  /** Of an open pair. */
  pair: number;
}

/** A partner, and a closure in the list of steps to undo. */
const CHANGE_HEAP_BYTES = 200;
/** Numbers differ from run to run, so events go in order of id. */
const byId = (a: Partner, b: Partner): number => (a.id < b.id ? -1 : 1);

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
  readonly heapBytes = 0;
  private readonly pairs = new Pairs();
  /** By object: the last review in which it was already paired with the one that moved. */
  private pairedAt = new Float64Array(0);
  private reviews = 0;

  constructor(definition: WatchDefinition, { positions, otherPositions }: Subject) {
    this.definition = definition;
    this.near = definition.near as NonNullable<WatchDefinition["near"]>;
    this.wanted = definition.ids && new Set(definition.ids);
    this.own = new Crowd(positions);
    this.other = otherPositions ? new Crowd(otherPositions) : this.own;
  }

  get bytes(): number {
    return (
      this.pairs.bytes + this.pairedAt.byteLength + this.own.bytes + (this.other === this.own ? 0 : this.other.bytes)
    );
  }

  adopt(object: number, positions: LastPositions): void {
    this.crowdOf(positions).place(object, ...positions.of(object));
  }

  /** Its pairs stay open until one of the two moves. */
  rewind(object: number, positions: LastPositions): void {
    this.adopt(object, positions);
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
    for (const partner of this.partnersOf(this.crowdOf(positions), object).sort(byId)) {
      const lastMs = Math.max(timeMs, this.own.latest.timeMs[partner.own], this.other.latest.timeMs[partner.other]);
      this.part(partner, lastMs, reason, effects);
    }
  }

  forget(object: number, positions: LastPositions): void {
    const crowd = this.crowdOf(positions);
    for (const { pair } of this.partnersOf(crowd, object)) this.pairs.remove(pair);
    crowd.place(object, -Infinity, 0, 0);
  }

  objects(): Iterable<number> {
    return this.pairs.owners();
  }

  save(object: number): Saved | undefined {
    const { pairs } = this;
    const own = pairs.of(OWN, object);
    return own.length > 0
      ? own.map((pair) => [this.other.idOf(pairs.objectOf(OTHER, pair)), pairs.sinceMs(pair)])
      : undefined;
  }

  restore(object: number, saved: Saved = []): void {
    for (const pair of this.pairs.of(OWN, object)) this.pairs.remove(pair);
    for (const [id, sinceMs] of saved) this.pairs.add(object, this.other.positions.ids.numberOf(id) as number, sinceMs);
  }

  private crowdOf(positions: LastPositions): Crowd {
    return positions === this.own.positions ? this.own : this.other;
  }

  /** An object's open pairs, apart from those that are `kept`. */
  private partnersOf(crowd: Crowd, object: number, isKept?: (own: number, other: number) => boolean): Partner[] {
    const [{ pairs }, partners] = [this, [] as Partner[]];
    for (let role: Role = OWN; role <= OTHER; role++) {
      if (crowd !== (role === OWN ? this.own : this.other)) continue;
      for (let pair = pairs.first(role, object); pair !== NO_PAIR; pair = pairs.next(role, pair)) {
        const own = pairs.objectOf(OWN, pair);
        const other = pairs.objectOf(OTHER, pair);
        if (isKept?.(own, other)) this.pairedAt[role === OWN ? other : own] = this.reviews;
        else partners.push({ id: role === OWN ? this.other.idOf(other) : this.own.idOf(own), own, other, pair });
      }
    }
    return partners;
  }

  private readonly staysNear = (own: number, other: number): boolean =>
    this.holds(own, other, this.near.distance + this.definition.margin);

  private review(crowd: Crowd, mover: number, effects: Effects<Saved>): void {
    const timeMs = crowd.latest.timeMs[mover];
    const others = crowd === this.own ? this.other : this.own;
    this.pairedAt = withRoom(this.pairedAt, others.latest.timeMs.length);
    this.reviews++;
    for (const partner of this.partnersOf(crowd, mover, this.staysNear).sort(byId))
      this.part(partner, timeMs, this.isStale(partner.own, partner.other) ? "stale" : undefined, effects);
    for (const { own, other } of this.newPartnersOf(crowd, mover, others).sort(byId)) {
      effects.staging.spend(PAIR_BYTES);
      effects.staging.borrow(CHANGE_HEAP_BYTES);
      const pair = this.pairs.add(own, other, timeMs);
      effects.staging.onUndo(() => this.pairs.remove(pair));
      this.emit("near", own, other, timeMs, Number.NaN, undefined, effects);
    }
  }

  private newPartnersOf(crowd: Crowd, mover: number, others: Crowd): Partner[] {
    const { distance } = this.near;
    const x = crowd.latest.lonE7[mover];
    const y = crowd.latest.latE7[mover];
    const partners: Partner[] = [];
    for (const box of splitAtAntimeridian(widenBox({ west: x, south: y, east: x, north: y }, distance + 0.001))) {
      others.tree.within(box, (found) => {
        if (this.pairedAt[found] === this.reviews || (found === mover && others === crowd)) return true;
        const id = others.idOf(found);
        const isOwn = others === crowd ? crowd.idOf(mover) < id : crowd === this.own;
        const own = isOwn ? mover : found;
        const other = isOwn ? found : mover;
        if (this.holds(own, other, distance)) partners.push({ id, own, other, pair: NO_PAIR });
        return true;
      });
    }
    return partners;
  }

  private isStale(own: number, other: number): boolean {
    return Math.abs(this.own.latest.timeMs[own] - this.other.latest.timeMs[other]) > this.near.maxAge;
  }

  private holds(own: number, other: number, metres: number): boolean {
    return this.apartMm(own, other) <= toMillimetres(metres) && !this.isStale(own, other) && this.qualifies(own, other);
  }

  private apartMm(own: number, other: number): number {
    const a = this.own.latest;
    const b = this.other.latest;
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

  private part(
    { own, other, pair }: Partner,
    timeMs: number,
    reason: string | undefined,
    effects: Effects<Saved>,
  ): void {
    const sinceMs = this.pairs.sinceMs(pair);
    effects.staging.borrow(CHANGE_HEAP_BYTES);
    effects.staging.onUndo(() => this.pairs.add(own, other, sinceMs));
    this.pairs.remove(pair);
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
}
