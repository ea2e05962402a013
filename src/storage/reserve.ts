import { randomBytes } from "node:crypto";
import type { Disk } from "./disk.js";

export const RESERVE_FILE = "reserve";
const STEP_BYTES = 128 * 1024;

let filler: Buffer | undefined;

/** A file that only takes up room. On a full disk it gives way to deletions and to the snapshot that follows them. */
export class Reserve {
  bytes: number;
  private readonly disk: Disk;
  private last: Promise<unknown> = Promise.resolve();

  private constructor(disk: Disk, bytes: number) {
    this.disk = disk;
    this.bytes = bytes;
  }

  static async open(disk: Disk, names: readonly string[]): Promise<Reserve> {
    if (!names.includes(RESERVE_FILE)) return new Reserve(disk, 0);
    const file = await disk.open(RESERVE_FILE, "read");
    return new Reserve(disk, await file.size().finally(() => file.close()));
  }

  /** If the disk fills first, this throws, and keeps what it got. */
  growTo(bytes: number): Promise<void> {
    return this.inTurn(async () => {
      if (this.bytes >= bytes) return;
      // Zeros would take no room on a file system that compresses.
      filler ??= randomBytes(STEP_BYTES);
      const file = await this.disk.open(RESERVE_FILE, this.bytes === 0 ? "create" : "update");
      try {
        for (; this.bytes < bytes; this.bytes += STEP_BYTES) await file.write(filler, this.bytes);
      } finally {
        await file.close();
      }
    });
  }

  release(): Promise<void> {
    return this.inTurn(async () => {
      this.bytes = 0;
      await this.disk.remove(RESERVE_FILE);
    });
  }

  private inTurn(work: () => Promise<void>): Promise<void> {
    const done = this.last.then(work);
    this.last = done.catch(() => {});
    return done;
  }
}
