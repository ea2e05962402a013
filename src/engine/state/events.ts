import { E7 } from "../../geometry/plane.js";
import { withRoom } from "../../indexes/arrays.js";
import { show, WakelineError } from "../../protocol/errors.js";
import { type EventPage, eventTypes, type WatchEvent } from "../../protocol/watches.js";

/** An event's flags are its type, which is an index into `eventTypes`, plus some of the marks that follow. */
export const [ENTER, LEAVE, CROSS, DWELL] = [0, 1, 2, 3];
export const TYPE_MASK = 3;
export const INITIAL = 4;
export const REMOVED = 8;
export const EXPIRED = 16;
const ERASED = 32;

export interface NewEvent {
  flags: number;
  feature: string;
  timeMs: number;
  x: number;
  y: number;
  /** The time of the visit's enter. */
  sinceMs: number;
}

/** Consecutive events. Once full, or captured by a snapshot, it never changes. */
export interface EventChunk {
  flags: Uint8Array;
  timeMs: Float64Array;
  sinceMs: Float64Array;
  lonE7: Int32Array;
  latE7: Int32Array;
  ids: string[];
  features: string[];
  /** The position of its first event among all that the watch ever had. */
  first: number;
  /** The server's clock when its first and its last event happened. */
  openedMs: number;
  loggedMs: number;
}

/**
 * The events from `first` on happened in one run of the server. Cursors carry the token, so one from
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

const CHUNK_EVENTS = 1 << 14;
/** Events expire a chunk at a time, so this bounds how much longer than promised one is kept. */
const CHUNK_MS = 3_600_000;
const EVENT_BYTES = 41;

/** The events of one watch, in order. A position counts the events before it. */
export class EventLog {
  chunks: EventChunk[];
  /** The position after the last event. */
  end: number;
  private readonly eras: Era[];

  constructor({ eras, end }: EventLogState, chunks: EventChunk[] = []) {
    this.eras = eras;
    this.end = end;
    this.chunks = chunks;
  }

  /** The position of the oldest event kept. */
  get start(): number {
    return this.chunks[0]?.first ?? this.end;
  }

  get bytes(): number {
    return (this.end - this.start) * EVENT_BYTES;
  }

  beginEra(token: string): void {
    if (this.eras.length > 1 && this.eras[this.eras.length - 1].first === this.end) this.eras.pop();
    // Half of the token stays the watch's own, so that it never takes another watch's cursor.
    this.eras.push({ token: this.eras[0].token.slice(0, 8) + token.slice(8), first: this.end });
  }

  append(id: string, event: NewEvent, nowMs: number): void {
    let chunk = this.chunks.at(-1);
    if (!chunk || chunk.ids.length === CHUNK_EVENTS || nowMs - chunk.openedMs > CHUNK_MS) {
      chunk = emptyChunk(this.end, nowMs);
      this.chunks.push(chunk);
    } else if (chunk.ids.length === chunk.flags.length) {
      chunk = resized(chunk, (column) => withRoom(column, column.length + 1));
      this.chunks[this.chunks.length - 1] = chunk;
    }
    const row = chunk.ids.push(id) - 1;
    chunk.features.push(event.feature);
    chunk.flags[row] = event.flags;
    chunk.timeMs[row] = event.timeMs;
    chunk.sinceMs[row] = event.sinceMs;
    chunk.lonE7[row] = event.x;
    chunk.latE7[row] = event.y;
    chunk.loggedMs = nowMs;
    this.end++;
  }

  /** Leaves no room in any chunk, so that the next event goes to a copy and a snapshot's chunks stay as they are. */
  capture(): { state: EventLogState; chunks: EventChunk[] } {
    this.chunks = this.chunks.map((chunk) =>
      chunk.ids.length === chunk.flags.length ? chunk : resized(chunk, (column) => column.slice(0, chunk.ids.length)),
    );
    return { state: { eras: [...this.eras], end: this.end }, chunks: [...this.chunks] };
  }

  /** The position before which events are too old or too many to keep. */
  expiredUpTo(loggedBeforeMs: number, mostEvents: number): number {
    return (
      this.chunks.find(
        (chunk) => chunk.loggedMs >= loggedBeforeMs && chunk.first + chunk.ids.length > this.end - mostEvents,
      )?.first ?? this.end
    );
  }

