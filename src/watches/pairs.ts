import { withRoom } from "../indexes/arrays.js";

export const [OWN, OTHER] = [0, 1];
export type Role = typeof OWN | typeof OTHER;

/** The words of a pair: for each role its object, and its neighbours in that object's list. */
const [OBJECT, NEXT, PREVIOUS, PAIR_WORDS] = [0, 2, 4, 6];
export const NO_PAIR = -1;
/** In columns that may have just doubled. */
export const PAIR_BYTES = 2 * (4 * PAIR_WORDS + 8);

/** The open pairs of a `near` watch, off the heap. Each is in a list of both its objects, and goes by a number. */
export class Pairs {
  private words = new Int32Array(0);
  private since = new Float64Array(0);
  /** Two words by object: the first pair that has it in each role. */
  private firsts = new Int32Array(0);
  private span = 0;
  private free = NO_PAIR;

  get bytes(): number {
    return this.words.byteLength + this.since.byteLength + this.firsts.byteLength;
  }

  first(role: Role, object: number): number {
    return this.firsts[2 * object + role] ?? NO_PAIR;
  }

  next(role: Role, pair: number): number {
    return this.words[pair * PAIR_WORDS + NEXT + role];
  }

  objectOf(role: Role, pair: number): number {
    return this.words[pair * PAIR_WORDS + OBJECT + role];
  }

  sinceMs(pair: number): number {
    return this.since[pair];
  }

  /** The pairs that have an object in a role. */
  of(role: Role, object: number): number[] {
    const pairs: number[] = [];
    for (let pair = this.first(role, object); pair !== NO_PAIR; pair = this.next(role, pair)) pairs.push(pair);
    return pairs;
  }

  /** The objects that are the own one of some pair. */
  *owners(): Generator<number> {
    for (let object = 0; 2 * object < this.firsts.length; object++)
      if (this.first(OWN, object) !== NO_PAIR) yield object;
  }

  /** The pair that was removed last has its number given out first, so undoing changes in reverse keeps all numbers. */
  add(own: number, other: number, sinceMs: number): number {
    const pair = this.free === NO_PAIR ? this.span++ : this.free;
    if (pair === this.free) this.free = this.next(OWN, pair);
    this.words = withRoom(this.words, (pair + 1) * PAIR_WORDS);
    this.since = withRoom(this.since, pair + 1);
    this.firsts = withRoom(this.firsts, 2 * Math.max(own, other) + 2, NO_PAIR);
    this.since[pair] = sinceMs;
    this.link(OWN, pair, own);
    this.link(OTHER, pair, other);
    return pair;
  }

  remove(pair: number): void {
    this.unlink(OWN, pair);
    this.unlink(OTHER, pair);
    this.words[pair * PAIR_WORDS + NEXT + OWN] = this.free;
    this.free = pair;
  }

  private link(role: Role, pair: number, object: number): void {
    const { words } = this;
    const next = this.first(role, object);
    words[pair * PAIR_WORDS + OBJECT + role] = object;
    words[pair * PAIR_WORDS + NEXT + role] = next;
    words[pair * PAIR_WORDS + PREVIOUS + role] = NO_PAIR;
    if (next !== NO_PAIR) words[next * PAIR_WORDS + PREVIOUS + role] = pair;
    this.firsts[2 * object + role] = pair;
  }

  private unlink(role: Role, pair: number): void {
    const { words } = this;
    const next = this.next(role, pair);
    const previous = words[pair * PAIR_WORDS + PREVIOUS + role];
    if (next !== NO_PAIR) words[next * PAIR_WORDS + PREVIOUS + role] = previous;
    if (previous !== NO_PAIR) words[previous * PAIR_WORDS + NEXT + role] = next;
    else this.firsts[2 * this.objectOf(role, pair) + role] = next;
  }
}
