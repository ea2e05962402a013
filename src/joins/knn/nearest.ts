import { metresToChord } from "../../geometry/sphere.js";
import type { Forest } from "./forest.js";

/** The best neighbours so far of one left item: a heap with the worst on top. */
export class Nearest {
  count = 0;
  // 0.5 and not 0, so that V8 stores these as doubles from the start.
  /** No item further than this squared chord can get in, and none further than `tieSquared` except by its id. */
  boundSquared = 0.5;
  tieSquared = 0.5;
  /** The same bound in millimetres. */
  boundMm = 0.5;
  readonly mm: Float64Array;
  readonly forest: Int32Array;
  readonly point: Int32Array;
  private readonly k: number;
  private readonly forests: readonly Forest[];
  private readonly rankOf: Int32Array | undefined;
  /** With `distinct`: for each owner, its place in the heap plus one. */
  private readonly placeOf: Int32Array | undefined;

  constructor(
    k: number,
    forests: readonly Forest[],
    rankOf: Int32Array | undefined,
    distinctOwners: number | undefined,
  ) {
    this.k = k;
    this.forests = forests;
    this.rankOf = rankOf;
    this.mm = new Float64Array(k);
    this.forest = new Int32Array(k);
    this.point = new Int32Array(k);
    this.placeOf = distinctOwners === undefined ? undefined : new Int32Array(distinctOwners);
  }

  /** Begins again; the heap must be empty. */
  reset(maxMm: number): void {
    this.setBound(maxMm);
    this.tieSquared = Infinity;
  }

  /** Where owners are not ranks, an erased object has the rank -1. */
  rank(owner: number): number {
    return this.rankOf ? this.rankOf[owner] : owner;
  }

  /** With `distinct`: the distance of an owner's item in the heap, or Infinity. */
  heldMm(owner: number): number {
    return this.placeOf && this.placeOf[owner] > 0 ? this.mm[this.placeOf[owner] - 1] : Infinity;
  }

  /** Whether a point would lose a tie: against its owner's item if `heldMm` has one, or else against the worst. */
  losesTie(forest: number, point: number, againstOwner: boolean): boolean {
    const place = againstOwner ? (this.placeOf as Int32Array)[this.forests[forest].owner[point]] - 1 : 0;
    return this.isWorse(this.mm[place], forest, point, place);
  }

  offer(mm: number, forest: number, point: number): void {
    if (mm > this.boundMm) return;
    const held = this.placeOf ? this.placeOf[this.forests[forest].owner[point]] - 1 : -1;
    if (held < 0 && this.count < this.k) this.siftUp(this.count++, mm, forest, point);
    else {
      const place = Math.max(0, held);
      if (this.isWorse(mm, forest, point, place)) return;
      this.vacate(place);
      this.siftDown(place, mm, forest, point);
    }
    if (this.count < this.k) return;
    this.setBound(this.mm[0]);
    this.tieSquared = this.mm[0] === 0 ? 0 : metresToChord((this.mm[0] - 0.499) / 1000) ** 2;
  }

  /** Removes the worst, which is at place 0. */
  pop(): void {
    const last = --this.count;
    this.vacate(0);
    if (last > 0) this.siftDown(0, this.mm[last], this.forest[last], this.point[last]);
  }

  private setBound(mm: number): void {
    const chord = metresToChord((mm + 0.501) / 1000);
    this.boundMm = mm;
    this.boundSquared = chord * chord * (1 + 1e-12);
  }

  private isWorse(mm: number, forest: number, point: number, place: number): boolean {
    if (mm !== this.mm[place]) return mm > this.mm[place];
    const own = this.forests[forest];
    const other = this.forests[this.forest[place]];
    const ranks = this.rank(own.owner[point]) - this.rank(other.owner[this.point[place]]);
    return ranks !== 0 ? ranks > 0 : own.startMs[point] > other.startMs[this.point[place]];
  }

  private vacate(place: number): void {
    if (this.placeOf) this.placeOf[this.forests[this.forest[place]].owner[this.point[place]]] = 0;
  }

  private put(place: number, mm: number, forest: number, point: number): void {
    this.mm[place] = mm;
    this.forest[place] = forest;
    this.point[place] = point;
    if (this.placeOf) this.placeOf[this.forests[forest].owner[point]] = place + 1;
  }

  private siftUp(from: number, mm: number, forest: number, point: number): void {
    let place = from;
    for (
      let parent = (place - 1) >> 1;
      place > 0 && this.isWorse(mm, forest, point, parent);
      parent = (place - 1) >> 1
    ) {
      this.put(place, this.mm[parent], this.forest[parent], this.point[parent]);
      place = parent;
    }
    this.put(place, mm, forest, point);
  }

  private siftDown(from: number, mm: number, forest: number, point: number): void {
    let place = from;
    for (let child = 2 * place + 1; child < this.count; child = 2 * place + 1) {
      if (
        child + 1 < this.count &&
        this.isWorse(this.mm[child + 1], this.forest[child + 1], this.point[child + 1], child)
      )
        child++;
      if (this.isWorse(mm, forest, point, child)) break;
      this.put(place, this.mm[child], this.forest[child], this.point[child]);
      place = child;
    }
    this.put(place, mm, forest, point);
  }
}
