import type { Logger } from "../protocol/logger.js";
import { unpack } from "../protocol/pack.js";
import type { Disk } from "./disk.js";
import { encodeHeader, fileName, fileNumbers, HEADER_BYTES, mustSync, UNFINISHED, writeWhole } from "./files.js";
import { Log } from "./log.js";
import { type EncodedFile, encodeTree, readTree } from "./tree-file.js";

/** The whole database at one moment. */
export interface Capture {
  state: object;
  /**
   * The large parts, which `state` refers to by index. A blob never changes, and is known by the first
   * typed array in it, so each is written once however many snapshots hold it.
   */
  blobs: object[];
}

interface Recovery {
  restore(capture: Capture): void;
  replay(record: unknown): void;
}

interface SnapshotTree {
  state: object;
  blobs: number[];
}

function identityOf(blob: object): object {
  return Object.values(blob).find((member) => ArrayBuffer.isView(member)) as object;
}

/** A data directory: the newest snapshot, its blobs, and the logs of everything since. */
export class Journal {
  private readonly disk: Disk;
  private log: Log;
  private readonly blobNumbers: WeakMap<object, number>;
  private nextBlob: number;
  /** The records in logs before the open one that no snapshot covers yet. */
  private olderLogBytes: number;

  private constructor(
    disk: Disk,
    log: Log,
    blobNumbers: WeakMap<object, number>,
    nextBlob: number,
    olderLogBytes: number,
  ) {
    this.disk = disk;
    this.log = log;
    this.blobNumbers = blobNumbers;
    this.nextBlob = nextBlob;
    this.olderLogBytes = olderLogBytes;
  }

  /** Reads everything back. If any of it is damaged, throws before it has changed a byte. */
  static async open(disk: Disk, recovery: Recovery, logger: Logger): Promise<Journal> {
    const names = await disk.list();
    const [logs, snapshots, blobs] = (["log", "snapshot", "blob"] as const).map((kind) => fileNumbers(names, kind));
    const blobNumbers = new WeakMap<object, number>();
    if (logs.length + snapshots.length + blobs.length === 0)
      return new Journal(disk, await Log.create(disk, 1, 0), blobNumbers, 1, 0);

    const snapshot = snapshots.at(-1);
    if (snapshot !== undefined) {
      const tree = (await readTree(disk, "snapshot", snapshot)) as SnapshotTree;
      const contents: object[] = [];
      for (const number of tree.blobs) {
        contents.push(await readTree(disk, "blob", number));
        blobNumbers.set(identityOf(contents[contents.length - 1]), number);
      }
      recovery.restore({ state: tree.state, blobs: contents });
    }
    const { log, olderBytes } = await replayLogs(disk, snapshot ?? 1, logs.at(-1) ?? 0, recovery, logger);
    await mustSync(disk.syncNames());
    for (const name of names)
      if (name.endsWith(UNFINISHED) && /^(log|snapshot|blob)-/.test(name)) await disk.remove(name);
    return new Journal(disk, log, blobNumbers, (blobs.at(-1) ?? 0) + 1, olderBytes);
  }

  /** What a restart would have to replay. */
  get logBytes(): number {
    return this.olderLogBytes + this.log.bytes - HEADER_BYTES;
  }

  append(records: readonly Uint8Array[]): Promise<void> {
    return this.log.append(records);
  }

  /** Begins a new log, and gives its number. No append may be under way. */
  async rotate(): Promise<number> {
    const previous = this.log;
    this.log = await Log.create(this.disk, previous.number + 1, previous.bytes);
    this.olderLogBytes += previous.bytes - HEADER_BYTES;
    await previous.close();
    return this.log.number;
  }

  /** Stores the state as it was when the log `number` began, and removes what that makes needless. */
  async writeSnapshot(number: number, { state, blobs }: Capture): Promise<void> {
    const numbers: number[] = [];
    for (const blob of blobs) numbers.push(this.blobNumbers.get(identityOf(blob)) ?? (await this.writeBlob(blob)));
    await mustSync(this.disk.syncNames());
    const file = encodeTree("snapshot", number, { state, blobs: numbers } satisfies SnapshotTree);
    await writeWhole(this.disk, file.name, file.chunks());
    await mustSync(this.disk.syncNames());
    this.olderLogBytes = 0;

    const names = await this.disk.list();
    const kept = new Set(numbers);
    for (const kind of ["snapshot", "log", "blob"] as const) {
      for (const old of fileNumbers(names, kind)) {
        if (kind === "blob" ? !kept.has(old) : old < number) await this.disk.remove(fileName(kind, old));
      }
    }
    await mustSync(this.disk.syncNames());
  }

  close(): Promise<void> {
    return this.log.close();
  }

  private async writeBlob(blob: object): Promise<number> {
    const number = this.nextBlob++;
    const file = encodeTree("blob", number, blob);
    await writeWhole(this.disk, file.name, file.chunks());
    this.blobNumbers.set(identityOf(blob), number);
    return number;
  }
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
      const tornBytes = await log.replay((record) => recovery.replay(unpack(record)));
      if (log.number >= last) {
        // Also syncs frames that a killed process had written but not synced, before anyone is shown them.
        await log.cutTail();
        const where = { file: fileName("log", log.number), position: log.bytes, bytes: tornBytes };
        if (tornBytes > 0)
          logger.warn(where, "cut a torn tail, left by a write that was never acknowledged, from the log");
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
  for (const [index, blob] of blobs.entries()) yield encodeTree("blob", index + 1, blob);
  yield { name: fileName("log", 2), bytes: HEADER_BYTES, chunks: () => [encodeHeader("log", 2)] };
  yield encodeTree("snapshot", 2, { state, blobs: blobs.map((_, index) => index + 1) } satisfies SnapshotTree);
}
