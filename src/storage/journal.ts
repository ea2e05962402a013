import type { Logger } from "../protocol/logger.js";
import { unpack } from "../protocol/pack.js";
import { BlobFiles, type BlobPlace, encodeBlobs, inFiles } from "./blobs.js";
import type { Disk } from "./disk.js";
import {
  encodeHeader,
  FORMAT_VERSION,
  fileName,
  fileNumbers,
  HEADER_BYTES,
  isDiskFull,
  mustSync,
  refusedWrite,
  UNFINISHED,
  writeWhole,
} from "./files.js";
import { Log } from "./log.js";
import { Reserve } from "./reserve.js";
import { type EncodedFile, encodeTree, readTree } from "./tree-file.js";

/** The whole database at one moment. */
export interface Capture {
  state: object;
  /** The large parts, which `state` refers to by index. Each has a typed array in it, and never changes. */
  blobs: object[];
}

/** `version` is the storage format that the thing is in. */
interface Recovery {
  restore(capture: Capture, version: number): void;
  replay(record: unknown, version: number, bytes: Uint8Array): void;
}

interface SnapshotTree {
  state: object;
  /** In format 1, the number of each blob's own file. */
  blobs: (BlobPlace | number)[];
}

/** Room for deletions in the log, whatever the size of the database. */
const LEAST_RESERVE_BYTES = 128 * 1024;

/** A data directory: the newest snapshot, its blobs, and the logs of everything since. */
export class Journal {
  /** Whether the disk has refused a write for lack of room, and taken no ordinary one since. */
  isFull = false;
  private readonly disk: Disk;
  private readonly blobFiles: BlobFiles;
  private readonly reserve: Reserve;
  private log: Log;
  /** The records in logs before the open one that no snapshot covers yet. */
  private olderLogBytes: number;
  /** What the next snapshot will need beside the contents of the log: its own file, and one blob written anew. */
  private snapshotBytes = 0;
  /** Set while a snapshot has the use of the reserve's room. */
  private isReserveLent = false;

  private constructor(disk: Disk, blobFiles: BlobFiles, reserve: Reserve, log: Log, olderLogBytes: number) {
    this.disk = disk;
    this.blobFiles = blobFiles;
    this.reserve = reserve;
    this.log = log;
    this.olderLogBytes = olderLogBytes;
  }

  /** Reads everything back. If any of it is damaged, throws before it has changed a byte. */
  static async open(disk: Disk, recovery: Recovery, logger: Logger): Promise<Journal> {
    const names = await disk.list();
    const [logs, snapshots, blobs] = (["log", "snapshot", "blob"] as const).map((kind) => fileNumbers(names, kind));
    const [blobFiles, reserve] = [new BlobFiles(disk, (blobs.at(-1) ?? 0) + 1), await Reserve.open(disk, names)];
    if (logs.length + snapshots.length + blobs.length === 0)
      return new Journal(disk, blobFiles, reserve, await Log.create(disk, 1, 0), 0);

    const snapshot = snapshots.at(-1);
    if (snapshot !== undefined) await restoreSnapshot(disk, blobFiles, snapshot, recovery);
    const { log, olderBytes } = await replayLogs(disk, snapshot ?? 1, logs.at(-1) ?? 0, recovery, logger);
    await mustSync(disk.syncNames());
    for (const name of names)
      if (name.endsWith(UNFINISHED) && /^(log|snapshot|blob)-/.test(name)) await disk.remove(name);
    return new Journal(disk, blobFiles, reserve, log, olderBytes);
  }

  /** What a restart would have to replay. */
  get logBytes(): number {
    return this.olderLogBytes + this.log.bytes - HEADER_BYTES;
  }

  /**
   * Resolves once the records are durable. Ordinary ones are taken only while there is room in reserve for a snapshot
   * of them. Records that free room may use the reserve.
   */
  async append(records: readonly Uint8Array[], isFreeing: boolean): Promise<void> {
    const write = async (): Promise<void> => {
      if (this.log.version < FORMAT_VERSION) await this.rotate();
      await this.log.append(records);
    };
    try {
      if (isFreeing) return await this.withRoomMade(write);
      if (this.isReserveLent) throw Object.assign(new Error("a snapshot needs the room"), { code: "ENOSPC" });
      const wanted = records.reduce((sum, { length }) => sum + length, this.reserveBytes(this.snapshotBytes));
      if (this.reserve.bytes < wanted) await this.reserve.growTo(wanted);
      await write();
      this.isFull = false;
    } catch (error) {
      this.isFull ||= isDiskFull(error);
      throw refusedWrite(this.disk, error);
    }
  }

  /** Begins a new log unless the open one is empty, and gives the open one's number. No append may be under way. */
  async beginLog(): Promise<number> {
    if (this.log.bytes > HEADER_BYTES || this.log.version < FORMAT_VERSION)
      await this.withRoomMade(() => this.rotate());
    return this.log.number;
  }

