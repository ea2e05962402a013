import { withRoom } from "../indexes/arrays.js";
import type { Footprint } from "../indexes/footprint.js";
import { ownCopy, textBytes } from "../indexes/heap.js";
import type { Staging } from "../indexes/staging.js";
import type { NameList } from "../protocol/name-list.js";
import { type EventType, isAbout } from "../protocol/watches.js";
import type { NewEvent } from "./events.js";

const RECORD_VERSION = 2;
/** With three texts of its own for each, codes still fit 16 bits. */
export const CHUNK_EVENTS = 1 << 14;
const EVENT_BYTES = 32;
/** A text's place in a list and in a hash table. */
const CODE_BYTES = 64;
const CHUNK_HEAP_BYTES = 2000;
/** The code of "". It is the type of an erased event. */
const BLANK = 0;

/** The first four are codes into the chunk's texts. */
interface EventColumns {
  type: Uint16Array;
  id: Uint16Array;
  feature: Uint16Array;
  details: Uint16Array;
  timeMs: Float64Array;
  sinceMs: Float64Array;
  lonE7: Int32Array;
  latE7: Int32Array;
}

export interface ChunkHeader {
  /** The position of its first event among all that the watch ever had. */
  first: number;
  count: number;
  /** The server's clock when its first and its last event happened. */
  openedMs: number;
  loggedMs: number;
}

/** Consecutive events, wholly off the heap. Immutable, and part of the storage format. */
export interface SealedChunk extends EventColumns, ChunkHeader {
  version: typeof RECORD_VERSION;
  /** A JSON list. */
  texts: Uint8Array;
}

function mapColumns(
  { type, id, feature, details, timeMs, sinceMs, lonE7, latE7 }: EventColumns,
  change: <Column extends Uint16Array | Int32Array | Float64Array>(column: Column) => Column,
): EventColumns {
  return {
    type: change(type),
    id: change(id),
    feature: change(feature),
    details: change(details),
    timeMs: change(timeMs),
    sinceMs: change(sinceMs),
    lonE7: change(lonE7),
    latE7: change(latE7),
  };
}

function noColumns(): EventColumns {
  const [codes, doubles, degrees] = [new Uint16Array(0), new Float64Array(0), new Int32Array(0)];
  // biome-ignore format: a field a line says no more
  return { type: codes, id: codes, feature: codes, details: codes, timeMs: doubles, sinceMs: doubles, lonE7: degrees, latE7: degrees };
}

/** The events of a chunk, by row. */
export class ChunkReader {
  protected columns: EventColumns;
  protected readonly texts: string[];

  constructor(columns: EventColumns, texts: string[]) {
    this.columns = columns;
    this.texts = texts;
  }

  isErased(row: number): boolean {
    return this.columns.type[row] === BLANK;
  }

  idAt(row: number): string {
    return this.texts[this.columns.id[row]];
  }

  /** Whether an event is there, and all of its objects are among some. */
  isAbout(row: number, ids: NameList): boolean {
    if (this.isErased(row) || !ids.has(this.idAt(row))) return false;
    const details = this.texts[this.columns.details[row]];
    return !details.includes('"other"') || isAbout({ ...JSON.parse(details), id: this.idAt(row) }, ids);
  }

  eventAt(row: number): NewEvent {
    const { columns, texts } = this;
    return {
      type: texts[columns.type[row]] as EventType,
      feature: texts[columns.feature[row]],
      timeMs: columns.timeMs[row],
      x: columns.lonE7[row],
      y: columns.latE7[row],
      sinceMs: columns.sinceMs[row],
      details: texts[columns.details[row]],
    };
  }

  /** Whether one of the first `count` events is an object's. */
  has(id: string, count: number): boolean {
    const code = this.texts.indexOf(id);
    return code > BLANK && this.columns.id.subarray(0, count).includes(code);
  }
}

/** The chunk that a log appends to. */
export class OpenChunk extends ChunkReader implements ChunkHeader, Footprint {
  readonly first: number;
  count = 0;
  readonly openedMs: number;
  loggedMs: number;
  heapBytes = CHUNK_HEAP_BYTES;
  private readonly codes = new Map([["", BLANK]]);
  private sealed: SealedChunk | undefined;

  constructor({ first, openedMs, loggedMs }: Omit<ChunkHeader, "count">) {
    super(noColumns(), [""]);
    this.first = first;
    this.openedMs = openedMs;
    this.loggedMs = loggedMs;
  }

