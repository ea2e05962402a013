import { shared, withRoom } from "./arrays.js";
import { ownCopy } from "./heap.js";

/** The ids of one moment in order. An id's place in that order is its rank. Immutable. */
export interface Roster {
  ids: readonly string[];
  /** The number of the id at each rank. */
  numbers: Uint32Array;
}

const NO_NUMBERS = shared(Uint32Array, 0);
/** A place in a hash table that may have just doubled, in the list of ids and in a roster, and a string's header. */
const ENTRY_BYTES = 108;

/** What an id takes of the heap in a dictionary. */
export function entryBytes(id: string): number {
  return ENTRY_BYTES + (/[^\0-\xff]/.test(id) ? 2 : 1) * id.length;
}

/** Gives ids dense numbers, so that indexes hold no strings. */
export class Dictionary {
  heapBytes = 0;
  private readonly numbers = new Map<string, number>();
  private readonly ids: (string | undefined)[] = [];
  private readonly free: number[] = [];
  private roster: Roster = { ids: [], numbers: NO_NUMBERS };
  /** 1 for each number that has been given out or taken back since `roster` was made; absent if there is none. */
  private changed: Uint8Array | undefined;
  private removed = 0;

  /** `ids` is what `list` gave. The numbers in `withheld` are not given out until they are recycled. */
  constructor(ids: Iterable<string | null> = [], withheld?: ReadonlySet<number>) {
    for (const id of ids) {
      const number = this.ids.push(undefined) - 1;
      if (id !== null) this.assign(id, number);
      else if (!withheld?.has(number)) this.free.push(number);
    }
  }

  get size(): number {
    return this.numbers.size;
  }

  /** One more than the highest number ever given out. */
  get span(): number {
    return this.ids.length;
  }

  numberOf(id: string): number | undefined {
    return this.numbers.get(id);
  }

  idOf(number: number): string | undefined {
    return this.ids[number];
  }

  /** The number of an id, tried first at and after `guess`. History comes an object at a time, and polled feeds in one order. */
  numberNear(id: string, guess: number): number | undefined {
    if (this.ids[guess + 1] === id) return guess + 1;
    return this.ids[guess] === id ? guess : this.numbers.get(id);
  }

  /** Takes a number that has no id yet. It is for `add`, or else `recycle`. */
  reserve(): number {
    return this.free.pop() ?? this.ids.push(undefined) - 1;
  }

  add(id: string, number: number = this.reserve()): number {
    return this.assign(ownCopy(id), number);
  }

  /** Forgets an id. Its number stays out of use until `recycle`. */
  remove(number: number): void {
    const id = this.ids[number] as string;
    this.numbers.delete(id);
    this.ids[number] = undefined;
    this.heapBytes -= entryBytes(id);
    this.noteChange(number);
  }

  recycle(number: number): void {
    this.free.push(number);
  }

  /** The ids by number, with a gap for each number that has none. */
  list(): readonly (string | undefined)[] {
    return this.ids;
  }

  /** Sorts only what has changed, and merges that into the last roster. */
  sorted(): Roster {
    const { changed, roster } = this;
    if (!changed) return roster;
    const added: string[] = [];
    for (let number = changed.indexOf(1); number >= 0; number = changed.indexOf(1, number + 1)) {
      const id = this.ids[number];
      if (id !== undefined) added.push(id);
    }
    added.sort();
    const ids: string[] = [];
    const numbers = shared(Uint32Array, this.size);
    let next = 0;
    const takeAdded = (): void => {
      numbers[ids.length] = this.numbers.get(added[next]) as number;
      ids.push(added[next++]);
    };
    roster.ids.forEach((id, rank) => {
      if (changed[roster.numbers[rank]] === 1) return;
      while (next < added.length && added[next] < id) takeAdded();
      numbers[ids.length] = roster.numbers[rank];
      ids.push(id);
    });
    while (next < added.length) takeAdded();
    this.changed = undefined;
    this.removed = 0;
    this.roster = { ids, numbers };
    return this.roster;
  }

  private assign(id: string, number: number): number {
    this.numbers.set(id, number);
    this.ids[number] = id;
    this.heapBytes += entryBytes(id);
    this.noteChange(number);
    return number;
  }

  private noteChange(number: number): void {
    this.changed = withRoom(this.changed ?? new Uint8Array(this.span), number + 1);
    this.changed[number] = 1;
    // Under a churn of ids and no queries, the last roster would keep the old ones alive.
    if (this.roster.ids.length > 0 && this.ids[number] === undefined && ++this.removed > this.size / 8)
      this.dropRoster();
  }

  private dropRoster(): void {
    this.roster = { ids: [], numbers: NO_NUMBERS };
    this.changed = new Uint8Array(this.span).fill(1);
    this.removed = 0;
  }
}

/** The rank of an id among sorted ids, or -1. */
export function rankOf(ids: readonly string[], id: string): number {
  let low = 0;
  let high = ids.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (ids[middle] < id) low = middle + 1;
    else high = middle;
  }
  return ids[low] === id ? low : -1;
}

/** The part of a roster that is wanted. Unknown ids are passed over. */
export function narrowRoster(roster: Roster, wanted: readonly string[] | undefined): Roster {
  if (!wanted) return roster;
  const ranks = [...new Set(wanted.map((id) => rankOf(roster.ids, id)))].filter((rank) => rank >= 0);
  ranks.sort((a, b) => a - b);
  const numbers = shared(Uint32Array, ranks.length);
  numbers.set(ranks.map((rank) => roster.numbers[rank]));
  return { ids: ranks.map((rank) => roster.ids[rank]), numbers };
}