  /** Stores the state as it was when the log `number` began, and removes what that makes needless. */
  async writeSnapshot(number: number, capture: Capture): Promise<void> {
    const known = new Set(fileNumbers(await this.disk.list(), "blob"));
    const write = (): Promise<{ places: BlobPlace[]; bytes: number }> => this.writeFiles(number, capture, known);
    const { places, bytes } = await write().catch(async (error) => {
      if (!isDiskFull(error)) throw error;
      this.isFull = this.isReserveLent = true;
      await this.reserve.release();
      return write().finally(() => {
        this.isReserveLent = false;
      });
    });
    await mustSync(this.disk.syncNames());
    this.olderLogBytes = 0;
    await this.removeOlder(number, new Set(places.map(([file]) => file)));
    // Grown here, so that no write has to wait for it.
    const snapshotBytes = bytes + this.blobFiles.largestBytes;
    await this.reserve.growTo(this.reserveBytes(snapshotBytes)).catch(() => {});
    this.snapshotBytes = snapshotBytes;
  }

  close(): Promise<void> {
    return this.log.close();
  }

  private reserveBytes(snapshotBytes: number): number {
    return LEAST_RESERVE_BYTES + this.logBytes + snapshotBytes;
  }

  /** Tries again without the reserve, and then in a new log, since a limit may also be on the size of one file. */
  private async withRoomMade(write: () => Promise<void>): Promise<void> {
    for (const makeRoom of [() => this.reserve.release(), () => this.rotate()]) {
      try {
        return await write();
      } catch (error) {
        if (!isDiskFull(error)) throw error;
        this.isFull = true;
        await makeRoom();
      }
    }
    await write();
  }

  private async rotate(): Promise<void> {
    const previous = this.log;
    this.log = await Log.create(this.disk, previous.number + 1, previous.bytes);
    this.olderLogBytes += previous.bytes - HEADER_BYTES;
    await previous.close();
  }

  /** If it runs out of room, it takes away the blobs that it wrote: those whose numbers are not `known`. */
  private async writeFiles(
    number: number,
    { state, blobs }: Capture,
    known: Set<number>,
  ): Promise<{ places: BlobPlace[]; bytes: number }> {
    try {
      const places = await this.blobFiles.write(blobs);
      await mustSync(this.disk.syncNames());
      const file = encodeTree("snapshot", number, { state, blobs: places } satisfies SnapshotTree);
      await writeWhole(this.disk, file.name, file.chunks());
      return { places, bytes: file.bytes };
    } catch (error) {
      for (const blob of isDiskFull(error) ? fileNumbers(await this.disk.list(), "blob") : [])
        if (!known.has(blob)) await this.blobFiles.remove(blob);
      throw error;
    }
  }

  private async removeOlder(number: number, keptBlobs: Set<number>): Promise<void> {
    const names = await this.disk.list();
    for (const kind of ["snapshot", "log"] as const)
      for (const old of fileNumbers(names, kind)) if (old < number) await this.disk.remove(fileName(kind, old));
    for (const blob of fileNumbers(names, "blob")) if (!keptBlobs.has(blob)) await this.blobFiles.remove(blob);
    await mustSync(this.disk.syncNames());
  }
}

async function restoreSnapshot(disk: Disk, blobFiles: BlobFiles, number: number, recovery: Recovery): Promise<void> {
  const { tree, version } = await readTree(disk, "snapshot", number);
  const { state, blobs } = tree as SnapshotTree;
  const places = blobs.map((place): BlobPlace => (typeof place === "number" ? [place, 0] : place));
  recovery.restore({ state, blobs: await blobFiles.read(places) }, version);
}

async function replayLogs(
  disk: Disk,
  first: number,
  last: number,
  recovery: Recovery,
  logger: Logger,
): Promise<{ log: Log; olderBytes: number }> {
  let log = await Log.open(disk, first);
  let olderBytes = 0;
  try {
    for (;;) {
      const tornBytes = await log.replay((record) => recovery.replay(unpack(record), log.version, record));
      if (log.number >= last) {
        // Also syncs frames that a killed process had written but not synced, before anyone is shown them.
        await log.cutTail();
        if (tornBytes > 0)
          logger.warn(
            { file: fileName("log", log.number), position: log.bytes, bytes: tornBytes },
            "cut an incomplete or damaged last frame from the log. A crash during a write leaves one, and then nothing is lost; but if the disk damaged it later, its writes had been acknowledged",
          );
        return { log, olderBytes };
      }
      const previous = log;
      log = await Log.open(disk, previous.number + 1);
      await previous.close();
      if (tornBytes > 0 || log.previousBytes !== previous.bytes)
        throw previous.damage("it is not as it was when the next log began");
      olderBytes += previous.bytes - HEADER_BYTES;
    }
  } catch (error) {
    await log.close();
    throw error;
  }
}

/** The files of a fresh data directory that holds a capture. The snapshot comes last: without it, the rest does not open. */
export function* directoryOf({ state, blobs }: Capture): Generator<EncodedFile> {
  const places = new Map<object, BlobPlace>();
  let number = 0;
  for (const parts of inFiles(blobs)) {
    number++;
    for (const [part, blob] of parts.entries()) places.set(blob, [number, part]);
    yield encodeBlobs(number, parts);
  }
  yield { name: fileName("log", 2), bytes: HEADER_BYTES, chunks: () => [encodeHeader("log", 2)] };
  const tree: SnapshotTree = { state, blobs: blobs.map((blob) => places.get(blob) as BlobPlace) };
  yield encodeTree("snapshot", 2, tree);
}
