import { type Footprint, NOTHING } from "../indexes/footprint.js";
import type { Staging } from "../indexes/staging.js";
import { invariant, show, WakelineError } from "../protocol/errors.js";
import type { NameList } from "../protocol/name-list.js";
import type { EventPage, WatchEvent } from "../protocol/watches.js";
import {
  CHUNK_EVENTS,
  type ChunkHeader,
  type ChunkReader,
  footprintOf,
  mayHave,
  OpenChunk,
  readerOf,
  readerWith,
  type SealedChunk,
} from "./event-chunks.js";
import { eventOf, type NewEvent } from "./events.js";

/**
 * The events from `first` on happened in one run of the server. Cursors carry its id, so one from
 * another database, another watch, or the future of a restored backup is known for what it is.
 */
interface Era {
  token: string;
  first: number;
}

export interface EventLogState {
  eras: Era[];
  end: number;
}

export interface StagedEvents {
  append(id: string, event: NewEvent, nowMs: number): void;
  /** Lets readers see them. */
  publish(): void;
}

/** Events expire a chunk at a time, so this bounds how much longer than promised one is kept. */
const CHUNK_MS = 3_600_000;
/** Events that include props can be large, and a chunk is read whole. */
const CHUNK_TEXT_BYTES = 4 * 2 ** 20;

function hasRow(count: number, test: (row: number) => boolean): boolean {
  for (let row = 0; row < count; row++) if (test(row)) return true;
  return false;
}

function namesOther(reader: ChunkReader, id: string): (row: number) => boolean {
  const start = JSON.stringify({ other: id }).slice(0, -1);
  return (row) => reader.eventAt(row).details.startsWith(start);
}

/** The events of one watch, in order. A position counts the events before it. */
export class EventLog implements Footprint {
  /** The position after the last event that readers may see. Staged events lie beyond it. */
  end: number;
  /** The position from which events wait for a replica, on a server where they do. */
  heldFrom: number | undefined;
  private stagedEnd: number;
  private sealed: SealedChunk[] = [];
  private sealedSize = NOTHING;
  /** Follows the sealed chunks. Without it, the last of those is opened again at the next event. */
  private open: OpenChunk | undefined;
  private readonly eras: Era[];

  constructor({ eras, end }: EventLogState, chunks: SealedChunk[] = []) {
    this.eras = eras;
    this.end = this.stagedEnd = end;
    this.setSealed(chunks);
  }

  /** The position of the oldest event kept. */
  get start(): number {
    return (this.sealed[0] ?? this.open)?.first ?? this.end;
  }

  /** The position after the last event that may be sent. */
  get readableEnd(): number {
    return Math.max(this.start, this.heldFrom ?? this.end);
  }

  /** How all its cursors begin. */
  get mark(): string {
    return this.eras[0].token.slice(0, 8);
  }

  get bytes(): number {
    return this.sealedSize.bytes + (this.open?.bytes ?? 0);
  }

  get heapBytes(): number {
    return this.sealedSize.heapBytes + (this.open?.heapBytes ?? 0);
  }

  beginEra(runId: string): void {
    if (this.eras.length > 1 && this.eras[this.eras.length - 1].first === this.end) this.eras.pop();
    // Half of the token stays the watch's own, so that it never takes another watch's cursor.
    this.eras.push({ token: this.mark + runId.slice(8), first: this.end });
  }

  /** Begins the events of one change. */
  stage(staging: Staging): StagedEvents {
    const from = this.stagedEnd;
    const loggedMs = (this.open ?? this.sealed.at(-1))?.loggedMs ?? 0;
    let to = from;
    staging.onUndo(() => this.cutBack(from, loggedMs));
    return {
      append: (id, event, nowMs) => {
        const chunk = this.chunkFor(nowMs);
        chunk.append(id, event, staging);
        chunk.loggedMs = nowMs;
        to = ++this.stagedEnd;
      },
      publish: () => {
        invariant(this.end === from, "events are published in the order in which they were staged");
        this.end = to;
      },
    };
  }

  capture(): { state: EventLogState; chunks: SealedChunk[] } {
    invariant(this.end === this.stagedEnd, "no event is staged at a snapshot");
    const chunks = this.open ? [...this.sealed, this.open.seal()] : [...this.sealed];
    return { state: { eras: [...this.eras], end: this.end }, chunks };
  }

  /** The position before which events are too old or too many to keep. */
  expiredUpTo(loggedBeforeMs: number, mostEvents: number): number {
    const isKept = ({ loggedMs, first, count }: ChunkHeader): boolean =>
      loggedMs >= loggedBeforeMs && first + count > this.end - mostEvents;
    const oldest = this.sealed.find(isKept) ?? (this.open && isKept(this.open) ? this.open : undefined);
    return Math.min(oldest?.first ?? this.end, this.end);
  }

  /** Drops the chunks that end at or before a position. */
  dropBefore(position: number): void {
    const isKept = ({ first, count }: ChunkHeader): boolean => first + count > position;
    this.setSealed(this.sealed.filter(isKept));
    if (this.open && !isKept(this.open)) this.open = undefined;
    while (this.eras.length > 1 && this.eras[1].first < this.start) this.eras.shift();
  }

  has(id: string): boolean {
    return this.open?.has(id, this.open.count) === true || this.sealed.some((chunk) => readerWith(chunk, id));
  }