  /** Takes a cursor, which is refused if the watch has been replaced since it was made. */
  dropBefore(cursor: string): void {
    const position = this.positionOf(cursor);
    this.chunks = this.chunks.filter((chunk) => chunk.first + chunk.ids.length > position);
    while (this.eras.length > 1 && this.eras[1].first < this.start) this.eras.shift();
  }

  has(id: string): boolean {
    return id !== "" && this.chunks.some(({ ids }) => ids.includes(id));
  }

  /** Blanks an object's events. Positions stay, so cursors do too. Says whether there were any. */
  erase(id: string): boolean {
    const before = this.chunks;
    this.chunks = before.map((original) => {
      if (id === "" || !original.ids.includes(id)) return original;
      const chunk = resized(original, (column) => column.slice());
      for (let row = chunk.ids.indexOf(id); row >= 0; row = chunk.ids.indexOf(id, row)) {
        chunk.ids[row] = chunk.features[row] = "";
        chunk.timeMs[row] = chunk.sinceMs[row] = chunk.lonE7[row] = chunk.latE7[row] = 0;
        chunk.flags[row] = ERASED;
      }
      return chunk;
    });
    return this.chunks.some((chunk, i) => chunk !== before[i]);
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

  /** Up to `limit` events from a position on, and the position to read on from. */
  read(from: number, limit: number): EventPage & { next: number } {
    if (from < this.start) throw expired(this.cursorAt(from), "fell behind the events that are kept");
    const events: WatchEvent[] = [];
    const firstChunk = this.chunks.findLastIndex(({ first }) => first <= from);
    let next = from;
    for (let i = Math.max(0, firstChunk); i < this.chunks.length && events.length < limit; i++) {
      const chunk = this.chunks[i];
      for (let row = next - chunk.first; row < chunk.ids.length && events.length < limit; row++) {
        next++;
        if (chunk.flags[row] !== ERASED) events.push(eventAt(chunk, row, this.cursorAt(next)));
      }
    }
    return { events, cursor: this.cursorAt(next), next };
  }
}

export function expired(cursor: string, reason: string): WakelineError {
  return new WakelineError("cursor_expired", `the cursor ${show(cursor)} ${reason}; read again from "start"`);
}

function eventAt(chunk: EventChunk, row: number, cursor: string): WatchEvent {
  return eventOf(cursor, chunk.ids[row], {
    flags: chunk.flags[row],
    feature: chunk.features[row],
    timeMs: chunk.timeMs[row],
    x: chunk.lonE7[row],
    y: chunk.latE7[row],
    sinceMs: chunk.sinceMs[row],
  });
}

export function eventOf(cursor: string, id: string, { flags, feature, timeMs, x, y, sinceMs }: NewEvent): WatchEvent {
  const type = eventTypes[flags & TYPE_MASK];
  const event: WatchEvent = { cursor, type, id, feature, t: timeMs, lon: x / E7, lat: y / E7 };
  if (flags & INITIAL) event.initial = true;
  if (type !== "enter") event.since = sinceMs;
  if (flags & (REMOVED | EXPIRED)) event.reason = flags & REMOVED ? "removed" : "expired";
  return event;
}

function emptyChunk(first: number, nowMs: number): EventChunk {
  const room = 16;
  return {
    flags: new Uint8Array(room),
    timeMs: new Float64Array(room),
    sinceMs: new Float64Array(room),
    lonE7: new Int32Array(room),
    latE7: new Int32Array(room),
    ids: [],
    features: [],
    first,
    openedMs: nowMs,
    loggedMs: nowMs,
  };
}

/** A copy of a chunk, with each of its columns passed through `resize`. */
function resized(chunk: EventChunk, resize: (column: Uint8Array | Int32Array | Float64Array) => unknown): EventChunk {
  const members = Object.entries(chunk).map(([name, member]) => [
    name,
    ArrayBuffer.isView(member) ? resize(member as Uint8Array) : Array.isArray(member) ? [...member] : member,
  ]);
  return Object.fromEntries(members);
}