  /** The first events of a chunk, with some blanked. It has no text that they do not use. */
  static copyOf(reader: ChunkReader, header: ChunkHeader, isErased?: (row: number) => boolean): OpenChunk {
    const copy = new OpenChunk(header);
    for (let row = 0; row < header.count; row++) {
      if (reader.isErased(row) || isErased?.(row)) copy.appendErased();
      else copy.append(reader.idAt(row), reader.eventAt(row));
    }
    return copy;
  }

  get bytes(): number {
    return this.columns.type.length * EVENT_BYTES + this.heapBytes + (this.sealed ? sealedBytes(this.sealed) : 0);
  }

  append(id: string, event: NewEvent, staging?: Staging): void {
    staging?.spend(EVENT_BYTES);
    const row = this.count;
    const columns = this.columnsWithRoom();
    columns.type[row] = this.codeOf(event.type, staging);
    columns.id[row] = this.codeOf(id, staging);
    columns.feature[row] = this.codeOf(event.feature, staging);
    columns.details[row] = event.details === "" ? BLANK : this.codeOf(event.details, staging, true);
    columns.timeMs[row] = event.timeMs;
    columns.sinceMs[row] = event.sinceMs;
    columns.lonE7[row] = event.x;
    columns.latE7[row] = event.y;
    this.count++;
  }

  appendErased(): void {
    this.columnsWithRoom();
    this.count++;
  }

  /** The events so far. The chunk stays open, and gives the same object until it changes. */
  seal(): SealedChunk {
    const { first, count, openedMs, loggedMs } = this;
    this.sealed ??= {
      ...mapColumns(this.columns, (column) => column.slice(0, count) as typeof column),
      texts: new TextEncoder().encode(JSON.stringify(this.texts)),
      version: RECORD_VERSION,
      first,
      count,
      openedMs,
      loggedMs,
    };
    return this.sealed;
  }

  private columnsWithRoom(): EventColumns {
    this.sealed = undefined;
    if (this.count === this.columns.type.length)
      this.columns = mapColumns(this.columns, (column) => withRoom(column, this.count + 1));
    return this.columns;
  }

  /** A text that `isMade` for its event is no slice of a larger one. */
  private codeOf(text: string, staging: Staging | undefined, isMade: boolean = false): number {
    let code = this.codes.get(text);
    if (code === undefined) {
      const bytes = textBytes(text) + CODE_BYTES;
      // A chunk's texts leave the heap when it is sealed, so a write of many chunks does not hold them all.
      staging?.spend(text.length + 3);
      staging?.borrow(bytes);
      code = this.texts.push(isMade ? text : ownCopy(text)) - 1;
      this.codes.set(this.texts[code], code);
      this.heapBytes += bytes;
    }
    return code;
  }
}

function sealedBytes({ count, texts }: SealedChunk): number {
  return count * EVENT_BYTES + texts.length;
}

export function footprintOf(chunks: readonly SealedChunk[]): Footprint {
  const heapBytes = chunks.length * CHUNK_HEAP_BYTES;
  return { bytes: chunks.reduce((sum, chunk) => sum + sealedBytes(chunk), heapBytes), heapBytes };
}

function textsOf({ texts }: SealedChunk): Buffer {
  return Buffer.from(texts.buffer, texts.byteOffset, texts.length);
}

/** Subscribers read a chunk a page at a time, and its texts need not be decoded for each. */
const readers = new WeakMap<SealedChunk, WeakRef<ChunkReader>>();

export function readerOf(chunk: SealedChunk): ChunkReader {
  const reader = readers.get(chunk)?.deref() ?? new ChunkReader(chunk, JSON.parse(textsOf(chunk).toString()));
  readers.set(chunk, new WeakRef(reader));
  return reader;
}

/** Searching a chunk's bytes for more names than this costs more than decoding it. */
const FEW_NAMES = 16;

/** Whether a chunk may have an event of one of some objects. */
export function mayHave(chunk: SealedChunk, { exact, prefixes }: NameList): boolean {
  const starts = [...exact, ...prefixes];
  const isIn = (start: string): boolean =>
    textsOf(chunk).includes(
      JSON.stringify(start).slice(0, exact.has(start) && !prefixes.includes(start) ? undefined : -1),
    );
  return starts.length > FEW_NAMES || starts.some(isIn);
}

/** Decodes nothing unless the id's bytes are there, and keeps nothing, since a search goes through every chunk. */
export function readerWith(chunk: SealedChunk, id: string): ChunkReader | undefined {
  if (!textsOf(chunk).includes(JSON.stringify(id))) return undefined;
  const reader = new ChunkReader(chunk, JSON.parse(textsOf(chunk).toString()));
  return reader.has(id, chunk.count) ? reader : undefined;
}
