import { crc32 } from "node:zlib";
import type { WakelineError } from "../protocol/errors.js";
import type { Disk, DiskFile } from "./disk.js";
import {
  damaged,
  encodeHeader,
  fileName,
  HEADER_BYTES,
  mustSync,
  type OpenFile,
  openChecked,
  SyncFailure,
  writeWhole,
} from "./files.js";

/*
 * After its header a log is a series of frames, one for each sync: [length, checksum of the records,
 * checksum of those two and of the frame's place], then the records, each led by its length. A frame is
 * written only once the one before it is synced, so a crash can tear the last frame and no other.
 */
const FRAME_HEAD_BYTES = 12;

function placeChecksum(head: Buffer, at: number, number: number, position: number): number {
  return crc32(head.subarray(at, at + 8), (number * 0x9e3779b1 + position) % 2 ** 32);
}

export class Log {
  readonly number: number;
  /** Its storage format. */
  readonly version: number;
  /** The length of the log before this one, when this one was begun. */
  readonly previousBytes: number;
  /** Where the last whole frame ends. */
  bytes = HEADER_BYTES;
  private readonly disk: Disk;
  private readonly file: DiskFile;

  private constructor(disk: Disk, number: number, opened: OpenFile) {
    this.disk = disk;
    this.number = number;
    this.file = opened.file;
    this.version = opened.version;
    this.previousBytes = opened.previousBytes;
  }

  static async open(disk: Disk, number: number): Promise<Log> {
    return new Log(disk, number, await openChecked(disk, "log", number, "update"));
  }

  static async create(disk: Disk, number: number, previousBytes: number): Promise<Log> {
    await writeWhole(disk, fileName("log", number), [encodeHeader("log", number, previousBytes)]);
    // From here a restart would find the new log, so the old one must not grow: any failure is final.
    await mustSync(disk.syncNames());
    return Log.open(disk, number).catch((cause: Error) => {
      throw new SyncFailure(`cannot open the new log: ${cause.message}`, { cause });
    });
  }

  /** Hands over each record in order, and says how many bytes of a torn frame follow the last whole one. */
  async replay(onRecord: (record: Uint8Array) => void): Promise<number> {
    const size = await this.file.size();
    const all = Buffer.allocUnsafe(size);
    await this.file.read(all, 0);
    for (let end = this.frameEnd(all, this.bytes); end > 0; end = this.frameEnd(all, this.bytes)) {
      for (let at = this.bytes + FRAME_HEAD_BYTES; at < end; at += 4 + all.readUInt32LE(at)) {
        onRecord(all.subarray(at + 4, at + 4 + all.readUInt32LE(at)));
      }
      this.bytes = end;
    }
    for (let at = this.bytes + 1; at < size; at++) {
      if (this.frameEnd(all, at) > 0) throw this.damage("a frame fails its checksum, and whole frames follow it");
    }
    return size - this.bytes;
  }

  damage(problem: string): WakelineError {
    return damaged(this.disk, fileName("log", this.number), this.bytes, problem);
  }

  /** Makes the file end at the last whole frame, durably. */
  async cutTail(): Promise<void> {
    await mustSync(this.file.truncate(this.bytes).then(() => this.file.sync()));
  }

  /** Resolves once the records are durable. After any error but a SyncFailure, the log is as it was. */
  async append(records: readonly Uint8Array[]): Promise<void> {
    const frame = Buffer.allocUnsafe(records.reduce((sum, record) => sum + 4 + record.length, FRAME_HEAD_BYTES));
    let at = FRAME_HEAD_BYTES;
    for (const record of records) {
      frame.set(record, frame.writeUInt32LE(record.length, at));
      at += 4 + record.length;
    }
    frame.writeUInt32LE(frame.length - FRAME_HEAD_BYTES, 0);
    frame.writeUInt32LE(crc32(frame.subarray(FRAME_HEAD_BYTES)), 4);
    frame.writeUInt32LE(placeChecksum(frame, 0, this.number, this.bytes), 8);
    try {
      await this.file.write(frame, this.bytes);
    } catch (cause) {
      await this.cutTail();
      throw cause;
    }
    await mustSync(this.file.sync());
    this.bytes += frame.length;
  }

  close(): Promise<void> {
    return this.file.close();
  }

  /** Where the whole frame at a position ends, or 0 if there is none. */
  private frameEnd(all: Buffer, position: number): number {
    if (position + FRAME_HEAD_BYTES >= all.length) return 0;
    const end = position + FRAME_HEAD_BYTES + all.readUInt32LE(position);
    if (end === position + FRAME_HEAD_BYTES || end > all.length) return 0;
    if (all.readUInt32LE(position + 8) !== placeChecksum(all, position, this.number, position)) return 0;
    return all.readUInt32LE(position + 4) === crc32(all.subarray(position + FRAME_HEAD_BYTES, end)) ? end : 0;
  }
}
