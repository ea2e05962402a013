import { crc32 } from "node:zlib";
import { bytesOf, type PackHead, placeColumns, splitColumns } from "../protocol/pack.js";
import type { Disk } from "./disk.js";
import { damaged, encodeHeader, type FileKind, fileName, HEADER_BYTES, openChecked } from "./files.js";

/** Checksums are taken a piece at a time, so that writing a large slice never holds up events for long. */
const PIECE_BYTES = 1 << 20;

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

/** Reads columns straight into shared memory. */
export async function readTree(disk: Disk, kind: FileKind, number: number): Promise<object> {
  const name = fileName(kind, number);
  const { file } = await openChecked(disk, kind, number, "read");
  try {
    const size = await file.size();
    const word = Buffer.alloc(4);
    let position = HEADER_BYTES + 4;
    const readSection = async (section: Uint8Array): Promise<void> => {
      const [read, wordRead] = await Promise.all([
        file.read(section, position),
        file.read(word, position + section.length),
      ]);
      if (read + wordRead < section.length + 4) throw damaged(disk, name, size, "the file ends early");
      if ((section.length > 0 ? crc32(section) : 0) !== word.readUInt32LE())
        throw damaged(disk, name, position, "a checksum does not match");
      position += section.length + 4;
    };
    await file.read(word, HEADER_BYTES);
    if (word.readUInt32LE() > size)
      throw damaged(disk, name, HEADER_BYTES, "a length reaches past the end of the file");
    const headBytes = Buffer.alloc(word.readUInt32LE());
    await readSection(headBytes);
    const head: PackHead = JSON.parse(headBytes.toString());
    for (const column of placeColumns(head, Infinity, (bytes) => new SharedArrayBuffer(bytes)))
      await readSection(column);
    if (position !== size) throw damaged(disk, name, position, "bytes follow the end of the data");
    return head.tree as object;
  } finally {
    await file.close();
  }
}