  /** Blanks an object's events. Positions stay, so cursors do too. */
  erase(id: string): void {
    const { open } = this;
    if (open?.has(id, open.count)) this.open = OpenChunk.copyOf(open, open, (row) => open.idAt(row) === id);
    this.setSealed(
      this.sealed.map((chunk) => {
        const reader = readerWith(chunk, id);
        return reader ? OpenChunk.copyOf(reader, chunk, (row) => reader.idAt(row) === id).seal() : chunk;
      }),
    );
  }

  hasOther(id: string): boolean {
    const has = (reader: ChunkReader, { count }: ChunkHeader): boolean => hasRow(count, namesOther(reader, id));
    return (
      (this.open !== undefined && has(this.open, this.open)) || this.sealed.some((chunk) => has(readerOf(chunk), chunk))
    );
  }

  /** Blanks the events that have an object as their `other`. */
  eraseOther(id: string): void {
    const without = (reader: ChunkReader, header: ChunkHeader): OpenChunk | undefined => {
      const isErased = namesOther(reader, id);
      return hasRow(header.count, isErased) ? OpenChunk.copyOf(reader, header, isErased) : undefined;
    };
    this.open &&= without(this.open, this.open) ?? this.open;
    this.setSealed(this.sealed.map((chunk) => without(readerOf(chunk), chunk)?.seal() ?? chunk));
  }

  cursorAt(position: number): string {
    let era = this.eras.length - 1;
    while (era > 0 && this.eras[era].first >= position) era--;
    return `${this.eras[era].token}-${position}`;
  }

  positionOf(cursor: string): number {
    if (cursor === "start") return this.start;
    const digits = /^[0-9a-f]{16}-(\d{1,16})$/.exec(cursor)?.[1];
    const position = Number(digits);
    if (position < this.start && this.eras.some(({ token }) => cursor.startsWith(token)))
      throw expired(cursor, "is older than the events that are kept");
    if (!(position >= this.start && position <= this.end) || this.cursorAt(position) !== cursor) {
      throw expired(cursor, "is too old, or from another database or an earlier watch of this name");
    }
    return position;
  }

  /** Up to `limit` events from a position on, and the position to read on from. With `visible`, of those objects alone. */
  read(from: number, limit: number, visible?: NameList): EventPage & { next: number } {
    if (from < this.start) throw expired(this.cursorAt(from), "fell behind the events that are kept");
    const events: WatchEvent[] = [];
    const last = this.readableEnd;
    let next = from;
    while (next < last && events.length < limit) {
      const { open } = this;
      const chunk = open && open.first <= next ? open : this.sealed.findLast(({ first }) => first <= next);
      invariant(chunk, "every position that is kept lies in a chunk");
      if (visible && !(chunk instanceof OpenChunk) && !mayHave(chunk, visible)) {
        next = Math.min(last, chunk.first + chunk.count);
        continue;
      }
      const reader = chunk instanceof OpenChunk ? chunk : readerOf(chunk);
      for (const end = Math.min(last, chunk.first + chunk.count); next < end && events.length < limit; ) {
        const row = next++ - chunk.first;
        if (visible ? reader.isAbout(row, visible) : !reader.isErased(row))
          events.push(eventOf(this.cursorAt(next), reader.idAt(row), reader.eventAt(row)));
      }
    }
    return { events, cursor: this.cursorAt(next), next };
  }

  /** How many of the events that are kept are of some objects. */
  count(visible: NameList): number {
    let count = 0;
    for (const chunk of [...this.sealed.filter((one) => mayHave(one, visible)), ...(this.open ? [this.open] : [])]) {
      const reader = chunk instanceof OpenChunk ? chunk : readerOf(chunk);
      for (let row = Math.min(chunk.count, this.end - chunk.first) - 1; row >= 0; row--)
        count += Number(reader.isAbout(row, visible));
    }
    return count;
  }

  private chunkFor(nowMs: number): OpenChunk {
    const last = this.open ?? this.sealed.at(-1);
    // A restored chunk must end where it would have, so it is weighed as an open one.
    const mayGoOn = last && last.count < CHUNK_EVENTS && nowMs - last.openedMs <= CHUNK_MS;
    const opened = !mayGoOn ? undefined : last instanceof OpenChunk ? last : OpenChunk.copyOf(readerOf(last), last);
    if (opened && opened.heapBytes < CHUNK_TEXT_BYTES) {
      if (!this.open) this.setSealed(this.sealed.slice(0, -1));
      this.open = opened;
    } else {
      if (this.open) this.setSealed([...this.sealed, this.open.seal()]);
      this.open = new OpenChunk({ first: this.stagedEnd, openedMs: nowMs, loggedMs: nowMs });
    }
    return this.open;
  }

  /** Takes back the events from a position on, and leaves the chunks as if they had never come. */
  private cutBack(position: number, loggedMs: number): void {
    const kept = this.sealed.filter(({ first }) => first < position);
    const last = this.open && this.open.first < position ? this.open : kept.pop();
    const reader = last && (last instanceof OpenChunk ? last : readerOf(last));
    this.open = last && reader && OpenChunk.copyOf(reader, { ...last, count: position - last.first, loggedMs });
    this.setSealed(kept);
    this.stagedEnd = position;
  }

  private setSealed(chunks: SealedChunk[]): void {
    [this.sealed, this.sealedSize] = [chunks, footprintOf(chunks)];
  }
}

export function expired(cursor: string, reason: string): WakelineError {
  return new WakelineError("cursor_expired", `the cursor ${show(cursor)} ${reason}; read again from "start"`);
}
