import { crc32 } from "node:zlib";
import { bytesOf, type PackHead, placeColumns, splitColumns } from "../protocol/pack.js";
import type { Disk, DiskFile } from "./disk.js";
import { damaged, encodeHeader, type FileKind, fileName, HEADER_BYTES, openChecked } from "./files.js";

/** Checksums are taken a piece at a time, so that writing a large slice never holds up events for long. */
const PIECE_BYTES = 1 << 20;
const READ_AHEAD_BYTES = 1 << 18;

export interface EncodedFile {
  name: string;
  bytes: number;
  chunks(): Iterable<Uint8Array>;
}

function uint32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32LE(value);
  return bytes;
}

/** A snapshot or a blob: the header, the length of the head, then the head and each column, each with its checksum. */
export function encodeTree(kind: FileKind, number: number, tree: object): EncodedFile {
  const { head, columns } = splitColumns(tree);
  const sections = [head, ...columns.map(bytesOf)];
  return {
    name: fileName(kind, number),
    bytes: sections.reduce((sum, section) => sum + section.length + 4, HEADER_BYTES + 4),
    *chunks() {
      yield Buffer.concat([encodeHeader(kind, number), uint32(head.length)]);
      for (const section of sections) {
        let checksum = 0;
        for (let at = 0; at < section.length; at += PIECE_BYTES) {
          const piece = section.subarray(at, at + PIECE_BYTES);
          checksum = crc32(piece, checksum);
          yield piece;
        }
        yield uint32(checksum);
      }
    },
  };
}

/** Reads a file from front to back. A snapshot of many fleets has many short columns, so it reads ahead of those. */
class ForwardReader {
  private readonly file: DiskFile;
  private ahead = Buffer.alloc(0);
  position: number;

  constructor(file: DiskFile, position: number) {
    this.file = file;
    this.position = position;
  }

  /** Says whether the file had enough. */
  async fill(into: Uint8Array): Promise<boolean> {
    let done = this.ahead.copy(into);
    this.ahead = this.ahead.subarray(done);
    if (into.length - done > READ_AHEAD_BYTES) done += await this.file.read(into.subarray(done), this.position + done);
    else if (done < into.length) {
      const next = Buffer.allocUnsafe(READ_AHEAD_BYTES);
      const read = await this.file.read(next, this.position + done);
      const taken = next.copy(into, done, 0, read);
      this.ahead = next.subarray(taken, read);
      done += taken;
    }
    this.position += done;
    return done === into.length;
  }
}

/** Reads columns straight into shared memory. Gives the file's storage format too. */
export async function readTree(disk: Disk, kind: FileKind, number: number): Promise<{ tree: object; version: number }> {
  const name = fileName(kind, number);
  const { file, version } = await openChecked(disk, kind, number, "read");
  try {
    const [size, reader, word] = [await file.size(), new ForwardReader(file, HEADER_BYTES), Buffer.alloc(4)];
    const readSection = async (section: Uint8Array): Promise<void> => {
      const { position } = reader;
      if (!(await reader.fill(section)) || !(await reader.fill(word)))
        throw damaged(disk, name, size, "the file ends early");
      if ((section.length > 0 ? crc32(section) : 0) !== word.readUInt32LE())
        throw damaged(disk, name, position, "a checksum does not match");
    };
    await reader.fill(word);
    if (word.readUInt32LE() > size)
      throw damaged(disk, name, HEADER_BYTES, "a length reaches past the end of the file");
    const headBytes = Buffer.alloc(word.readUInt32LE());
    await readSection(headBytes);
    const head: PackHead = JSON.parse(headBytes.toString());
    for (const column of placeColumns(head, Infinity, (bytes) => new SharedArrayBuffer(bytes)))
      await readSection(column);
    if (reader.position !== size) throw damaged(disk, name, reader.position, "bytes follow the end of the data");
    return { tree: head.tree as object, version };
  } finally {
    await file.close();
  }
}
