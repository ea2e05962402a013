// What the Python package and `wakeline task` send each other: a letter, a length of four bytes, and that many bytes.
import { once } from "node:events";

const HEAD_BYTES = 5;

export async function* readFrames(input: AsyncIterable<Buffer>): AsyncGenerator<[kind: string, body: Buffer]> {
  let [chunks, bytes, wanted]: [Buffer[], number, number] = [[], 0, HEAD_BYTES];
  for await (const chunk of input) {
    chunks.push(chunk);
    bytes += chunk.length;
    while (bytes >= wanted) {
      const all = chunks.length > 1 ? Buffer.concat(chunks) : chunks[0];
      const end = HEAD_BYTES + all.readUInt32LE(1);
      const isWhole = end <= all.length;
      if (isWhole) yield [all.toString("latin1", 0, 1), all.subarray(HEAD_BYTES, end)];
      [chunks, bytes, wanted] = isWhole ? [[all.subarray(end)], all.length - end, HEAD_BYTES] : [[all], bytes, end];
    }
  }
}

export async function writeFrame(kind: string, body: Uint8Array | object): Promise<void> {
  const bytes = body instanceof Uint8Array ? body : Buffer.from(JSON.stringify(body));
  const head = Buffer.alloc(HEAD_BYTES, kind);
  head.writeUInt32LE(bytes.length, 1);
  process.stdout.write(head);
  if (!process.stdout.write(bytes)) await once(process.stdout, "drain");
}
