import { join } from "node:path";
import { crc32 } from "node:zlib";
import { messageOf, WakelineError } from "../protocol/errors.js";
import type { Disk, DiskFile } from "./disk.js";

export const FORMAT_VERSION = 2;
export const HEADER_BYTES = 36;
export const UNFINISHED = ".tmp";
const MAGIC = "WAKELINE";

const kindTags = { log: "LOG ", snapshot: "SNAP", blob: "BLOB" };
export type FileKind = keyof typeof kindTags;

export function fileName(kind: FileKind, number: number): string {
  return `${kind}-${String(number).padStart(12, "0")}`;
}

/** The numbers of the finished files of one kind, ascending. */
export function fileNumbers(names: string[], kind: FileKind): number[] {
  const pattern = new RegExp(`^${kind}-\\d{12}$`);
  return names.flatMap((name) => (pattern.test(name) ? Number(name.slice(-12)) : [])).sort((a, b) => a - b);
}

export function damaged(disk: Disk, name: string, position: number, problem: string): WakelineError {
  const remedy = "Nothing was changed. Restore the directory from a backup";
  return new WakelineError(
    "internal",
    `${join(disk.path, name)} is damaged at byte ${position}: ${problem}. ${remedy}`,
  );
}

/** `previousBytes` is, in a log, the length of the log before it. */
export function encodeHeader(
  kind: FileKind,
  number: number,
  previousBytes: number = 0,
  version: number = FORMAT_VERSION,
): Buffer {
  const header = Buffer.alloc(HEADER_BYTES);
  header.write(MAGIC + kindTags[kind], "latin1");
  header.writeUInt32LE(version, 12);
  header.writeBigUInt64LE(BigInt(number), 16);
  header.writeBigUInt64LE(BigInt(previousBytes), 24);
  header.writeUInt32LE(crc32(header.subarray(0, 32)), 32);
  return header;
}

export interface OpenFile {
  file: DiskFile;
  /** Its storage format. */
  version: number;
  previousBytes: number;
}

/** Opens a file and checks its header. */
export async function openChecked(
  disk: Disk,
  kind: FileKind,
  number: number,
  mode: "read" | "update",
): Promise<OpenFile> {
  const name = fileName(kind, number);
  const file = await disk.open(name, mode).catch((error: NodeJS.ErrnoException) => {
    throw error.code === "ENOENT" ? damaged(disk, name, 0, "the file is missing") : error;
  });
  try {
    const header = Buffer.alloc(HEADER_BYTES);
    await file.read(header, 0);
    if (header.toString("latin1", 0, 8) !== MAGIC) throw damaged(disk, name, 0, "it does not begin as a Wakeline file");
    const version = header.readUInt32LE(12);
    if (version > FORMAT_VERSION) {
      const found = `${join(disk.path, name)} has storage format version ${version} (at byte 12)`;
      throw new WakelineError(
        "conflict",
        `${found}, newer than the ${FORMAT_VERSION} that this release reads; upgrade Wakeline`,
      );
    }
    const previousBytes = Number(header.readBigUInt64LE(24));
    if (!Number.isSafeInteger(previousBytes) || !header.equals(encodeHeader(kind, number, previousBytes, version))) {
      throw damaged(disk, name, 0, "its header fails its checksum or does not fit its name");
    }
    return { file, version, previousBytes };
  } catch (error) {
    await file.close();
    throw error;
  }
}

/** A failed sync. What the disk holds is then unknown, so nothing may be written or acknowledged again. */
export class SyncFailure extends Error {}

export function isDiskFull(error: unknown): boolean {
  return ["ENOSPC", "EDQUOT", "EFBIG"].includes((error as NodeJS.ErrnoException).code ?? "");
}

/** What a client is told of a write that the disk did not take. */
export function refusedWrite(disk: Disk, cause: unknown): Error {
  if (cause instanceof SyncFailure) return cause;
  if (!isDiskFull(cause))
    return new WakelineError("unavailable", `the disk of ${disk.path} refused a write: ${messageOf(cause)}`);
  return new WakelineError(
    "disk_full",
    `the disk of ${disk.path} is full; delete some data or free some space, and write again`,
  );
}

export async function mustSync(sync: Promise<void>): Promise<void> {
  await sync.catch((cause: Error) => {
    throw new SyncFailure(`the disk failed to sync: ${cause.message}`, { cause });
  });
}

/** Each write is a trip to another thread, so small chunks are joined up to this size. */
const JOINED_BYTES = 1 << 18;

type Chunks = Iterable<Uint8Array> | AsyncIterable<Uint8Array>;

async function* joined(chunks: Chunks): AsyncGenerator<Uint8Array> {
  let [held, bytes]: [Uint8Array[], number] = [[], 0];
  for await (const chunk of chunks) {
    if (bytes > 0 && bytes + chunk.length > JOINED_BYTES) {
      yield held.length > 1 ? Buffer.concat(held) : held[0];
      [held, bytes] = [[], 0];
    }
    held.push(chunk);
    bytes += chunk.length;
  }
  yield Buffer.concat(held);
}

/** Writes a file that has its name only once it is whole and synced. The caller syncs the names. */
export async function writeWhole(disk: Disk, name: string, chunks: Chunks): Promise<void> {
  const file = await disk.open(name + UNFINISHED, "create");
  try {
    let position = 0;
    for await (const chunk of joined(chunks)) {
      await file.write(chunk, position);
      position += chunk.length;
    }
    await mustSync(file.sync());
  } catch (error) {
    await disk.remove(name + UNFINISHED).catch(() => {});
    throw error;
  } finally {
    await file.close();
  }
  await disk.rename(name + UNFINISHED, name);
}
