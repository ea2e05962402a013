import { shared } from "./arrays.js";

/** The ids of one moment in order. An id's place in that order is its rank. Immutable. */
export interface Roster {
  ids: readonly string[];
  /** The number of the id at each rank. */
  numbers: Uint32Array;
}

const ENTRY_BYTES = 80;

/** Gives ids dense numbers, so that indexes hold no strings. */
export class Dictionary {
  private readonly numbers = new Map<string, number>();
  private readonly ids: (string | undefined)[] = [];
  private readonly free: number[] = [];
  private textBytes = 0;
  private roster: Roster = { ids: [], numbers: shared(Uint32Array, 0) };
  /** The numbers given out or taken back since `roster` was made. */
  private readonly changed = new Set<number>();

  /** `ids` is what `list` gave. The numbers in `withheld` are not given out until they are recycled. */
  constructor(ids: readonly (string | null)[] = [], withheld: ReadonlySet<number> = new Set()) {
    this.ids.length = ids.length;
    ids.forEach((id, number) => {
      if (id !== null) this.assign(id, number);
      else if (!withheld.has(number)) this.free.push(number);
    });
  }

  get size(): number {
    return this.numbers.size;
  }

  /** One more than the highest number ever given out. */
  get span(): number {
    return this.ids.length;
  }

  get bytes(): number {
    return this.size * ENTRY_BYTES + this.textBytes;
  }

  numberOf(id: string): number | undefined {
    return this.numbers.get(id);
  }

  idOf(number: number): string | undefined {
    return this.ids[number];
  }

  add(id: string): number {
    // A slice of a larger string would keep all of that string alive.
    return this.assign(id.length < 13 ? id : structuredClone(id), this.free.pop() ?? this.ids.length);
  }

  /** Forgets an id. Its number stays out of use until `recycle`. */
  remove(number: number): void {
    const id = this.ids[number] as string;
    this.numbers.delete(id);
    this.ids[number] = undefined;
    this.textBytes -= id.length;
    this.changed.add(number);
  }

  recycle(number: number): void {
    this.free.push(number);
  }

  list(): (string | null)[] {
    return Array.from(this.ids, (id) => id ?? null);
  }

  /** Sorts only what has changed, and merges that into the last roster. */
  sorted(): Roster {
    if (this.changed.size === 0) return this.roster;
    const added = [...this.changed].flatMap((number) => this.ids[number] ?? []).sort();
    const ids: string[] = [];
    const numbers = shared(Uint32Array, this.size);
    let next = 0;
    const takeAdded = (): void => {
      numbers[ids.length] = this.numbers.get(added[next]) as number;
      ids.push(added[next++]);
    };
    this.roster.ids.forEach((id, rank) => {
      if (this.changed.has(this.roster.numbers[rank])) return;
      while (next < added.length && added[next] < id) takeAdded();
      numbers[ids.length] = this.roster.numbers[rank];
      ids.push(id);
    });
    while (next < added.length) takeAdded();
    this.changed.clear();
    this.roster = { ids, numbers };
    return this.roster;
  }

  private assign(id: string, number: number): number {
    this.numbers.set(id, number);
    this.ids[number] = id;
    this.textBytes += id.length;
    this.changed.add(number);
    return number;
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
