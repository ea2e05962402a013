// Under `reorder`, fixes wait here for older ones before watches see them.
import { toE7 } from "../geometry/plane.js";
import { columnBytes, firstWhere, timeOrder } from "../indexes/arrays.js";
import type { Footprint } from "../indexes/footprint.js";
import type { Staging } from "../indexes/staging.js";
import { type FixBatch, fixAt, NO_HEADING, NO_SPEED, timeAt } from "../indexes/trajectories/columns.js";
import { FixBuilder } from "../indexes/trajectories/fix-builder.js";
import { isAscending } from "../indexes/trajectories/latest.js";
import type { StoredFix } from "../indexes/trajectories/newest.js";
import type { Fix } from "../protocol/fixes.js";
import type { Window } from "../protocol/time.js";

interface Waiting extends StoredFix {
  /** Nothing once it has left. */
  party: Party | undefined;
  timeMs: number;
  arrivedMs: number;
  /** Its place in the order of arrival. */
  turn: number;
  isCopy: boolean;
  bytes: number;
}

/** The fixes of one object that wait, in time order, and the last that watches have seen. */
export interface Party {
  id: string;
  seen: StoredFix | undefined;
  seenMs: number;
  waiting: Waiting[];
  /** How many of those the dismissal at hand has taken. */
  leaving: number;
}

/** A party as plain JSON. Part of the storage format. */
export interface SavedParty {
  seen?: Fix;
  waiting: [arrivedMs: number, turn: number, isCopy: boolean, fix: Fix][];
}

/** A fix that seems to arrive so long from now waits no more. */
const CLOCK_SET_BACK_MS = 10_000;
const [FIX_HEAP_BYTES, PARTY_HEAP_BYTES] = [120, 260];

/** A restored fix has columns of its own. */
const RESTORED_BYTES = 1000;

function storedAs({ t, lon, lat, speed, heading, props = {} }: Fix): StoredFix {
  const fixes = new FixBuilder(1);
  for (const [key, value] of Object.entries(props)) fixes.addProp(key, value);
  const hundredths = (value: number | undefined, none: number): number =>
    value === undefined ? none : Math.round(100 * value);
  fixes.push(t, toE7(lon), toE7(lat), hundredths(speed, NO_SPEED), hundredths(heading, NO_HEADING));
  return { fixes: fixes.view(), row: 0 };
}

/** The fixes of one fleet that are stored, or about to be, and that its watches have yet to see. */
export class WaitingRoom implements Footprint {
  readonly parties = new Map<string, Party>();
  /** In order of arrival, from `first` on. */
  private queue: Waiting[] = [];
  private first = 0;
  private isSorted = true;
  private turns = 0;
  private count = 0;
  private fixBytes = 0;

  get heapBytes(): number {
    return this.count * FIX_HEAP_BYTES + this.parties.size * PARTY_HEAP_BYTES;
  }

  get bytes(): number {
    return this.heapBytes + this.fixBytes;
  }

  /** A fix that watches would take for late, or for a duplicate, has no need to wait. */
  admit(
    batch: FixBatch,
    arrivedMs: number,
    newestStored: (id: string) => StoredFix | undefined,
    staging: Staging,
  ): void {
    this.sort();
    const [bytes, { length }] = [Math.ceil(columnBytes(batch) / batch.count), this.queue];
    staging.onUndo(() => Object.assign(this, { first: Math.min(this.first, length) }));
    staging.spend(batch.count * bytes, batch.count * (FIX_HEAP_BYTES + PARTY_HEAP_BYTES));
    staging.onUndo(() => {
      const fixes = new Set(this.queue.splice(length));
      for (const party of new Set(Array.from(fixes, (fix) => fix.party)))
        if (party) this.remove(party, (fix) => fixes.has(fix));
    });
    const order = isAscending(batch.time) ? undefined : timeOrder(batch.time, batch.count);
    for (let i = 0; i < batch.count; i++) {
      const row = order ? order[i] : i;
      const id = batch.ids[row];
      const timeMs = batch.time[row];
      const party = this.parties.get(id) ?? partyOf(id, newestStored(id));
      if (timeMs > party.seenMs)
        this.seat(
          { fixes: batch, row, party, timeMs, arrivedMs, turn: this.turns, isCopy: batch.isCopy === true, bytes },
          party,
        );
    }
  }

  isAnyDue(nowMs: number, waitMs: number): boolean {
    this.sort();
    while (this.first < this.queue.length && !this.queue[this.first].party) this.first++;
    const waitedMs = this.first < this.queue.length ? nowMs - this.queue[this.first].arrivedMs : Number.NaN;
    return waitedMs >= waitMs || waitedMs < -CLOCK_SET_BACK_MS;
  }

