import { createRequire } from "node:module";

const lz4: {
  decompressBlock(source: Uint8Array, target: Uint8Array, start: number, length: number, at: number): number;
} = createRequire(import.meta.url)("lz4js");

const MAGIC = 0x184d2204;
const [HAS_DICTIONARY, HAS_SIZE, HAS_BLOCK_CHECKSUMS] = [0x01, 0x08, 0x10];
const IS_STORED = 0x80000000;

/** Unpacks an LZ4 frame. The library's own frame reader looks for block checksums in the wrong place. */
export function decompressLz4(frame: Buffer): Buffer {
  if (frame.readUInt32LE(0) !== MAGIC) throw new Error("a batch marked as lz4 is no LZ4 frame");
  const flags = frame[4];
  const blockBytes = 1 << (8 + 2 * ((frame[5] >> 4) & 7));
  let output = Buffer.allocUnsafe(blockBytes);
  let length = 0;
  let at = 7 + (flags & HAS_SIZE ? 8 : 0) + (flags & HAS_DICTIONARY ? 4 : 0);
  for (let head = frame.readUInt32LE(at); head !== 0; head = frame.readUInt32LE(at)) {
    const size = head & ~IS_STORED;
    at += 4;
    // Blocks may refer back to earlier ones, so all go into one buffer.
    if (length + blockBytes > output.length) output = Buffer.concat([output], 2 * (length + blockBytes));
    length =
      head & IS_STORED
        ? length + frame.copy(output, length, at, at + size)
        : lz4.decompressBlock(frame, output, at, size, length);
    at += size + (flags & HAS_BLOCK_CHECKSUMS ? 4 : 0);
  }
  return output.subarray(0, length);
}
