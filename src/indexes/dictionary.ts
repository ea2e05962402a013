import type { NameList } from "../protocol/name-list.js";
import { shared, withRoom } from "./arrays.js";
import { ownCopy } from "./heap.js";
import { atOnce, inSteps } from "./steps.js";

/** The ids of one moment in order. An id's place in that order is its rank. Immutable. */
export interface Roster {
  ids: readonly string[];
  /** The number of the id at each rank. */
  numbers: Uint32Array;
}

const NO_NUMBERS = shared(Uint32Array, 0);
/** A place in a hash table that may have just doubled, in the list of ids and in a roster, and a string's header. */
const ENTRY_BYTES = 108;
const IDS_PER_STEP = 1 << 14;
/** The marks of a number that has been given out or taken back since the roster was made. */
const [CHANGED, BEING_SORTED] = [1, 2];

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
  /** By number. Absent while the roster is up to date. */
  private marks: Uint8Array | undefined;
  private sorting: Promise<void> | undefined;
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

  sorted(): Roster {
    if (this.marks) atOnce(this.updateRoster());
    return this.roster;
  }

  /** The ids that are on a list. */
  async matching({ exact, prefixes }: NameList): Promise<string[]> {
    if (prefixes.length > 0) await this.sortInSteps();
    const found = new Set([...exact].filter((id) => this.numbers.has(id)));
    for (const prefix of prefixes) {
      const { ids } = this.sorted();
      for (let rank = firstFrom(ids, prefix); ids[rank]?.startsWith(prefix); rank++) found.add(ids[rank]);
    }
    return [...found];
  }

  /** Does the work of `sorted` ahead of it, a little at a time. Nothing for a dictionary that is sorted in one step. */
  sortInSteps(): Promise<void> | undefined {
    if (!this.marks || this.span <= IDS_PER_STEP) return undefined;
    this.sorting ??= inSteps(this.updateRoster()).finally(() => {
      this.sorting = undefined;
    });
    return this.sorting;
  }

  /** Sorts only what has changed, and merges that into the roster. What changes between two steps stays marked. */
  private *updateRoster(): Generator<void> {
    const { roster } = this;
    const runs: Roster[] = [];
    for (let first = 0; first < this.span; first += IDS_PER_STEP) {
      if (this.roster !== roster) return;
      const run = this.takeChanged(first, first + IDS_PER_STEP);
      if (run.ids.length === 0) continue;
      runs.push(run);
      yield;
    }
    while (runs.length > 1) runs.push(yield* merged(runs.shift() as Roster, runs.shift() as Roster));
    const updated = yield* merged(roster, runs[0] ?? { ids: [], numbers: NO_NUMBERS }, this.marks);
    const { marks } = this;
    if (!marks || this.roster !== roster) return;
    this.roster = updated;
    this.removed = 0;
    if (!marks.includes(CHANGED)) this.marks = undefined;
    else for (let at = 0; at < marks.length; at++) marks[at] &= CHANGED;
  }

  private takeChanged(first: number, end: number): Roster {
    const marks = (this.marks as Uint8Array).subarray(first, end);
    const ids: string[] = [];
    for (let at = 0; at < marks.length; at++) {
      if (marks[at] === 0) continue;
      marks[at] = BEING_SORTED;
      const id = this.ids[first + at];
      if (id !== undefined) ids.push(id);
    }
    return { ids: ids.sort(), numbers: Uint32Array.from(ids.map((id) => this.numbers.get(id) as number)) };
  }

  private assign(id: string, number: number): number {
    this.numbers.set(id, number);
    this.ids[number] = id;
    this.heapBytes += entryBytes(id);
    this.noteChange(number);
    return number;
  }

  private noteChange(number: number): void {
    this.marks = withRoom(this.marks ?? new Uint8Array(this.span), number + 1);
    this.marks[number] = CHANGED;
    // Under a churn of ids and no queries, the last roster would keep the old ones alive.
    if (this.roster.ids.length > 0 && this.ids[number] === undefined && ++this.removed > this.size / 8)
      this.dropRoster();
  }

  private dropRoster(): void {
    this.roster = { ids: [], numbers: NO_NUMBERS };
    this.marks = new Uint8Array(this.span).fill(CHANGED);
    this.removed = 0;
  }
}

/** Two rosters as one, without the entries of the first whose numbers are marked. */
function* merged(a: Roster, b: Roster, marks?: Uint8Array): Generator<void, Roster> {
  const ids: string[] = [];
  const most = a.ids.length + b.ids.length;
  const numbers = marks ? shared(Uint32Array, most) : new Uint32Array(most);
  for (let i = 0, j = 0; i + j < most; ) {
    if (j < b.ids.length && (i === a.ids.length || b.ids[j] < a.ids[i]))
      numbers[ids.push(b.ids[j]) - 1] = b.numbers[j++];
    else if (marks?.[a.numbers[i]]) i++;
    else numbers[ids.push(a.ids[i]) - 1] = a.numbers[i++];
    if ((i + j) % (4 * IDS_PER_STEP) === 0) yield;
  }
  return { ids, numbers: numbers.subarray(0, ids.length) };
}

/** The first rank whose id is not before the given one. */
export function firstFrom(ids: readonly string[], id: string): number {
  let low = 0;
  let high = ids.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (ids[middle] < id) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The rank of an id among sorted ids, or -1. */
export function rankOf(ids: readonly string[], id: string): number {
  const rank = firstFrom(ids, id);
  return ids[rank] === id ? rank : -1;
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