  /**
   * Hands about `most` of the fixes that are due to `onBatch`, each with its object's older ones, and gives their ids.
   * They count as seen only after that.
   */
  dismiss(nowMs: number, waitMs: number, most: number, onBatch: (batch: FixBatch) => void): string[] {
    const leaving: [Party, Waiting][] = [];
    while (leaving.length < most && this.isAnyDue(nowMs, waitMs)) {
      const due = this.queue[this.first];
      const party = due.party as Party;
      while (due.party) {
        const fix = party.waiting[party.leaving++];
        this.unseat(fix);
        leaving.push([party, fix]);
      }
    }
    for (const [party] of leaving) {
      party.waiting.splice(0, party.leaving);
      party.leaving = 0;
    }
    for (let start = 0, end = 0; start < leaving.length; start = end) {
      const [{ isCopy }, fixes, ids] = [leaving[start][1], new FixBuilder(), [] as string[]];
      for (; end < leaving.length && leaving[end][1].isCopy === isCopy; end++) {
        fixes.pushFrom(leaving[end][1].fixes, leaving[end][1].row);
        ids.push(leaving[end][0].id);
      }
      onBatch({ ...fixes.view(), ids, ...(isCopy && { isCopy }) });
    }
    for (const [party, fix] of leaving) {
      party.seen = fix;
      party.seenMs = fix.timeMs;
      if (party.waiting.length === 0) this.parties.delete(party.id);
    }
    if (2 * this.first > this.queue.length) [this.queue, this.first] = [this.queue.slice(this.first), 0];
    return leaving.map(([{ id }]) => id);
  }

  /** Takes out an object's fixes of a window. `before` is its last stored fix before that. */
  cut(id: string, { fromMs, toMsExclusive }: Window, before: StoredFix | undefined): void {
    const party = this.parties.get(id);
    if (!party) return;
    if (party.seenMs >= fromMs && party.seenMs < toMsExclusive)
      Object.assign(party, { ...partyOf(id, before), waiting: party.waiting });
    this.remove(party, ({ timeMs }) => timeMs >= fromMs && timeMs < toMsExclusive);
  }

  save(id: string): SavedParty | undefined {
    const party = this.parties.get(id);
    const plain = ({ fixes, row }: StoredFix): Fix => fixAt(fixes, row, id);
    return (
      party && {
        seen: party.seen && plain(party.seen),
        waiting: party.waiting.map((fix) => [fix.arrivedMs, fix.turn, fix.isCopy, plain(fix)]),
      }
    );
  }

  restore(id: string, { seen, waiting }: SavedParty): void {
    const party = partyOf(id, seen && storedAs(seen));
    for (const [arrivedMs, turn, isCopy, fix] of waiting)
      this.seat({ ...storedAs(fix), party, timeMs: fix.t, arrivedMs, turn, isCopy, bytes: RESTORED_BYTES }, party);
    this.isSorted = false;
  }

  /** Parties are restored in any order. */
  private sort(): void {
    if (!this.isSorted) this.queue.sort((a, b) => a.turn - b.turn);
    this.isSorted = true;
  }

  private seat(fix: Waiting, party: Party): void {
    const { waiting } = party;
    const at = firstWhere(waiting.length, (i) => waiting[i].timeMs > fix.timeMs);
    if (at > 0 && waiting[at - 1].timeMs === fix.timeMs) return;
    if (waiting.length === 0) this.parties.set(party.id, party);
    if (at === waiting.length) waiting.push(fix);
    else waiting.splice(at, 0, fix);
    this.queue.push(fix);
    this.turns = Math.max(this.turns, fix.turn + 1);
    this.count++;
    this.fixBytes += fix.bytes;
  }

  private unseat(fix: Waiting): void {
    fix.party = undefined;
    this.count--;
    this.fixBytes -= fix.bytes;
  }

  private remove(party: Party, isGone: (fix: Waiting) => boolean): void {
    for (const fix of party.waiting) if (isGone(fix)) this.unseat(fix);
    party.waiting = party.waiting.filter((fix) => fix.party);
    if (party.waiting.length === 0) this.parties.delete(party.id);
  }
}

function partyOf(id: string, seen: StoredFix | undefined): Party {
  return { id, seen, seenMs: seen ? timeAt(seen.fixes, seen.row) : -Infinity, waiting: [], leaving: 0 };
}
