import { Readable } from "node:stream";
import { createGunzip } from "node:zlib";
import { badRequest, messageOf, WakelineError } from "../../protocol/errors.js";
import { limits, overLimit } from "../../protocol/limits.js";

export type Bytes = AsyncIterable<Buffer>;

/** A stream's first chunks, which come to at least `length` unless it ends sooner, and the whole stream again. */
export async function peek<Chunk extends Buffer | string>(
  source: AsyncIterable<Chunk>,
  length: number,
): Promise<{ head: Chunk[]; isAll: boolean; whole: AsyncIterable<Chunk> }> {
  const iterator = source[Symbol.asyncIterator]();
  const head: Chunk[] = [];
  let isAll = false;
  for (let total = 0; total < length && !isAll; ) {
    const next = await iterator.next();
    if (next.done) isAll = true;
    else total += head[head.push(next.value) - 1].length;
  }
  async function* whole(): AsyncGenerator<Chunk> {
    try {
      yield* head;
      if (!isAll) yield* { [Symbol.asyncIterator]: () => iterator };
    } finally {
      await iterator.return?.();
    }
  }
  return { head, isAll, whole: whole() };
}

export async function* fromBuffer(buffer: Uint8Array): Bytes {
  for (let at = 0; at < buffer.length; at += 1 << 16) {
    yield Buffer.from(buffer.buffer, buffer.byteOffset + at, Math.min(1 << 16, buffer.length - at));
  }
}

export async function toBuffer(source: Bytes): Promise<Buffer> {
  const chunks: Buffer[] = [];
  for await (const chunk of source) chunks.push(chunk);
  return Buffer.concat(chunks);
}

export function bodyTooLarge(): WakelineError {
  return overLimit("bodyBytes", "the size of the body, unpacked,", "send it in parts, or use wakeline import");
}

/** Fails a request body that grows past its limit. */
export async function* limited(source: Bytes): Bytes {
  let total = 0;
  for await (const chunk of source) {
    total += chunk.length;
    if (total > limits.bodyBytes) throw bodyTooLarge();
    yield chunk;
  }
}

/** Unpacks a stream if it is gzipped. */
export async function* gunzipped(source: Bytes): Bytes {
  const { head, whole } = await peek(source, 2);
  const start = Buffer.concat(head, 2);
  if (start[0] !== 0x1f || start[1] !== 0x8b) return yield* whole;
  const packed = Readable.from(whole);
  const gunzip = createGunzip({ chunkSize: 1 << 16 });
  packed.on("error", (error) => gunzip.destroy(error)).pipe(gunzip);
  try {
    yield* gunzip;
  } catch (error) {
    throw error instanceof WakelineError
      ? error
      : badRequest(`the gzip data is damaged or cut short: ${messageOf(error)}`);
  } finally {
    packed.destroy();
  }
}
