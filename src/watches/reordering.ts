import type { Tally } from "../indexes/footprint.js";
import type { Staging } from "../indexes/staging.js";
import { type FixBatch, latAt, lonAt, timeAt } from "../indexes/trajectories/columns.js";
import type { StoredFix } from "../indexes/trajectories/newest.js";
import type { Window } from "../protocol/time.js";
import type { Position, Surroundings } from "./detector.js";
import type { Output } from "./effects.js";
import { type Party, type SavedParty, WaitingRoom } from "./waiting-room.js";

export function positionOf({ fixes, row }: StoredFix): Position {
  return [timeAt(fixes, row), lonAt(fixes, row), latAt(fixes, row)];
}

/** The waiting rooms of all fleets. While an object's fixes wait, the store is ahead of what watches know of it. */
export class Reordering {
  private readonly surroundings: Surroundings;
  private readonly tally: Tally;
  private readonly rooms = new Map<string, WaitingRoom>();

  constructor(surroundings: Surroundings, tally: Tally) {
    this.surroundings = surroundings;
    this.tally = tally;
  }

  /** The newest stored fix of an object that watches are to have seen. */
  seenFix(fleet: string, id: string): StoredFix | undefined {
    const party = this.rooms.get(fleet)?.parties.get(id);
    return party ? party.seen : this.surroundings.newestStored(fleet, id);
  }

  seenPosition(fleet: string, id: string): Position | undefined {
    const party = this.rooms.get(fleet)?.parties.get(id);
    return party ? party.seen && positionOf(party.seen) : this.surroundings.newestFix(fleet, id);
  }

  /** Whether a fix of an object waits, other than a copy made by `setProps`. */
  hasSignOfLife(fleet: string, id: string): boolean {
    return (
      this.rooms
        .get(fleet)
        ?.parties.get(id)
        ?.waiting.some(({ isCopy }) => !isCopy) === true
    );
  }

  /** Says whether the batch has to wait. After `reorder` is taken away it must, until those before it have gone. */
  admit(fleet: string, batch: FixBatch, nowMs: number, output: Output, staging: Staging): boolean {
    if (this.surroundings.reorderMs(fleet) === 0 && !this.rooms.get(fleet)?.parties.size) return false;
    const room = this.roomOf(fleet);
    staging.onUndo(() => this.note(fleet, room, [], output));
    room.admit(batch, nowMs, (id) => this.surroundings.newestStored(fleet, id), staging);
    this.note(fleet, room, batch.ids, output);
    return true;
  }

  isAnyDue(nowMs: number): boolean {
    for (const [fleet, room] of this.rooms) if (room.isAnyDue(nowMs, this.surroundings.reorderMs(fleet))) return true;
    return false;
  }

  /** About `most` fixes of each fleet, in order of its name. It cannot be undone. */
  dismiss(nowMs: number, most: number, output: Output, onBatch: (fleet: string, batch: FixBatch) => void): void {
    for (const [fleet, room] of [...this.rooms].sort(([a], [b]) => (a < b ? -1 : 1))) {
      const ids = room.dismiss(nowMs, this.surroundings.reorderMs(fleet), most, (batch) => onBatch(fleet, batch));
      this.note(fleet, room, ids, output);
    }
  }

  /** Takes out the fixes of a window: of one object, or of all. */
  cut(fleet: string, id: string | undefined, window: Window, before: StoredFix | undefined, output: Output): void {
    const room = this.rooms.get(fleet);
    if (!room) return;
    const isMet = ({ seen, seenMs, waiting }: Party): boolean =>
      (seen ? seenMs : waiting[0].timeMs) < window.toMsExclusive;
    const ids = id === undefined ? [...room.parties.values()].filter(isMet).map((party) => party.id) : [id];
    for (const own of ids) room.cut(own, window, before);
    this.note(fleet, room, ids, output);
  }

  *saveAll(): Generator<[fleet: string, id: string, party: SavedParty]> {
    for (const [fleet, room] of this.rooms)
      for (const id of room.parties.keys()) yield [fleet, id, room.save(id) as SavedParty];
  }

  save(fleet: string, id: string): SavedParty | undefined {
    return this.rooms.get(fleet)?.save(id);
  }

  /** It comes before any watch is restored. */
  restore(fleet: string, id: string, party: SavedParty): void {
    this.roomOf(fleet).restore(id, party);
    this.tally.count(this.roomOf(fleet));
  }

  close(): void {
    for (const room of this.rooms.values()) this.tally.drop(room);
  }

  private roomOf(fleet: string): WaitingRoom {
    if (!this.rooms.has(fleet)) this.rooms.set(fleet, new WaitingRoom());
    return this.rooms.get(fleet) as WaitingRoom;
  }

  private note(fleet: string, room: WaitingRoom, ids: readonly string[], output: Output): void {
    if (output.noteWaiting) for (const id of ids) output.noteWaiting(fleet, id);
    this.tally.count(room);
    if (room.parties.size > 0) return;
    this.tally.drop(room);
    if (this.rooms.get(fleet) === room) this.rooms.delete(fleet);
  }
}
